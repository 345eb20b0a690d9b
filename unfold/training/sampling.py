"""What both data modules need to seed their bursts, to share an epoch between ranks, and to resume within one."""

import os
from collections.abc import Iterator
from typing import Any

from lightning import Trainer
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset

from unfold.errors import require_count


class RankSampler(DistributedSampler[Any]):
    """Yields one rank's share. Lightning would split any sampler but a `DistributedSampler` a second time."""

    def __init__(self, rank: int, ranks: int) -> None:
        nothing: Dataset[Any] = []  # type: ignore[assignment]
        super().__init__(nothing, ranks, rank, shuffle=False)
        self.ranks = ranks
        self.done = dict[int, int]()  # how much of a resumed epoch is behind it


class FixedSampler(RankSampler):
    """Each of `length` indices once over all ranks, with none repeated to even them out."""

    def __init__(self, length: int, rank: int, ranks: int) -> None:
        super().__init__(rank, ranks)
        self.indices = range(rank, length, ranks)

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return iter(self.indices)


def rank_and_ranks(trainer: Trainer | None) -> tuple[int, int]:
    return (trainer.global_rank, trainer.world_size) if trainer else (0, 1)


def chosen_seed(train_seed: int | None) -> int:
    """`data.train_seed`, or else the seed that `lightning.seed_everything` has published, or else 0."""
    seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if train_seed is None else train_seed
    require_count("data.train_seed", seed, 0)
    return seed


def training_seed(seed: int, train_seed: int) -> int:
    """One seed for each pair. A `train_seed` of 0 leaves `seed` as it is, so that stored runs repeat."""
    return seed + (train_seed << 64)


def data_loader(dataset: Dataset[Any], sampler: RankSampler, trainer: Any, **options: Any) -> DataLoader[Any]:
    """With `overfit_batches`, Lightning drops any sampler. So the loader then holds the first epoch's bursts alone."""
    if trainer is not None and trainer.overfit_batches:
        sampler.epoch, sampler.done = 0, {}
        return DataLoader(Subset(dataset, list(sampler)), **options)
    return DataLoader(dataset, sampler=sampler, **options)
