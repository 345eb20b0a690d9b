"""The simulator's interferers have the levels that their keys say, and change nothing else."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import SMALL
from unfold.errors import InputError
from unfold.link.bursts import Simulator
from unfold.link.modem import demodulate
from unfold.link.scenario import INTERFERER_KEYS, Scenario
from unfold.link.traffic import Traffic

QUIET = Scenario(devices=1, frames=1, array_z=2, array_y=1, ebn0_db=10)


def added(seconds, band=None, size=2**14, **keys):
    """What these keys add to a recording, over the noise's deviation in the band."""
    clean, dirty = (Traffic(link, seconds, 0, **band or {}) for link in (QUIET, replace(QUIET, **keys)))
    difference = np.concatenate(list(dirty.blocks(size))) - np.concatenate(list(clean.blocks()))
    return difference / QUIET.fixed_noise_variance**0.5


@pytest.mark.parametrize(
    ("key", "mean"),
    [
        ("impulse_db", 100 * 20e-6),
        ("noise_burst_db", 25 * 2e-3),
        ("fm_db", 1),
        ("hopper_db", 100 * 5e-3),
        ("chirp_db", 1),
        ("jammer_db", 1),
        ("hump_db", np.pi * 10e3 / 480e3),
    ],
)
def test_the_mean_power_is_the_level_times_the_duty(key, mean):
    wave = added(0.05 if mean == 1 else 1.0, **{key: 20})
    assert np.mean(np.abs(wave) ** 2) == pytest.approx(100 * mean, rel=0.03 if mean == 1 else 0.3)
    coherence = abs(np.vdot(*wave.T)) / np.vdot(wave[:, 0], wave[:, 0]).real
    assert coherence < 0.1 if key == "hump_db" else coherence > 0.99


def test_narrow_signals_stay_in_the_band_and_noise_keeps_its_density():
    band = {"rate_hz": 2e6, "offset_hz": 100e3}
    spectrum, hz = np.abs(np.fft.fft(added(0.03, band, fm_db=20)[:, 0])) ** 2, np.fft.fftfreq(60_000, 1 / 2e6)
    centre = np.average(hz, weights=spectrum)
    assert 85e3 < centre < 565e3 and spectrum[abs(hz - centre) < 9e3].sum() > 0.98 * spectrum.sum()
    spectrum = np.abs(np.fft.fft(added(0.03, band, chirp_db=20)[:, 0])) ** 2
    assert spectrum[(hz > 80e3) & (hz < 570e3)].sum() > 0.98 * spectrum.sum()
    assert np.mean(np.abs(added(0.03, band, jammer_db=0)) ** 2) == pytest.approx(2e6 / 480e3, rel=0.03)


def test_each_is_the_same_beside_the_others_and_in_blocks_of_any_size():
    together = added(0.08, size=777, **dict.fromkeys(INTERFERER_KEYS, 10))
    np.testing.assert_allclose(together, sum(added(0.08, **{key: 10}) for key in INTERFERER_KEYS), atol=1e-3)


def test_a_burst_keeps_its_devices_and_noise_and_its_y_has_the_same_interference():
    scenario = replace(SMALL, **dict.fromkeys(INTERFERER_KEYS, 10))
    dirty, faint = (Simulator(link).sampled(0) for link in (scenario, replace(SMALL, fm_db=-100)))
    torch.testing.assert_close(faint.samples, Simulator(SMALL).sampled(0).samples, atol=1e-4, rtol=0)
    assert dirty.truth.symbols.equal(faint.truth.symbols) and dirty.samples.std() > 1.3 * faint.samples.std()
    torch.testing.assert_close(demodulate(scenario, dirty.samples), Simulator(scenario).burst(0).y, atol=1e-4, rtol=0)


@pytest.mark.parametrize("keys", [{"jammer_db": float("nan")}, {"impulses_per_second": -1}, {"chirp_period_s": 0}])
def test_bad_values_are_named(keys):
    with pytest.raises(InputError, match=f"scenario.{next(iter(keys))}"):
        Scenario(**keys)
