"""The windows that a listener keeps from one view to the next."""

from unittest.mock import patch

import pytest
import torch

from unfold.dsp.grid import grid_of
from unfold.link.scenario import Scenario
from unfold.listening.packets import onsets
from unfold.sensing.paths.combs import Combs

BURST = 1024


@pytest.mark.parametrize(("subtracted", "measured"), [(False, 2), (True, 3)])
def test_kept_halves_equal_fresh_ones_and_are_used_only_where_nothing_was_subtracted(subtracted, measured):
    grid = grid_of(Scenario(prefix=112, array_z=2, array_y=2), 55e3)
    recording = torch.randn(4, BURST * 7 // 2, dtype=torch.complex64)
    before, now = 0.5 + torch.rand(2, 4)
    windows, view = onsets.Windows(BURST, grid), recording[:, BURST:] / now[:, None]
    view[:, 600:700] *= not subtracted
    windows(recording[:, :-BURST] / before[:, None], 0, before)
    with patch.object(onsets, "covariance_by_offset", wraps=onsets.covariance_by_offset) as measure:
        found = windows(view, BURST, now)
    assert measure.call_count == measured
    fresh = onsets.Windows(BURST, grid)(view, BURST, now)
    assert found.firsts == fresh.firsts == [0, 512, 1024, 1536]
    assert (found.covariance - fresh.covariance).abs().max() < 1e-5 * fresh.covariance.abs().max()


def test_a_packet_that_has_just_begun_does_not_hide_an_older_one_in_its_comb():
    grid, burst = grid_of(Scenario(prefix=112, array_z=1, array_y=1), 55e3), 4096
    symbols = torch.randn(3 * burst // 128, 1, 16, dtype=torch.complex64).expand(-1, 8, -1).flatten()
    level = torch.tensor([0, 0, 0, 0.5, 0.5, 3]).repeat_interleave(burst // 2)
    view = (torch.randn(3 * burst, dtype=torch.complex64) + level * symbols)[None]
    unknown = Combs(torch.zeros(1, 1, dtype=torch.bool), torch.zeros(1, 1), torch.zeros(1, 1, 1, dtype=torch.complex64))
    found = onsets.find_candidates(onsets.Windows(burst, grid)(view, 0, torch.ones(1)), unknown, burst, grid)
    assert set(found.near[found.sigmas > 7].tolist()) == {3 * burst // 2, 2 * burst}
