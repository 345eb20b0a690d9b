from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from tests.support import SMALL
from unfold.link.bursts import Simulator
from unfold.parts import Acquisition, demodulate, draw_transmission, transmit


@pytest.mark.parametrize("link", [{}, {"physical": True, "backoff_db": 3, "dilation": True}])
def test_transmit_is_the_simulator_without_noise(link):
    scenario = replace(SMALL, snr_db=200, activity=0.5, **link)
    simulator = Simulator(scenario)
    for samples, expected in ((False, simulator.burst(0).y), (True, simulator.sampled(0).samples)):
        found = transmit(scenario, simulator.codes, simulator.transmission(0), samples=samples)
        torch.testing.assert_close(found, expected[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("activity", [0, 1])
def test_gradients_reach_the_codes_and_the_symbols(activity):
    scenario = replace(SMALL, devices=2, frames=1, doppler_bins=2, activity=activity, backoff_db=3)
    sent = draw_transmission(scenario, np.random.default_rng(0))
    codes, amplitudes = (
        torch.randn(shape, dtype=torch.cdouble, requires_grad=True) for shape in ((2, 1, 2, 8), (2, 8))
    )
    assert torch.autograd.gradcheck(lambda c, a: transmit(scenario, c, sent, a), (codes, amplitudes), fast_mode=True)
    assert transmit(scenario, codes, sent, amplitudes).any() == activity


def test_raw_samples_demodulate_to_y():
    (y, _, truth), raw = unfold.simulate(SMALL, 2), unfold.simulate(SMALL, 2, samples=True)
    torch.testing.assert_close(demodulate(SMALL, raw.samples), y, atol=1e-4, rtol=0)
    assert torch.equal(raw.truth.symbols, truth.symbols)


def test_acquisition_finds_every_active_device():
    y, codes, truth = unfold.simulate()
    found = Acquisition(unfold.Scenario()).find(y, codes, 32)
    assert (found.taps[found.score > 30] // 16).unique().tolist() == truth.active[0].nonzero()[:, 0].tolist()


def test_cn0_is_ebn0_times_the_bit_rate():
    by_density = unfold.Scenario(cn0_dbhz=12.5 + 10 * np.log10(32 / unfold.Scenario().airtime_s))
    assert by_density.fixed_noise_variance == pytest.approx(unfold.Scenario(ebn0_db=12.5).fixed_noise_variance)
