"""The sample-level modem and the direct simulator, against reference data and each other."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.link.definition import propagate
from tests.support import ROOT
from unfold.link.bursts import Simulator
from unfold.link.direct import Channel
from unfold.link.draw import Transmission
from unfold.link.modem import demodulate, spread
from unfold.link.scenario import Scenario
from unfold.link.waveform import at_antennas

GOLDEN = Scenario(devices=3, delay_bins=8, doppler_bins=3, frames=2, array_z=2, array_y=3, prefix=22)


def golden(name):
    data = {key: torch.from_numpy(value) for key, value in np.load(ROOT / "tests/golden" / name).items()}
    sent = Transmission(
        *(data[key] for key in ("active", "symbols", "gain")),
        data["delay_samples"].double(),
        data["doppler_hz"],
        data["cosines"],
        data.get("doppler_rate_hz_per_s", torch.zeros(3).double()),
        data.get("antenna_gain", torch.ones(6)),
    )
    return data, sent


def direct(scenario, codes, sent):
    return Channel(scenario, sent, scenario.frames).receive(spread(scenario, codes, sent.symbols))


@pytest.mark.parametrize("name", ["small.npz", "small_physical.npz"])
def test_both_routes_match_the_reference(name):
    data, sent = golden(name)
    samples = propagate(GOLDEN, data["codes"], sent)
    torch.testing.assert_close(samples, data["samples"], atol=1e-11, rtol=0)
    torch.testing.assert_close(demodulate(GOLDEN, samples), data["y"], atol=1e-11, rtol=0)
    torch.testing.assert_close(direct(GOLDEN, data["codes"], sent), data["y"], atol=1e-11, rtol=0)


def test_dilation_and_the_amplifier_match_the_reference():
    (data, sent), scenario = golden("small_radio.npz"), replace(GOLDEN, dilation=True, backoff_db=3)
    fast = at_antennas(scenario, data["codes"], sent)
    for samples in (propagate(scenario, data["codes"], sent), fast):
        torch.testing.assert_close(samples, data["samples"], atol=1e-11, rtol=0)


def test_the_direct_route_follows_dilation_closely_enough_for_a_genie():
    scenario = Scenario(devices=2, activity=1, elevation_deg=30, dilation=True, snr_db=200)
    simulator = Simulator(scenario)
    y, codes, _ = simulator.burst(0)
    assert (direct(scenario, codes, simulator.transmission(0)) - y).norm() < 1e-3 * y.norm()


def test_true_channel_matches_the_reference():
    data, sent = golden("small.npz")
    truth = Simulator(GOLDEN).burst(0, sent=sent).truth
    expected = data["channel"].flatten(1, 2).transpose(0, 1)
    torch.testing.assert_close(truth.channel(torch.arange(24)[None])[0], expected.to(torch.complex64))


@pytest.mark.parametrize("seed", range(12))
def test_routes_agree_on_random_sizes(seed):
    rng = np.random.default_rng(seed)
    scenario = Scenario(
        devices=3,
        activity=0.8,
        delay_bins=int(rng.integers(4, 10)),
        doppler_bins=2 + seed % 4,
        frames=int(rng.integers(1, 4)),
        prefix=int(rng.integers(15, 40)),
        array_z=int(rng.integers(1, 4)),
        array_y=4,
        profile="ABCD"[seed // 3],  # B has two paths on one tap
        on_grid=seed % 3 == 1,
        physical=seed % 3 == 2,
    )
    simulator = Simulator(scenario, seed)
    codes, sent = simulator.codes.cdouble(), simulator.transmission(0)
    assert sent.active.any()
    by_samples = demodulate(scenario, propagate(scenario, codes, sent))
    torch.testing.assert_close(direct(scenario, codes, sent), by_samples, atol=1e-10, rtol=0)
