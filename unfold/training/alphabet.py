"""An alphabet whose levels are trained with the receiver."""

import torch
from torch import Tensor, nn

from unfold.link.scenario import Scenario

START_NOISE = 0.05  # a real alphabet is a saddle: by symmetry, its imaginary parts have no mean gradient


class LearnedAlphabet(nn.Module):
    """Complex levels as real pairs, which start near the scenario's."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        pairs = torch.view_as_real(torch.tensor(scenario.levels, dtype=torch.complex64))
        self.pairs = nn.Parameter(pairs + START_NOISE * torch.randn_like(pairs))

    def forward(self) -> Tensor:
        """The levels [|A|, 2] at unit mean power."""
        return self.pairs * self.pairs.square().sum(1).mean().rsqrt()

    def stored(self) -> tuple[tuple[float, float], ...]:
        """The levels as a scenario holds them."""
        return tuple((real, imaginary) for real, imaginary in self().tolist())
