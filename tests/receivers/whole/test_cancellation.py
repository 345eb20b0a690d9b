"""The work that `whole` saves: tracks that are left alone, and combs that are not searched twice."""

from unittest.mock import patch

import pytest
import torch

import unfold
from unfold.dsp.interference.bursts import clean
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.whole.cancellation import disturbed
from unfold.sensing.paths.combs import Combs, find_combs
from unfold.sensing.paths.fit import empty_fit, subtract
from unfold.sensing.paths.search import CombSearch
from unfold.sensing.paths.tables import code_tables
from unfold.sensing.paths.tracks import combs_of, energy, fields, pick


@pytest.fixture(scope="module")
def decoded():
    samples, codes, _ = Simulator(Scenario(snr_db=10)).sampled(0)
    receiver = unfold.load_model("whole")
    tables = code_tables(codes)
    tracks = receiver.run(samples, tables).fit.tracks
    tracks = pick(tracks, energy(tracks).argsort(descending=True)[:, : int((tracks.device >= 0).sum())])
    return receiver, clean(samples, receiver.grid, 0)[0], tracks, tables


@pytest.mark.slow
def test_a_stage_refits_the_chosen_tracks_and_leaves_the_others(decoded):
    receiver, signal, tracks, tables = decoded
    grid, chosen = receiver.grid, torch.arange(tracks.device.shape[1])[None] % 3 == 1
    spoiled = tracks._replace(amplitudes=tracks.amplitudes * torch.where(chosen, 0.5, 1.0)[..., None, None])
    fit = receiver.last(signal, subtract(signal, spoiled, tables, grid), chosen, tables, grid)
    assert all(
        torch.equal(new[~chosen], old[~chosen]) for new, old in zip(fields(fit.tracks), fields(tracks), strict=True)
    )
    torch.testing.assert_close(energy(fit.tracks), energy(tracks), rtol=0.05, atol=0)
    afresh = subtract(signal, fit.tracks, tables, grid)
    torch.testing.assert_close(fit.waveforms, afresh.waveforms, rtol=0, atol=1e-4)
    torch.testing.assert_close(fit.residual, afresh.residual, rtol=0, atol=1e-4)


def test_a_track_that_is_left_alone_still_outranks_its_echo(decoded):
    receiver, signal, tracks, tables = decoded
    twice = pick(tracks, torch.tensor([[*range(tracks.device.shape[1]), 0]]))
    twice.amplitudes[:, 0] *= 0.8
    twice.amplitudes[:, -1] *= 0.2
    echo = torch.arange(twice.device.shape[1])[None] == tracks.device.shape[1]
    fit = receiver.last(signal, subtract(signal, twice, tables, receiver.grid), echo, tables, receiver.grid)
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
    used, frequency, beam = combs_of(track)
    other = beam.roll(1, -1) - beam * (beam.roll(1, -1) * beam.conj()).sum()
    comb = Combs(
        used, frequency + lines / receiver.grid.length, beam if same_beam else other / power(other).sum().sqrt()
    )
    assert disturbed(track, comb, torch.tensor([[sigmas]]), receiver.grid).item() == expected


@pytest.mark.parametrize(("rise", "searches"), [(0.0, 0), (0.5, 1)])
def test_a_weak_comb_is_searched_again_only_if_it_has_changed(decoded, rise, searches):
    receiver, signal, _, tables = decoded
    fit, searching = empty_fit(torch.randn_like(signal), tables, receiver.grid), torch.tensor([True])
    survey = find_combs(fit.residual, combs_of(fit.tracks), receiver.grid, 4, 0.0)
    search = CombSearch(tables, receiver.grid, 4, 0.0, 64, survey.noise)
    search.examine(fit, survey, searching)
    with patch.object(search, "acquire_tracks", wraps=search.acquire_tracks) as acquire:
        search.examine(fit, survey._replace(sigmas=survey.sigmas + rise), searching)
    assert acquire.call_count == searches
