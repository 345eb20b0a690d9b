"""What both data modules need to seed their bursts, to share an epoch between ranks, and to resume within one."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset

from unfold.errors import InputError, require_count
from unfold.io.private_api import epoch_and_batches_done
from unfold.link.draw import Split

Items = Callable[[int], Sequence[Any]]  # of an epoch, for all ranks together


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


class SplitDataModule(LightningDataModule):
    """A subclass defines `serve` and `loader`."""

    def __init__(self, batch_size: int, seed: int, workers: int, train_seed: int | None) -> None:
        super().__init__()
        if train_seed is None:  # the one that `lightning.seed_everything` has published
            train_seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        require_count("data.batch_size", batch_size)
        for name, value in {"seed": seed, "workers": workers, "train_seed": train_seed}.items():
            require_count(f"data.{name}", value, 0)
        self.batch_size, self.seed, self.workers = batch_size, seed, workers
        self.training_seed = seed + (train_seed << 64)  # one for each pair, and `seed` itself for a train_seed of 0

    def serve(self, reads: str, learns_alphabet: bool = False, learns_codes: bool = False) -> None:
        raise NotImplementedError

    def loader(self, split: Split) -> DataLoader[Any]:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            module: Any = self.trainer.lightning_module
            codebook = getattr(module, "codebook", None)  # a user's own module may know nothing of learned codes
            self.serve(module.receiver.reads, module.alphabet is not None, codebook is not None)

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
