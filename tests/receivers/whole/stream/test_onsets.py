"""The windows that a listener keeps from one view to the next."""

from unittest.mock import patch

import pytest
import torch

from unfold.api import load_model
from unfold.receivers.whole.stream import onsets

BURST = 1024


@pytest.mark.parametrize(
    ("untouched", "measured"), [((True, True), 2), ((True, False), 4), ((False, True), 4), ((False, False), 4)]
)
def test_kept_windows_equal_fresh_ones_and_are_used_only_where_nothing_was_subtracted(untouched, measured):
    grid, generator = load_model("whole", prefix=112, array_z=2, array_y=2).grid, torch.Generator().manual_seed(0)
    recording = torch.randn(4, BURST * 7 // 2, dtype=torch.complex64, generator=generator)
    before, now = 0.5 + torch.rand(2, 4, generator=generator)
    windows, view = onsets.Windows(BURST, grid), recording[:, BURST:] / now[:, None]
    windows(recording[:, :-BURST] / before[:, None], 0, before, untouched[0])
    with patch.object(onsets, "covariance_by_offset", wraps=onsets.covariance_by_offset) as measure:
        found = windows(view, BURST, now, untouched[1])
    assert measure.call_count == measured
    fresh = onsets.Windows(BURST, grid)(view, BURST, now, False)
    assert found.firsts == fresh.firsts
    assert (found.covariance - fresh.covariance).abs().max() < 1e-5 * fresh.covariance.abs().max()
