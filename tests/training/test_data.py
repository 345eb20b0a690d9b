import pytest
import torch

from tests.support import SMALL
from unfold import InputError
from unfold.link.draw import Split
from unfold.training.data import BurstDataModule, EpochSampler


def marks(loader):
    return [complex(burst.flatten()[0]) for batch in loader for burst in batch.y]


@pytest.mark.parametrize("workers", [0, 2])
def test_training_is_fresh_and_the_other_splits_are_fixed_and_disjoint(workers):
    data = BurstDataModule(SMALL, train_bursts=6, validation_bursts=6, test_bursts=6, workers=workers)
    train = data.train_dataloader()
    first = marks(train)
    train.sampler.set_epoch(1)
    validation = marks(data.val_dataloader())
    assert len({*first, *marks(train), *validation, *marks(data.test_dataloader())}) == 24
    assert marks(data.val_dataloader()) == validation


def test_ranks_share_an_epoch_evenly():
    shares = [list(EpochSampler(7, rank, 2, epoch)) for epoch in (0, 1) for rank in (0, 1)]
    assert shares == [[0, 2, 4], [1, 3, 5], [7, 9, 11], [8, 10, 12]]


def test_ranges_apply_to_training_only():
    data = BurstDataModule(SMALL, snr_db=(-10, 0), activity=(0.1, 0.2), on_grid_share=0.25, physical_share=0.5)
    drawn = [data.dataset(Split.TRAIN).scenario(index) for index in range(300)]
    snr = torch.tensor([scenario.snr_db for scenario in drawn])
    assert -10 <= snr.min() < -9 and -1 < snr.max() <= 0
    assert all(0.1 <= scenario.activity <= 0.2 for scenario in drawn)
    assert sum(scenario.on_grid for scenario in drawn) == pytest.approx(75, abs=25)
    assert sum(scenario.physical for scenario in drawn) == pytest.approx(150, abs=30)
    assert data.dataset(Split.VALIDATION).scenario(0) == SMALL


@pytest.mark.parametrize(
    "setting", [{"snr_db": (5, 0)}, {"activity": (0, 2)}, {"batch_size": 0}, {"on_grid_share": -1}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=f"data.{next(iter(setting))}"):
        BurstDataModule(SMALL, **setting)
