"""The front end takes interference out, at nearly no cost to a packet, and leaves all else exactly as it is."""

import numpy as np
import pytest
import torch

from tests.support import SMALL_LINK
from unfold.dsp.beams import nearest_direction, plane_wave, restored
from unfold.dsp.grid import grid_of
from unfold.dsp.interference.frames import Numerology, from_frames, to_frames
from unfold.dsp.interference.front_end import amounts_of, only_carriers, suppress
from unfold.dsp.interference.gain import steadied
from unfold.dsp.interference.stream import FrontEnd
from unfold.link.bursts import Simulator
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.numerics import phasor, power

PAPER, COUNT = Numerology(16, 352), 19_712
TIME = torch.arange(COUNT, dtype=torch.float64) / 480e3
ONE = {"array_z": 1, "array_y": 1}


def noise(*shape):
    return torch.randn(shape or COUNT, dtype=torch.complex64)


def on(period_s, seconds):
    return (TIME + 0.003) % period_s < seconds


def narrow(width_hz, centre_hz):
    wave = torch.fft.ifft(torch.fft.fft(noise()) * (torch.fft.fftfreq(COUNT, 1 / 480e3).abs() < width_hz / 2))
    return wave / wave.std() * phasor(centre_hz * TIME)


def sweep(period_s):
    return phasor((400e3 * ((TIME / period_s) % 1 - 0.5)).cumsum(0) / 480e3)


def from_side(wave, turn=0.15, antennas=4):
    return wave[:, None] * phasor(turn * torch.arange(antennas))


def loss_db(interference):
    """By how much a weak packet from broadside comes out worse than it would from noise alone, and what was found."""
    antennas = interference.shape[1]
    packet = Simulator(Scenario(**ONE, activity=1, devices=1, snr_db=100)).sampled(0).samples[0]
    packet = 0.2 * packet / packet.std() / antennas**0.5
    samples = (noise(COUNT, antennas) + interference).to(torch.complex64)
    cleaned = suppress(torch.stack([samples + packet, samples]), PAPER, 4)
    both, without = cleaned.signal * cleaned.gain[..., None]
    response = (both - without) @ packet[:, 0].conj() / power(packet).sum()
    left = power(response.conj() @ without).mean() / power(response).sum()
    return -10 * float((power(response).mean() / left).log10()), amounts_of(
        suppress(samples[None], PAPER, 4).suppressed
    )


@pytest.mark.parametrize(
    ("interference", "kind", "most_db"),
    [
        (lambda: 100 * on(0.01, 20e-6) * noise(), "impulses", 0.3),
        (lambda: 10 * (torch.rand(COUNT) < 0.01) * noise(), "impulses", 0.5),
        (lambda: 30 * on(0.005, 200e-6) * noise(), "impulses", 0.5),
        (lambda: 30 * on(0.04, 0.005) * noise(), "bursts", 1.0),
        (lambda: 10 * on(0.04, 0.008) * narrow(300e3, 0), "bursts", 1.3),
        (lambda: 300 * narrow(10e3, 70e3), "narrowband", 0.8),
        (lambda: 0.5 * narrow(10e3, 70e3), "narrowband", 0.3),
        (lambda: 10 * narrow(100e3, -50e3), "narrowband", 1.5),
        (lambda: 10 * sweep(0.02), "narrowband", 0.8),
        (lambda: 10 * sweep(0.00103), "narrowband", 2.0),
        (lambda: 30 * narrow(10e3, 0) + 30 * on(0.005, 20e-6) * noise() + 5 * sweep(0.01), "impulses", 1.6),
    ],
)
def test_on_one_antenna_only_the_part_that_is_hit_is_lost(interference, kind, most_db):
    loss, amounts = loss_db(interference()[:, None])
    assert loss < most_db and kind in amounts


@pytest.mark.parametrize(
    ("interference", "kind", "most_db"),
    [
        (lambda: from_side(300 * noise(), 0.25), "directions", 0.3),
        (lambda: from_side(0.5 * noise(), 0.25), "directions", 0.3),
        (lambda: from_side(10 * on(0.02, 0.01) * noise(), 0.25), "bursts", 0.3),
        (lambda: from_side(10 * narrow(200e3, 0), 0.25), "narrowband", 0.3),
        (lambda: from_side(10 * noise(), 0.25) + from_side(10 * narrow(10e3, 0), 0), "directions", 1.0),
        (lambda: 30 * on(0.01, 20e-6)[:, None] * noise(COUNT, 4), "impulses", 0.3),
    ],
)
def test_an_array_loses_nothing_to_another_direction(interference, kind, most_db):
    loss, amounts = loss_db(interference())
    assert loss < most_db and kind in amounts


