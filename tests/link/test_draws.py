from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import SMALL, unfold
from unfold import InputError
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.scenario import Scenario

CROWD = Scenario(devices=10_000, frames=1)


def test_derived_figures_of_the_default():
    scenario = Scenario()
    assert scenario.doppler_resolution_hz == pytest.approx(194.8, abs=0.05)
    assert scenario.airtime_s == pytest.approx(41.07e-3, abs=1e-5)
    assert scenario.path_offsets == [0, 1, 7]
    assert scenario.levels == pytest.approx([level / 7.5**0.5 for level in (1, 2, 3, 4)])


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("prefix", 6),
        ("max_delay_samples", 3),
        ("activity", 1.5),
        ("snr_db", float("nan")),
        ("frames", 0),
        ("frames", 2.5),
        ("alphabet", (0, 1)),
        ("alphabet", (2, 1)),
        ("profile", "E"),
        ("max_doppler_hz", 1e6),
    ],
)
def test_impossible_scenario_names_the_field(field, value):
    with pytest.raises(InputError, match=f"scenario.{field}"):
        Scenario(**{field: value})


@pytest.mark.parametrize("profile", "ABCD")
def test_paths_have_unit_power_and_stay_inside_the_prefix(profile):
    sent = Simulator(replace(CROWD, profile=profile)).transmission(0)
    assert sent.gain.abs().square().sum(1).mean() == pytest.approx(1, abs=0.03)
    assert (sent.delay_samples.min(), sent.delay_samples.max()) == (0, 336)
    assert sent.active.float().mean() == pytest.approx(0.1, abs=0.01)


def test_on_grid_and_physical_dopplers():
    bins = Simulator(replace(CROWD, on_grid=True)).transmission(0).doppler_hz / CROWD.doppler_resolution_hz
    torch.testing.assert_close(bins, bins.round())
    sent = Simulator(replace(CROWD, physical=True)).transmission(0)
    assert 0 < (sent.doppler_hz - sent.doppler_hz[:, :1]).abs().max() <= 10
    assert -550 <= sent.doppler_rate_hz_per_s.min() < sent.doppler_rate_hz_per_s.max() <= -100


def test_snr_is_per_burst_and_leaves_the_devices_alone():
    clean, noisy = (Simulator(Scenario(snr_db=snr_db)).bursts(range(3)) for snr_db in (200, 2))
    ratio = clean.y.abs().square().mean((1, 2, 3, 4)) / (noisy.y - clean.y).abs().square().mean((1, 2, 3, 4))
    torch.testing.assert_close(10 * ratio.log10(), torch.full((3,), 2.0), atol=0.15, rtol=0)


def test_an_empty_burst_has_the_noise_of_one_device():
    y = Simulator(Scenario(activity=0, snr_db=0)).burst(0).y
    assert y.abs().square().mean() == pytest.approx(1 / 56, rel=0.03)


def test_seeds_and_splits_share_nothing():
    simulators = [Simulator(SMALL, seed, split) for seed in (0, 1) for split in Split]
    assert len({complex(simulator.codes[0, 0, 0, 0]) for simulator in simulators}) == 6
    assert len({complex(simulator.transmission(i).gain[0, 0]) for simulator in simulators for i in (0, 1)}) == 12


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({}, 0.17045173 + 0.29748282j),
        ({"on_grid": True}, -0.48488325 - 0.65041512j),
        ({"physical": True, "power_spread_db": 6}, -0.85097873 - 0.75606841j),
        ({"profile": "B", "activity": 0}, -0.00858844 - 0.04274840j),
    ],
)
def test_a_seed_draws_the_bursts_that_it_always_did(keys, value):
    y, codes, truth = Simulator(Scenario(**keys), 3).burst(2)
    assert (y[0, 1, 2, 3, 4], codes[1, 2, 3, 4]) == pytest.approx((value, -0.05601878 - 0.05739436j), abs=1e-6)
    assert truth.active[0].nonzero().flatten().tolist() == ([] if "activity" in keys else [7, 11, 20, 24, 27, 36])


def test_a_seed_writes_the_same_samples_on_every_machine(tmp_path):
    unfold("simulate", f"--out={tmp_path}/a.npz", "--bursts=1", "--samples", "--seed=3", "--scenario.physical=true")
    capture = np.load(tmp_path / "a.npz")
    assert capture["samples"][0, 1000, 5] == pytest.approx(-0.05356738 + 0.72464782j, abs=1e-5)
    assert capture["alphabet"].tolist() == Scenario().levels
