"""The work that `whole` saves: tracks that are left alone, and combs that are not searched twice."""

from unittest.mock import patch

import pytest
import torch

import unfold
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.whole.combs import Combs, find_combs
from unfold.whole.excision import clean
from unfold.whole.grid import codebook
from unfold.whole.layer import subtract
from unfold.whole.rounds import disturbed, known
from unfold.whole.tracks import energy, fields, pick


@pytest.fixture(scope="module")
def decoded():
    samples, codes, _ = Simulator(Scenario(snr_db=10)).sampled(0)
    receiver = unfold.load_model("whole")
    book = codebook(codes, receiver.lags)
    tracks = receiver.run(samples, book).fit.tracks
    tracks = pick(tracks, energy(tracks).argsort(descending=True)[:, : int((tracks.device >= 0).sum())])
    return receiver, clean(samples, receiver.grid, 0)[0], tracks, book


def test_a_round_mends_the_chosen_tracks_and_leaves_the_others(decoded):
    receiver, signal, tracks, book = decoded
    grid, chosen = receiver.grid, torch.arange(tracks.device.shape[1])[None] % 3 == 1
    spoiled = tracks._replace(amplitudes=tracks.amplitudes * torch.where(chosen, 0.5, 1.0)[..., None, None])
    fit = receiver.last(signal, subtract(signal, spoiled, book, grid), chosen, book, grid)
    assert all(
        torch.equal(new[~chosen], old[~chosen]) for new, old in zip(fields(fit.tracks), fields(tracks), strict=True)
    )
    torch.testing.assert_close(energy(fit.tracks), energy(tracks), rtol=0.05, atol=0)
    afresh = subtract(signal, fit.tracks, book, grid)
    torch.testing.assert_close(fit.waveforms, afresh.waveforms, rtol=0, atol=1e-4)
    torch.testing.assert_close(fit.residual, afresh.residual, rtol=0, atol=1e-4)


def test_a_track_that_is_left_alone_still_outranks_its_echo(decoded):
    receiver, signal, tracks, book = decoded
    twice = pick(tracks, torch.tensor([[*range(tracks.device.shape[1]), 0]]))
    twice.amplitudes[:, 0] *= 0.8
    twice.amplitudes[:, -1] *= 0.2
    echo = torch.arange(twice.device.shape[1])[None] == tracks.device.shape[1]
    fit = receiver.last(signal, subtract(signal, twice, book, receiver.grid), echo, book, receiver.grid)
    assert fit.tracks.device.tolist() == [[*tracks.device[0].tolist(), -1]]


@pytest.mark.parametrize(
    ("lines", "same_beam", "sigmas", "expected"),
    [
        (0.5, True, 20, True),
        (22.5, True, 20, True),  # a whole spacing on, the combs meet again
        (5, True, 20, False),
        (5, True, 2000, True),
        (0, False, 2000, False),
        (0, True, 2.5, False),
    ],
)
def test_a_track_is_disturbed_only_on_its_lines_and_in_its_beam(decoded, lines, same_beam, sigmas, expected):
    receiver, _, tracks, _ = decoded
    track = pick(tracks, torch.tensor([[0]]))
    used, slope, beam = known(track)
    other = beam.roll(1, -1) - beam * (beam.roll(1, -1) * beam.conj()).sum()
    comb = Combs(used, slope + lines / receiver.grid.length, beam if same_beam else other / power(other).sum().sqrt())
    assert disturbed(track, comb, torch.tensor([[sigmas]]), receiver.grid).item() == expected


@pytest.mark.parametrize(("rise", "searches"), [(0.0, 0), (0.5, 1)])
def test_a_faint_comb_is_searched_again_only_if_it_has_changed(decoded, rise, searches):
    receiver, signal, _, book = decoded
    fit, searching = receiver.nothing(torch.randn_like(signal), book), torch.tensor([True])
    survey = find_combs(fit.residual, known(fit.tracks), receiver.grid, 4, 0.0)
    tried = receiver.search(fit, survey, None, searching, book)[2]
    with patch.object(receiver, "sight", wraps=receiver.sight) as sight:
        receiver.search(fit, survey._replace(sigmas=survey.sigmas + rise), tried, searching, book)
    assert sight.call_count == searches
