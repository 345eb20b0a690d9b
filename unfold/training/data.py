"""Bursts drawn on the fly."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from unfold.errors import InputError, require_count
from unfold.io.own_link import simulator_for
from unfold.link.bursts import Bursts, SampledBursts, Simulator, stack
from unfold.link.draw import Split, Stream, generator
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.training.captures import CaptureDataModule
from unfold.training.sampling import SplitDataModule
from unfold.training.variation import Variation

Batch = Bursts | SampledBursts
Order = Callable[..., Batch]  # a burst that waits for the learned levels [|A|] and codes to be sent with


class BurstDataset(Dataset[Batch | Order]):
    """Burst i depends on (seed, split, i) alone, so no two workers, ranks or epochs can repeat each other."""

    def __init__(self, simulator: Simulator, variation: Variation | None, reads: str, deferred: bool) -> None:
        self.simulator, self.variation, self.reads, self.deferred = simulator, variation, reads, deferred

    def scenario(self, index: int) -> Scenario:
        if self.variation is None:
            return self.simulator.scenario
        return self.variation.draw(generator(self.simulator.seed, self.simulator.split, Stream.SCENARIO, index))

    def __getitem__(self, index: int) -> Batch | Order:
        return partial(self.render, index) if self.deferred else self.render(index)

    def render(self, index: int, levels: Tensor | None = None, codes: Tensor | None = None) -> Batch:
        scenario = self.scenario(index)
        simulator = self.simulator if codes is None else self.simulator.with_codes(codes)
        if self.reads == "y" and levels is None:
            return simulator.burst(index, scenario)
        burst = simulator.sampled(index, scenario, levels=levels)
        if self.reads == "y":
            return Bursts(demodulate(scenario, burst.samples), burst.codes, burst.truth)
        return burst


class BurstDataModule(SplitDataModule):
    """The LightningDataModule of simulated bursts.

    Every epoch has new training bursts. The validation and test bursts are fixed. Each split has its own codebook. A
    batch is `Bursts` or `SampledBursts`, according to the receiver's `reads`.
    """

    def __init__(
        self,
        scenario: Scenario,
        batch_size: int = 2,
        train_bursts: int = 160,
        validation_bursts: int = 64,
        test_bursts: int = 500,
        snr_db: tuple[float, float] | None = None,
        activity: tuple[float, float] | None = None,
        on_grid_share: float | None = None,
        physical_share: float | None = None,
        seed: int = 0,
        workers: int = 0,
        ranges: dict[str, tuple[float, float]] | None = None,
        cases: list[dict[str, Any]] | None = None,
        captures: str | list[str] | None = None,
        codes: str | None = None,
        held_out: float = 0.2,
        train_seed: int | None = None,
    ) -> None:
        """Ranges, shares and cases vary only the training bursts. Validation and test use the unchanged scenario.

        Args:
            scenario: The link.
            batch_size: The number of bursts in a batch, in each process.
            train_bursts: The number of bursts in an epoch, summed over all processes.
            validation_bursts: The number of validation bursts.
            test_bursts: The number of test bursts.
            snr_db: A range [low, high] in dB. The SNR of each training burst is drawn uniformly from it.
            activity: A range [low, high]. The activity of each training burst is drawn uniformly from it.
            on_grid_share: The probability that a training burst has on-grid Doppler shifts.
            physical_share: The probability that a training burst uses the physical scenario.
            seed: The random seed of the codebooks and the bursts of all three splits.
            workers: The number of data loader processes. Simulation is fast, so 0 is a good choice on a CPU.
            ranges: A range [low, high] for any numeric keys of the scenario. Each value is drawn uniformly.
            cases: A list of changes to the scenario. Each training burst uses one of them. A case may give its
                probability as `share`, and may have its own `ranges`.
            captures: Train on captures instead of simulated bursts. Give a file, a folder, a glob pattern, or
                a list of these.
            codes: A codes file that replaces the codes in the captures.
            held_out: The fraction of the captures' bursts that is kept for validation and test.
            train_seed: A second seed, which varies only the training bursts and their codebook. If not set, it is the
                seed of `--seed_everything`, or of `lightning.seed_everything`.
        """
        super().__init__(batch_size, seed, workers, train_seed)
        self.scenario, self.reads, self.deferred = scenario, "y", False
        self.lengths = {Split.TRAIN: train_bursts, Split.VALIDATION: validation_bursts, Split.TEST: test_bursts}
        for split, length in self.lengths.items():
            require_count(f"data.{split.name.lower()}_bursts", length)
        named = {name: bounds for name, bounds in {"snr_db": snr_db, "activity": activity}.items() if bounds}
        shares = {"on_grid": on_grid_share, "physical": physical_share}
        given = {name: share for name, share in shares.items() if share is not None}
        self.variation = Variation(scenario, named, given, ranges or {}, cases or [])
        if captures is not None and (named or given or ranges or cases):
            raise InputError("ranges, shares and cases vary only simulated bursts, and not data.captures")
        if captures is None and codes is not None:
            raise InputError("data.codes needs data.captures")
        self.captured = None
        if captures is not None:
            self.captured = CaptureDataModule(
                scenario, captures, codes, batch_size, held_out, seed, workers, train_seed
            )

    def serve(self, reads: str, learns_alphabet: bool = False, learns_codes: bool = False) -> None:
        """Choose the form of the batches. Under a trainer, `setup` calls this.

        Args:
            reads: `"y"` or `"samples"`.
            learns_alphabet: Whether the alphabet is trained. A batch is then a list of functions, which the training
                step calls to simulate the bursts with the current alphabet.
            learns_codes: The same for the codes.
        """
        if self.captured is not None:
            self.captured.serve(reads, learns_alphabet, learns_codes)
        elif learns_alphabet and not self.variation.fixes_noise:
            raise InputError("model.learn_alphabet needs scenario.ebn0_db or cn0_dbhz, in each of data.cases too")
        self.reads, self.deferred = reads, learns_alphabet or learns_codes

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.captured is not None:
            self.captured.trainer = self.trainer
            self.captured.setup(stage)

    def dataset(self, split: Split) -> BurstDataset:
        """Return the dataset of one split. Each item is a batch of one burst."""
        variation = self.variation if split == Split.TRAIN else None
        seed = self.training_seed if split == Split.TRAIN else self.seed
        return BurstDataset(simulator_for(self.scenario, seed, split), variation, self.reads, self.deferred)

    def loader(self, split: Split) -> DataLoader[Any]:
        if self.captured is not None:
            return self.captured.loader(split)
        length = self.lengths[split]

        def indices(epoch: int) -> range:
            first = epoch * length if split == Split.TRAIN else 0
            return range(first, first + length)

        collate = list if self.deferred else stack
        return self._shared(self.dataset(split), indices, split, batch_size=self.batch_size, collate_fn=collate)
