"""Bursts drawn on the fly."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Sampler

from unfold.errors import InputError, require_count, require_range
from unfold.link.bursts import Bursts, Simulator, stack
from unfold.link.draw import Split, Stream, generator
from unfold.link.scenario import Scenario


class BurstDataset(Dataset[Bursts]):
    """Burst i depends on (seed, split, i) alone, so no two workers, ranks or epochs can repeat each other."""

    def __init__(self, simulator: Simulator, ranges: dict[str, tuple[float, float]], shares: dict[str, float]) -> None:
        self.simulator, self.ranges, self.shares = simulator, ranges, shares

    def scenario(self, index: int) -> Scenario:
        rng = generator(self.simulator.seed, self.simulator.split, Stream.SCENARIO, index)
        changes: dict[str, Any] = {name: rng.uniform(*bounds) for name, bounds in self.ranges.items()}
        changes |= {name: bool(rng.random() < share) for name, share in self.shares.items()}
        return replace(self.simulator.scenario, **changes)

    def __getitem__(self, index: int) -> Bursts:
        return self.simulator.burst(index, self.scenario(index))


class EpochSampler(Sampler[int]):
    """One rank's share of the indices [epoch * length, (epoch + 1) * length)."""

    def __init__(self, length: int, rank: int, ranks: int, epoch: int = 0) -> None:
        self.length, self.rank, self.ranks, self.epoch = length, rank, ranks, epoch

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.length // self.ranks  # equal on all ranks, or DDP would hang

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * self.length + self.rank
        return iter(range(first, first + len(self) * self.ranks, self.ranks))


class BurstDataModule(LightningDataModule):
    """Fresh training bursts every epoch; fixed validation and test bursts. Each split has its own codebook."""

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
    ) -> None:
        """The ranges and shares apply to training. Validation and test use the scenario as it is.

        Args:
            scenario: The link.
            batch_size: Bursts in a batch, on each rank.
            train_bursts: Bursts in an epoch, over all ranks.
            validation_bursts: Bursts in the validation set.
            test_bursts: Bursts in the test set.
            snr_db: Draw each burst's SNR uniformly from this range.
            activity: Draw each burst's activity uniformly from this range.
            on_grid_share: The probability that a burst is on-grid.
            physical_share: The probability that a burst follows the physical scenario.
            seed: Chooses the codebooks and the bursts.
            workers: Loader processes. Drawing is cheap, so 0 suits a CPU.
        """
        super().__init__()
        self.scenario, self.batch_size, self.seed, self.workers = scenario, batch_size, seed, workers
        self.lengths = {Split.TRAIN: train_bursts, Split.VALIDATION: validation_bursts, Split.TEST: test_bursts}
        self.ranges = {name: value for name, value in {"snr_db": snr_db, "activity": activity}.items() if value}
        shares = {"on_grid": on_grid_share, "physical": physical_share}
        self.shares = {name: share for name, share in shares.items() if share is not None}

        require_count("data.batch_size", batch_size)
        require_count("data.seed", seed, 0)
        require_count("data.workers", workers, 0)
        for split, length in self.lengths.items():
            require_count(f"data.{split.name.lower()}_bursts", length)
        for name, share in self.shares.items():
            require_range(f"data.{name}_share", share, 0, 1)
        for name, (low, high) in self.ranges.items():
            for bound in (low, high):
                require_range(f"data.{name}", bound, *{"snr_db": (-100, 200), "activity": (0, 1)}[name])
            if low > high:
                raise InputError(f"data.{name} must be [low, high], found [{low}, {high}]")

    def dataset(self, split: Split) -> BurstDataset:
        varied = (self.ranges, self.shares) if split == Split.TRAIN else ({}, {})
        return BurstDataset(Simulator(self.scenario, self.seed, split), *varied)

    def train_dataloader(self) -> DataLoader[Bursts]:
        # Workers prefetch before Lightning calls set_epoch, so a resumed run must start at its epoch.
        epoch = self.trainer.fit_loop.epoch_progress.current.processed if self.trainer else 0  # type: ignore[attr-defined]
        return self._loader(Split.TRAIN, EpochSampler(self.lengths[Split.TRAIN], *self._rank(Split.TRAIN), epoch))

    def val_dataloader(self) -> DataLoader[Bursts]:
        return self._fixed_loader(Split.VALIDATION)

    def test_dataloader(self) -> DataLoader[Bursts]:
        return self._fixed_loader(Split.TEST)

    def _rank(self, split: Split) -> tuple[int, int]:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        require_count(f"data.{split.name.lower()}_bursts", self.lengths[split], ranks)
        return rank, ranks

    def _fixed_loader(self, split: Split) -> DataLoader[Bursts]:
        rank, ranks = self._rank(split)
        return self._loader(split, range(rank, self.lengths[split], ranks))

    def _loader(self, split: Split, sampler: Sampler[int] | range) -> DataLoader[Bursts]:
        return DataLoader(
            self.dataset(split), self.batch_size, sampler=sampler, collate_fn=stack, num_workers=self.workers
        )
