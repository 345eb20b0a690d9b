from dataclasses import replace

import pytest
import torch

from tests.support import SMALL
from unfold import InputError
from unfold.link.draw import Split, Stream, generator
from unfold.link.modem import demodulate
from unfold.training.data import BurstDataModule, RankSampler


def marks(loader):
    return [complex(burst.flatten()[0]) for batch in loader for burst in batch.y]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 2])
def test_training_is_fresh_and_the_other_splits_are_fixed_and_disjoint(workers):
    data = BurstDataModule(SMALL, train_bursts=6, validation_bursts=6, test_bursts=6, workers=workers)
    train = data.train_dataloader()
    first = marks(train)
    train.sampler.set_epoch(1)
    validation = marks(data.val_dataloader())
    assert len({*first, *marks(train), *validation, *marks(data.test_dataloader())}) == 24
    assert marks(data.val_dataloader()) == validation


@pytest.mark.parametrize(("trains", "shares"), [(True, [[0, 2], [1, 3]]), (False, [[0, 2, 4], [1, 3]])])
def test_ranks_share_training_evenly_and_validation_completely(trains, shares):
    assert [list(RankSampler(lambda _: range(5), rank, 2, trains)) for rank in (0, 1)] == shares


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


def drawn(count=300, scenario=SMALL, **settings):
    dataset = BurstDataModule(scenario, **settings).dataset(Split.TRAIN)
    return [dataset.scenario(index) for index in range(count)]


def test_the_first_keys_draw_as_they_always_have_whatever_is_added():
    more = {"ranges": {"linewidth_hz": (0, 5)}, "cases": [{"dilation": True}, {}]}
    for index, scenario in enumerate(drawn(5, snr_db=(-10, 0), physical_share=0.5, **more)):
        rng = generator(0, Split.TRAIN, Stream.SCENARIO, index)
        assert (scenario.snr_db, scenario.physical) == (rng.uniform(-10, 0), rng.random() < 0.5)


def test_any_number_has_a_range_and_cases_have_shares():
    cases = [{"share": 0.6, "backoff_db": 3, "ranges": {"tone_db": [10, 20]}}, {"profile": "A"}, {"strangers": 9}]
    scenarios = drawn(ranges={"strangers": (0, 2), "tone_db": (-5, 0)}, cases=cases)
    assert {scenario.strangers for scenario in scenarios} == {0, 1, 2, 9}
    assert all((scenario.tone_db >= 10) == (scenario.backoff_db == 3) for scenario in scenarios)
    assert sum(scenario.backoff_db == 3 for scenario in scenarios) == pytest.approx(180, abs=30)
    assert sum(scenario.profile == "A" for scenario in scenarios) == pytest.approx(60, abs=25)
    assert drawn(cases=[{"share": 0.2, "physical": True}]).count(SMALL) == pytest.approx(240, abs=25)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ranges": {"colour": (0, 1)}}, "'colour' is not a key"),
        ({"ranges": {"frames": (2, 4)}}, "frames cannot vary"),
        ({"ranges": {"physical": (0, 1)}}, "not a number"),
        ({"ranges": {"strangers": (0, 1.5)}}, "whole number"),
        ({"ranges": {"snr_db": (0, 1)}, "snr_db": (0, 1)}, "both given"),
        ({"ranges": {"ebn0_db": (0, 1)}, "snr_db": (0, 1)}, "would do nothing"),
        ({"ranges": {"cn0_dbhz": (40, 50)}, "snr_db": (0, 1)}, "cn0_dbhz replaces it"),
        ({"ranges": {"cn0_dbhz": (40, 50)}, "cases": [{"ebn0_db": 9}]}, "both ebn0_db and cn0_dbhz"),
        ({"cases": [{"alphabet": [1, 2, 3, 5]}]}, "alphabet cannot vary"),
        ({"cases": [{}, {"activity": 2}]}, r"cases\[1\]: scenario.activity"),
        ({"cases": [{"physical": "no"}]}, "true or false"),
        ({"cases": [{"share": 0.7}, {"share": 0.7}]}, "add up to 1.4"),
        ({"cases": [{"ranges": {"snr_db": 3}}]}, r"must be \[low, high\]"),
    ],
)
def test_bad_ranges_and_cases_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        BurstDataModule(SMALL, **settings)


def test_samples_and_orders_are_the_same_bursts_as_y():
    scenario = replace(SMALL, ebn0_db=20)
    data, levels = BurstDataModule(scenario), torch.tensor(scenario.levels, dtype=torch.complex64)
    y = next(iter(data.val_dataloader())).y
    data.serve("samples", False)
    torch.testing.assert_close(demodulate(scenario, next(iter(data.val_dataloader())).samples), y)
    data.serve("y", True)
    torch.testing.assert_close(torch.cat([order(levels).y for order in next(iter(data.val_dataloader()))]), y)
