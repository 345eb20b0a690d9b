"""What both data modules need to share an epoch between ranks, and to resume within one."""

from collections.abc import Iterator
from typing import Any

from lightning import Trainer
from torch.utils.data import Dataset, DistributedSampler


class RankSampler(DistributedSampler[Any]):
    """Yields one rank's share. Lightning would split any sampler but a `DistributedSampler` a second time."""

    def __init__(self, rank: int, ranks: int) -> None:
        nothing: Dataset[Any] = []  # type: ignore[assignment]
        super().__init__(nothing, ranks, rank, shuffle=False)
        self.ranks = ranks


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


def epoch_and_batches_done(trainer: Trainer | None) -> tuple[int, int]:
    """Where training starts. Workers prefetch before Lightning calls `set_epoch`, so a sampler must know at once."""
    if trainer is None:
        return 0, 0
    loop: Any = trainer.fit_loop
    batches = loop.epoch_loop.batch_progress
    return loop.epoch_progress.current.processed, 0 if batches.is_last_batch else batches.current.completed