@pytest.mark.parametrize(
    "link",
    [
        SET_3 | {"array_y": 1},
        SPOT | {"ebn0_db": 29, "activity": 0.2, "array_y": 2},
        SPOT | ONE | {"snr_db": 60},
        {"snr_db": 30, "profile": "B", "activity": 0.3, "array_y": 1},
        ONE | {"snr_db": 100, "activity": 0.05},
        SMALL_LINK,
        SMALL_LINK | {"prefix": 7, "snr_db": 40},
    ],
    ids=str,
)
def test_packets_and_noise_pass_unchanged(link):
    scenario = Scenario(**link)
    samples, numerology = (
        Simulator(scenario).sampled(1).samples,
        Numerology(scenario.delay_bins, scenario.symbol_samples),
    )
    assert suppress(samples, numerology, 0).signal.equal(only_carriers(samples, numerology, 0).signal)


def test_noise_that_follows_zeros_is_no_burst():
    samples = noise(1, COUNT, 1) * (TIME > 0.025)[:, None]
    assert not amounts_of(suppress(samples, PAPER, 0).suppressed)


def test_a_signal_that_is_not_steady_is_not_subtracted_as_a_carrier():
    samples = (noise() + 30 * (TIME < 0.02) * phasor(70e3 * TIME)).to(torch.complex64)
    assert set(amounts_of(suppress(samples[None, :, None], PAPER, 4).suppressed)) >= {"narrowband"}
    assert not only_carriers(samples[None, :, None], PAPER, 4).suppressed.carriers


def test_a_clean_burst_does_not_notice_its_batch():
    clean = noise(COUNT, 4)
    jammed = (noise(COUNT, 4) + from_side(10 * noise() + 100 * on(0.01, 20e-6) * noise())).to(torch.complex64)
    together = suppress(torch.stack([clean, jammed]), PAPER, 4)
    for index, burst in enumerate((clean, jammed)):
        torch.testing.assert_close(together.signal[index], suppress(burst[None], PAPER, 4).signal[0], atol=2e-3, rtol=0)


def test_a_direction_is_restored_beside_a_jammer():
    grid, cosines = grid_of(Scenario(), 0), torch.tensor([[[0.3, 0.6]]])
    jammer = 40 * noise()[:, None] * plane_wave(torch.tensor([0.6, 0.8]), grid)
    response = suppress((noise(COUNT, 16) + jammer)[None], PAPER, 0).response
    seen = plane_wave(cosines, grid) @ response.mT
    assert (nearest_direction(seen, grid) - cosines).abs().max() > 0.03
    assert (nearest_direction(restored(seen, response, grid), grid) - cosines).abs().max() < 0.005


@pytest.mark.parametrize("count", [100, 1024, 1500])
def test_frames_give_the_signal_back(count):
    signal = noise(2, count)
    torch.testing.assert_close(from_frames(to_frames(signal, 64), count), signal)


def test_a_stream_has_no_seams_however_it_is_cut():
    background = noise(COUNT, 1)
    samples = (background + 100 * narrow(10e3, 70e3)[:, None]).to(torch.complex64)
    front_end = FrontEnd(Scenario(**ONE), 6000)
    blocks, ragged = (list(front_end.blocks(cut)) for cut in ([samples], samples.split([1, 5999, 385, 13_327])))
    assert [block.signal.shape[1] for block in blocks] == [6000, 6000, 6000, 1712]
    assert all(one.signal.equal(other.signal) for one, other in zip(blocks, ragged, strict=True))
    error = power(torch.cat([block.signal[0] for block in blocks]) - background[:, 0])
    assert all(error[seam - 100 : seam + 100].mean() < 0.3 for seam in (6000, 12_000))
    marked = blocks[1].interference.cells.float().mean(0) > 0.9
    assert np.fft.fftfreq(len(marked), 1 / 480e3)[marked].mean() == pytest.approx(70e3, abs=5e3)


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("gain", [0.2, 1.6, 30])
def test_steps_of_the_gain_are_undone_wherever_they_fall(gain, antennas):
    steady = noise(90_000, antennas)
    stepped = steady.clone()
    for part in (np.s_[16_383:32_769], np.s_[49_152:70_001]):  # a block has 16,384 samples
        stepped[part] *= gain
    error_db = 20 * (torch.cat(list(steadied(stepped.split(3001), 16))) / steady).abs().log10()
    assert (error_db.abs() > 1).sum() < 100 * antennas


@pytest.mark.parametrize(
    "keys",
    [{"ebn0_db": 29}, {"ebn0_db": 50}, {"noise_burst_db": 20}, {"impulse_db": 25, "impulses_per_second": 1000}],
    ids=str,
)
def test_packets_and_interference_are_no_steps_of_the_gain(keys):
    samples = torch.from_numpy(np.concatenate(list(Traffic(Scenario(**SET_3 | ONE | keys), 0.5, 40).blocks())))
    assert torch.cat(list(steadied([samples], 16))).equal(samples)


def test_a_jammer_that_begins_is_no_step_of_the_gain():
    samples = noise(60_000, 4) + from_side(10 * noise(60_000) * (torch.arange(60_000) > 30_000))
    assert torch.cat(list(steadied([samples], 16))).equal(samples)
