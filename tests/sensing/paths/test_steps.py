"""Each step against its definition."""

import math

import pytest
import torch

from unfold.dsp.demapper import GainPrior, demap
from unfold.dsp.grid import grid_of
from unfold.dsp.interference.bursts import clean
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.link.waveform import path_waveforms
from unfold.numerics import phasor, power
from unfold.sensing.paths.combining import combine_periods, derotate, periods_of, phase_rotation, render, window
from unfold.sensing.paths.phase_model import polynomials
from unfold.sensing.paths.tables import code_tables
from unfold.sensing.paths.tracking import retimed
from unfold.sensing.paths.tracks import Tracks


def one_path(prefix):
    """A simulated path with a fractional delay, and the track that should describe it."""
    scenario = Scenario(prefix=prefix, frames=2, devices=1, activity=1, physical=True)
    simulator, grid = Simulator(scenario), grid_of(scenario, 55e3)
    sent, tables = simulator.transmission(0), code_tables(simulator.codes)
    sent = sent._replace(doppler_rate_hz_per_s=0 * sent.doppler_rate_hz_per_s)
    frequency, phase = float(sent.doppler_hz[0, 0]) * scenario.sample_s, torch.zeros(1, 1, 8)
    phase[..., 0], phase[..., 1] = frequency * grid.length % 1, sent.delay_samples[0, 0]
    amplitudes = torch.tensor(scenario.levels, dtype=torch.complex64)[sent.symbols].view(1, 1, 1, 16)
    zero, one = torch.zeros(1, 1, dtype=torch.long), torch.ones(1, 1, 1)
    tracks = retimed(Tracks(zero, zero, phase, torch.zeros(1, 1, 2), one, one * frequency, amplitudes, one), grid)
    return path_waveforms(scenario, simulator.codes, sent)[0, 0], tracks, tables, grid


@pytest.mark.parametrize("prefix", [3, 37, 336])
def test_a_track_renders_the_simulators_waveform(prefix):
    waveform, tracks, tables, grid = one_path(prefix)
    rendered = render(tracks, tables, grid, len(waveform))[0, 0]
    assert abs(torch.vdot(rendered, waveform)) / (rendered.norm() * waveform.norm()) > 0.99999


@pytest.mark.parametrize("prefix", [3, 37, 336])
def test_prefix_combining_undoes_rendering(prefix):
    waveform, tracks, tables, grid = one_path(prefix)
    stream = render(tracks, tables, grid, 2 * len(waveform))
    periods = periods_of(stream, tracks.start - 2 * 16, 14, 3, grid)
    combined, weighted = combine_periods(periods, torch.full((1, 1), 2), tracks.frequencies[..., 0], grid)
    seen = derotate(combined, phase_rotation(tracks.phase, tables, grid))
    torch.testing.assert_close(seen[0], tables.codes * tracks.amplitudes[0], atol=1e-3, rtol=0)
    assert weighted.abs().max() < 0.02


@pytest.mark.parametrize("exporting", [False, True])
@pytest.mark.parametrize("count", [1, 4, 9, 20])
def test_a_window_has_zeros_beyond_the_stream(count, exporting, monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: exporting)
    streams, first = torch.randn(2, 25, 9, dtype=torch.complex64), torch.arange(-25, 25).view(2, 25)
    padded = torch.nn.functional.pad(streams, [25, 45]).flatten(0, 1)
    expected = torch.stack([row[at : at + count] for at, row in enumerate(padded)])
    assert torch.equal(window(streams, first, count).flatten(0, 1), expected)


@pytest.mark.parametrize("symbols", [2, 4, 56])
def test_the_polynomials_are_orthonormal(symbols):
    found = polynomials(symbols, torch.zeros(1))[..., 0]
    expected = torch.diag(torch.arange(1, 7) < symbols).float()
    torch.testing.assert_close(found @ found.T / symbols, expected, atol=1e-4, rtol=0)


def test_carriers_between_bins_are_removed_and_noise_is_kept():
    grid, time = grid_of(Scenario(), 55e3), torch.arange(19712, dtype=torch.float64)[:, None]
    noise = torch.randn(1, 19712, 16, dtype=torch.complex64)
    tones = 100 * phasor(0.12345 * time + torch.rand(16)) + 3 * phasor(-0.3021 * time) + 50
    signal, gain = clean(noise + tones.to(noise.dtype), grid, 4)[:2]
    assert power((signal * gain[..., None]).mT - noise).mean() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("alphabet", [(1, 2, 3, 4), "learned"])
def test_the_blind_fit_is_close_to_the_exact_posterior(alphabet):
    levels, packets = torch.tensor(Scenario(alphabet=alphabet).levels, dtype=torch.complex64), 40
    variance = torch.full((packets, 1, 16), 0.02 if alphabet != "learned" else 0.2)
    sent = levels[torch.randint(4, (packets, 1, 16))] * phasor(torch.rand(packets, 1, 1))
    seen = sent + variance.sqrt() * torch.randn_like(sent)
    gains = (torch.linspace(-0.9, 0.9, 40).exp()[:, None] * phasor(torch.arange(90) / 90)).flatten()
    joint = -power(seen[..., None] - gains[:, None, None] * levels) / variance[..., None]
    exact = (joint.logsumexp(-1).sum(-1).log_softmax(1)[..., None, None] + joint.log_softmax(-1)).logsumexp(1)
    flat = GainPrior(torch.zeros(packets, 1), torch.zeros(packets, 1))
    soft = demap(seen, variance, levels, flat, torch.tensor(0.0), torch.tensor(1.0))
    assert (soft.logits.exp() - exact.exp()).abs().mean() < 0.01
    assert -math.inf < soft.certainty.min() < -0.3  # some of these packets are in real doubt
