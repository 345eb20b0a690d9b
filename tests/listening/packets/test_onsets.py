"""Where a view is searched."""

from types import SimpleNamespace

import torch

from unfold.dsp.grid import grid_of
from unfold.link.scenario import Scenario
from unfold.listening.packets import onsets
from unfold.sensing.paths.combs import Combs


def test_a_packet_that_has_just_begun_does_not_hide_an_older_one_in_its_comb():
    grid, burst = grid_of(Scenario(prefix=112, array_z=1, array_y=1), 55e3), 4096
    symbols = torch.randn(3 * burst // 128, 1, 16, dtype=torch.complex64).expand(-1, 8, -1).flatten()
    level = torch.tensor([0, 0, 0, 0.5, 0.5, 3]).repeat_interleave(burst // 2)
    view = (torch.randn(3 * burst, dtype=torch.complex64) + level * symbols)[None]
    unknown = Combs(torch.zeros(1, 1, dtype=torch.bool), torch.zeros(1, 1), torch.zeros(1, 1, 1, dtype=torch.complex64))
    found = onsets.find_candidates(view.T, SimpleNamespace(basis=None, noise=None), unknown, burst, grid)
    assert set(found.near[found.sigmas > 7].tolist()) == {3 * burst // 2, 2 * burst}
