"""A small network that sets a few numbers for each tap."""

import torch
from torch import Tensor, nn

HIDDEN = 16


class Gates(nn.Module):
    """From positive features to gates in (0, 1). Untrained, each gate is its entry of `starts`, whatever it sees."""

    def __init__(self, features: int, starts: list[float]) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(features, HIDDEN), nn.Linear(HIDDEN, len(starts))
        with torch.no_grad():
            self.last.weight.zero_()
            self.last.bias.copy_(torch.tensor(starts).logit(1e-6))

    def forward(self, features: list[Tensor]) -> list[Tensor]:
        """Each feature and each gate is [B, S]. The features span decades, so it takes their logarithms."""
        inputs = 0.5 * torch.stack(features, dim=-1).detach().clamp(min=0.0).log1p() - 1
        return list(self.last(self.first(inputs).tanh()).sigmoid().unbind(-1))
