"""Each step against its definition."""

import math

import pytest
import torch

from unfold.dsp.demapper import GainPrior, demap
from unfold.dsp.interference.frames import Numerology
from unfold.dsp.interference.front_end import suppress
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.numerics import phasor, power
from unfold.parts import PathEm, PathOperator
from unfold.sensing.paths.amplitudes import shifts, under_shifts
from unfold.sensing.paths.tables import polynomials


def one_path(prefix=336, delay=100.4, doppler_hz=41e3):
    """A path's operator, its amplitudes and its samples."""
    scenario = Scenario(prefix=prefix, frames=2, devices=1, physical=True)
    place = torch.tensor([[0]]), torch.tensor([[delay]]), torch.tensor([[doppler_hz]])
    operator = PathOperator.on_paths(scenario, Simulator(scenario).codes, *place, "samples")
    operator.link = operator.link._replace(doppler_bins=1)
    amplitudes = torch.randn(1, 1, 16, dtype=torch.complex64)
    return (
        scenario,
        operator,
        amplitudes,
        operator.placement.radiate(operator.periods(amplitudes[:, :, None, None])[:, :, 0]),
    )


@pytest.mark.parametrize("prefix", [3, 37, 336])
def test_measuring_undoes_radiating(prefix):
    _, operator, sent, samples = one_path(prefix, 2.4)
    held = torch.zeros_like(sent)
    for _ in range(8):  # a first period that is cut weighs the samples unevenly
        held = operator.measure(operator.residual(samples, held), held).amplitudes
    assert power(held - sent).sum() < 1e-4 * power(sent).sum()


@pytest.mark.parametrize("prefix", [168, 336])
@pytest.mark.parametrize(
    ("late", "lines", "spacings"), [(0.3, 0, 0), (48, 0, 0), (-31.8, 0.7, 0), (0.2, -0.4, -1), (16.4, 0.2, -3)]
)
def test_em_steps_find_the_start_the_frequency_and_its_multiple(prefix, late, lines, spacings):
    scenario, true, _, samples = one_path(prefix)
    _, operator, held, _ = one_path(prefix, 100.4 + late)
    frequency = true.tracks.frequencies + lines / scenario.symbol_samples + spacings / 16
    operator, held = operator.on_tracks(operator.tracks._replace(frequencies=frequency)), 0 * held
    for step in range(8):
        refit = PathEm(scenario)(operator, operator.residual(samples, held), held, True, 0, step)
        operator, held = operator.on_tracks(refit.tracks), refit.tracks.amplitudes[:, :, 0] * (step > 0)
    assert operator.tracks.start == true.tracks.start
    assert power(operator.residual(samples, held)).sum() < 1e-3 * power(samples).sum()


def test_amplitudes_under_a_shift_are_those_that_a_shifted_operator_measures():
    _, operator, sent, samples = one_path(delay=0.4)
    change, none = shifts(operator.tracks, operator.grid, 352, False), torch.zeros_like(sent)
    found = under_shifts(operator.measure(samples, none), operator.chips, operator.tracks, change, operator.grid)[0]
    assert (change * 16).tolist() == [[[-3, -2, -1, 0]]]
    for row, one in enumerate(change.unbind(2)):
        moved = operator.on_tracks(operator.tracks._replace(frequencies=operator.tracks.frequencies + one))
        torch.testing.assert_close(found[:, :, row], moved.measure(samples, none).amplitudes, atol=0.01, rtol=0)


@pytest.mark.parametrize("symbols", [2, 4, 56])
def test_the_polynomials_are_orthonormal(symbols):
    found = polynomials(symbols, torch.zeros(1))
    expected = torch.diag(torch.arange(7) < symbols).float()
    torch.testing.assert_close(found @ found.T / symbols, expected, atol=1e-4, rtol=0)


def test_carriers_between_bins_are_removed_and_noise_is_kept():
    time = torch.arange(19712, dtype=torch.float64)[:, None]
    noise = torch.randn(1, 19712, 16, dtype=torch.complex64)
    tones = 100 * phasor(0.12345 * time + torch.rand(16)) + 3 * phasor(-0.3021 * time) + 50
    signal, gain = suppress(noise + tones.to(noise.dtype), Numerology(16, 352), 4)[:2]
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
