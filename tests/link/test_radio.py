"""The real link: each key against its definition, and the fast route against the slow one."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.link.definition import propagate
from tests.support import SMALL
from unfold import InputError
from unfold.link.bursts import Simulator, stack
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.link.waveform import path_waveforms

SPOT = {"elevation_deg": 30, "clock_ppm": 2, "dilation": True}
OFFSET_QPSK = (1j, -1j, 2 + 1j, 2 - 1j)
RADIO = {"backoff_db": 3, "linewidth_hz": 20, "antenna_phase_deg": 90, "tone_db": 5, "dc_db": 5, "strangers": 2}
SILENT = replace(SMALL, activity=0, ebn0_db=10)


def added_by(scenario, **keys):
    """What some keys add to a burst's samples, in units of the noise's deviation."""
    plain, changed = (Simulator(link).sampled(0) for link in (scenario, replace(scenario, **keys)))
    return (changed.samples - plain.samples)[0] / plain.truth.noise_variance.sqrt()


@pytest.mark.parametrize("prefix", [0, 5, 19, 24])
@pytest.mark.parametrize("keys", [{}, {"physical": True, "dilation": True, "carrier_hz": 1e7, "backoff_db": 0}])
def test_fast_samples_are_those_of_the_definition(prefix, keys):
    spread = prefix / 8 * SMALL.sample_s
    scenario = replace(SMALL, prefix=prefix, delay_spread_s=spread, snr_db=200, alphabet=OFFSET_QPSK, **keys)
    simulator = Simulator(replace(scenario, activity=0.7))
    expected = propagate(scenario, simulator.codes.cdouble(), simulator.transmission(0))
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(simulator.sampled(0).samples[0], expected.cfloat(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("keys", [{}, {"activity": 0}, RADIO, {"prefix": 171, "ebn0_db": 12, **SPOT}])
def test_samples_demodulate_to_y(keys):
    simulator = Simulator(replace(SMALL, **keys))
    bursts, sampled = simulator.bursts(range(2)), stack([simulator.sampled(index) for index in range(2)])
    torch.testing.assert_close(demodulate(simulator.scenario, sampled.samples), bursts.y, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(sampled.truth, bursts.truth)


def test_samples_are_differentiable_in_the_levels():
    simulator = Simulator(replace(SMALL, activity=0.7, ebn0_db=20, **RADIO))
    levels = torch.tensor(OFFSET_QPSK).div(3**0.5).requires_grad_()
    weights, nudge = torch.randn_like(simulator.sampled(0).samples), 1e-2 * torch.randn_like(levels)

    def score(levels):
        return (simulator.sampled(0, levels=levels).samples * weights).real.sum()

    score(levels).backward()
    change = (score(levels + nudge) - score(levels - nudge)).item() / 2
    assert (levels.grad.conj() * nudge).real.sum().item() == pytest.approx(change, rel=0.01)


def test_ebn0_is_a_unit_devices_energy_per_bit_over_the_noise():
    scenario = replace(SMALL, devices=1, activity=1, codes="flat", alphabet=(1, 1j, -1, -1j), ebn0_db=7)
    sent = Simulator(scenario).transmission(0)
    sent = sent._replace(gain=torch.tensor([[1, 0, 0j]]).cdouble(), delay_samples=0 * sent.delay_samples)
    clean, noisy = (Simulator(replace(scenario, ebn0_db=db)).sampled(0, sent=sent).samples for db in (200, 7))
    ratio = clean.abs().square().sum() / (8 * 2) / (noisy - clean).abs().square().mean()
    assert 10 * math.log10(ratio) == pytest.approx(7, abs=0.15)


def test_a_tone_is_one_frequency_from_one_direction():
    tone = added_by(SILENT, tone_db=20)
    torch.testing.assert_close(tone.abs(), torch.full(tone.shape, 10.0), atol=1e-3, rtol=0)
    for turn in (tone[1:] / tone[:-1], tone[:, 1::2] / tone[:, ::2], tone[:, 2:] / tone[:, :-2]):
        assert (turn - turn.mean()).abs().max() < 1e-3


def test_dc_is_each_antennas_own():
    dc = added_by(SILENT, dc_db=20)
    torch.testing.assert_close(dc, 10 * dc[:1].sgn().expand_as(dc), atol=1e-3, rtol=0)
    assert dc[0].std() > 3


def test_phase_noise_is_a_wiener_process():
    scenario = replace(SMALL, activity=1, linewidth_hz=50)
    simulator = Simulator(scenario)
    sent = simulator.transmission(0)
    noisy, clean = (
        path_waveforms(scenario, simulator.codes, sent, phase_noise=noise)[:, 0, scenario.prefix :]
        for noise in (simulator.phase_noise(0, scenario, sent), None)
    )
    turn = noisy / clean
    for lag in (1, 4):
        variance = (turn[:, lag:] / turn[:, :-lag]).angle().square().mean()
        assert variance == pytest.approx(2 * math.pi * 50 * scenario.sample_s * lag, rel=0.08)
    assert added_by(replace(scenario, linewidth_hz=0, ebn0_db=30), linewidth_hz=50).abs().mean() > 1


def test_flat_codes_have_one_modulus_in_delay_time():
    chips = torch.fft.ifft(Simulator(replace(SMALL, codes="flat")).codes, dim=-2, norm="ortho") * 30**0.5
    torch.testing.assert_close(chips.abs(), torch.ones(chips.shape))
    assert max(chips.mean().abs(), chips.square().mean().abs()) < 0.08


def test_strangers_are_unit_devices_that_the_truth_leaves_out():
    scenario = replace(SILENT, strangers=100)
    _, _, truth = Simulator(scenario).sampled(0)
    power = added_by(SILENT, strangers=100).abs().square().mean() * truth.noise_variance
    assert power == pytest.approx(100 / 30, rel=0.15)
    assert not truth.active.any()


def test_clocks_and_antenna_phases_fill_their_ranges_and_move_nothing_else():
    scenario = Scenario(devices=2000, frames=1, array_z=32, array_y=32, physical=True)
    plain, sent = (
        Simulator(link).transmission(0) for link in (scenario, replace(scenario, clock_ppm=2, antenna_phase_deg=30))
    )
    clock, phase = sent.doppler_hz - plain.doppler_hz, (sent.antenna_gain / plain.antenna_gain).angle().rad2deg()
    assert (clock.min(), clock.max(), clock.std(1).max()) == pytest.approx((-4000, 4000, 0), abs=20)
    assert (phase.min(), phase.max()) == pytest.approx((-30, 30), abs=0.3)
    assert torch.equal(sent.gain, plain.gain)


def test_a_spot_follows_its_orbit():
    scenario = Scenario(devices=10_000, frames=1, elevation_deg=30)
    sent, spot = Simulator(scenario).transmission(0), scenario.spot
    assert spot.range_km == pytest.approx(1075, abs=0.5)  # TR 38.821, table 6.1.3.3-1
    assert spot.sight(np.zeros(1), np.zeros(1)).doppler_hz == pytest.approx(39.9e3, abs=50)
    delay = (sent.delay_samples[:, 0] - 168) * scenario.sample_s
    assert (delay.min(), delay.max()) == pytest.approx(spot.delay_bounds_s, rel=0.02)
    assert 0 < sent.delay_samples.min() < sent.delay_samples.max() < 336
    assert sent.cosines.abs().amax(0).tolist() == pytest.approx([0.055, 0.102], abs=0.003)  # 110 km, seen from there
    assert sent.cosines[:, 1].std() == pytest.approx(0.102 / 2, rel=0.03)  # as in a uniform disc
    assert replace(scenario, **SPOT).search_doppler_hz >= 52e3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"elevation_deg": 30, "prefix": 100}, "scenario.prefix is 100 samples, but"),
        ({"elevation_deg": 0}, "below the horizon"),
        ({"codes": "gold"}, "scenario.codes"),
        ({"alphabet": "64qam"}, "learned, qpsk"),
        ({"alphabet": (1j, 1j)}, "must differ"),
        ({"linewidth_hz": -1}, "scenario.linewidth_hz"),
    ],
)
def test_an_impossible_link_names_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario(**keys)
