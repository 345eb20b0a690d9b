"""The data modules: bursts that are drawn on the fly or read from captures, shared between ranks."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset

from unfold.errors import InputError, require_count, require_range
from unfold.io.own_link import simulator_for
from unfold.io.private_api import epoch_and_batches_done
from unfold.link.bursts import Bursts, SampledBursts, Simulator, stack
from unfold.link.draw import Split, Stream, generator
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.training.captures import CaptureDataset, Captures, find_sources
from unfold.training.variation import Variation

Batch = Bursts | SampledBursts
Order = Callable[..., Batch]  # a burst that waits for the learned levels [|A|] and codes to be sent with
Items = Callable[[int], Sequence[Any]]  # of an epoch, for all ranks together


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


class BurstDataModule(LightningDataModule):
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
        super().__init__()
        if train_seed is None:  # the one that `lightning.seed_everything` has published
            train_seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        require_count("data.batch_size", batch_size)
        require_range("data.held_out", held_out, 0, 1)
        for name, value in {"seed": seed, "workers": workers, "train_seed": train_seed}.items():
            require_count(f"data.{name}", value, 0)
        self.batch_size, self.seed, self.workers, self.held_out = batch_size, seed, workers, held_out
        self.training_seed = seed + (train_seed << 64)  # one for each pair, and `seed` itself for a train_seed of 0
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
        self.sources = None if captures is None else find_sources(captures, codes)
        self.captured: CaptureDataset | None = None

    def serve(self, reads: str, learns_alphabet: bool = False, learns_codes: bool = False) -> None:
        """Choose the form of the batches, and read any captures. Under a trainer, `setup` calls this.

        Args:
            reads: `"y"` or `"samples"`.
            learns_alphabet: Whether the alphabet is trained. A batch is then a list of functions, which the training
                step calls to simulate the bursts with the current alphabet.
            learns_codes: The same for the codes.
        """
        if self.sources and (learns_alphabet or learns_codes):
            raise InputError("data.captures have been sent already, so their alphabet and codes cannot be learned")
        if self.sources and (self.captured is None or reads != self.reads):
            self.captured = CaptureDataset(
                self.sources, self.scenario, reads, self.batch_size, self.held_out, self.seed
            )
        if learns_alphabet and not self.variation.fixes_noise:
            raise InputError("model.learn_alphabet needs scenario.ebn0_db or cn0_dbhz, in each of data.cases too")
        self.reads, self.deferred = reads, learns_alphabet or learns_codes

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            module: Any = self.trainer.lightning_module
            codebook = getattr(module, "codebook", None)  # a user's own module may know nothing of learned codes
            self.serve(module.receiver.reads, module.alphabet is not None, codebook is not None)
            if self.sources and module.learn == "head":
                module.receiver.keep_frozen_work()

    def dataset(self, split: Split) -> BurstDataset:
        """Return the dataset of one split. Each item is a batch of one burst."""
        variation = self.variation if split == Split.TRAIN else None
        seed = self.training_seed if split == Split.TRAIN else self.seed
        return BurstDataset(simulator_for(self.scenario, seed, split), variation, self.reads, self.deferred)

    def loader(self, split: Split) -> DataLoader[Any]:
        if self.sources:
            self.serve(self.reads)
        if captured := self.captured:
            if split == Split.TRAIN:
                captured.require_trainable()
            return self._shared(captured, partial(captured.batches, split, self.training_seed), split, batch_size=None)
        length = self.lengths[split]

        def indices(epoch: int) -> range:
            first = epoch * length if split == Split.TRAIN else 0
            return range(first, first + length)

        collate = list if self.deferred else stack
        return self._shared(self.dataset(split), indices, split, batch_size=self.batch_size, collate_fn=collate)

    def train_dataloader(self) -> DataLoader[Any]:
        return self.loader(Split.TRAIN)

    def val_dataloader(self) -> DataLoader[Any]:
        return self.loader(Split.VALIDATION)

    def test_dataloader(self) -> DataLoader[Any]:
        return self.loader(Split.TEST)

    predict_dataloader = test_dataloader

    def _shared(self, dataset: Dataset[Any], items: Items, split: Split, **options: Any) -> DataLoader[Any]:
        """This rank's loader. The default sampler of `overfit_batches` gets a dataset of the first epoch alone."""
        trainer: Any = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        if len(items(0)) < ranks:
            raise InputError(f"data: the {split.name.lower()} bursts are too few for {ranks} processes")
        sampler = RankSampler(items, rank, ranks, split == Split.TRAIN)
        if trainer and trainer.overfit_batches:
            return DataLoader(Subset(dataset, list(sampler)), num_workers=self.workers, **options)
        if split == Split.TRAIN:
            sampler.epoch, batches = epoch_and_batches_done(trainer)
            sampler.done[sampler.epoch] = batches * (options["batch_size"] or 1)
        return DataLoader(dataset, sampler=sampler, num_workers=self.workers, **options)


class CaptureDataModule(BurstDataModule):
    """The LightningDataModule of captures. Some bursts are held out for validation and test.

    A batch is `Bursts` or `SampledBursts`, according to the receiver's `reads`. Its `Truth` has no channel. Axis 1 of
    `response` has size 0, and `signature` and `noise_variance` are zero. For captures without labels, `truth` is
    None, and validation gives only the loss. The files may have different codebooks, but each batch has only one.

    Attributes:
        training: After `setup` or `serve`, the training bursts, as groups of `(file, burst)` indices. Each group has
            one codebook and a few files.
        validation: The held-out bursts, in the same form.
    """

    training = property(lambda self: self.captured.training)
    validation = property(lambda self: self.captured.validation)

    def __init__(
        self,
        scenario: Scenario,
        captures: Captures,
        codes: str | Path | None = None,
        batch_size: int = 2,
        held_out: float = 0.2,
        seed: int = 0,
        workers: int = 0,
        train_seed: int | None = None,
    ) -> None:
        """Find the capture files.

        Args:
            scenario: The receiver's link. A capture with other sizes or another alphabet is an error. The function
                `unfold.training.captures.captured_link` returns the scenario keys of a capture.
            captures: A file, a folder, a glob pattern, or a list of these, in any format that `detect` reads. All
                or none must have `true_symbols`. For a recording, they are in NAME.codes.npz in the same folder.
            codes: A codes file that replaces the codes in the captures.
            batch_size: The number of bursts in a batch, in each process.
            held_out: The fraction of the bursts that is kept for validation and test. At least one burst is kept.
            seed: The random seed that selects the held-out bursts, and the order of the training bursts.
            workers: The number of data loader processes.
            train_seed: A second seed, which varies only that order. If not set, it is that of `seed_everything`.
        """
        options: dict[str, Any] = {"captures": captures, "codes": codes, "held_out": held_out, "train_seed": train_seed}
        super().__init__(scenario, batch_size, seed=seed, workers=workers, **options)


class RankSampler(DistributedSampler[Any]):
    """One rank's share, with nothing repeated. Lightning would split any other kind of sampler a second time.

    In training, all ranks get as many items, or DDP would hang.
    """

    def __init__(self, items: Items, rank: int, ranks: int, trains: bool) -> None:
        super().__init__(items(0), ranks, rank, shuffle=False)  # type: ignore[arg-type]
        self.items, count = items, len(items(0))
        self.length = count // ranks if trains else len(range(rank, count, ranks))
        self.done = dict[int, int]()  # how much of a resumed epoch is behind it

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items(self.epoch)[self.rank :: self.num_replicas][self.done.get(self.epoch, 0) : self.length])
