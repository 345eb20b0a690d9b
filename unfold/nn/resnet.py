"""The complex ResNet of the paper's Table II, at any widths."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from unfold.nn.complex_layers import ComplexBatchNorm, ComplexConv


def conv_norm(inputs: int, outputs: int, size: int) -> nn.Module:
    return nn.Sequential(OrderedDict(conv=ComplexConv(inputs, outputs, size), norm=ComplexBatchNorm(outputs)))


class ResidualBlock(nn.Module):
    """Two 3 x 3 convolutions around a shortcut, which is a 1 x 1 convolution where the width changes."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = conv_norm(inputs, outputs, 3), conv_norm(outputs, outputs, 3)
        self.shortcut = nn.Identity() if inputs == outputs else conv_norm(inputs, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.second(self.first(x).relu()) + self.shortcut(x)).relu()


class ComplexResNet(nn.Module):
    """A convolution, a residual block for each width, and average pooling over Doppler and angle."""

    def __init__(self, inputs: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.stem = conv_norm(inputs, widths[0], 3)
        self.blocks = nn.Sequential(*(ResidualBlock(*pair) for pair in pairwise([widths[0], *widths])))
        self.features = 2 * widths[-1]

    def forward(self, maps: Tensor) -> Tensor:
        """From complex maps [R, N, Na, C] to real embeddings [R, features]."""
        return self.unpooled(maps).mean((2, 3))

    def unpooled(self, maps: Tensor) -> Tensor:
        """From complex maps [R, height, width, C] to real ones [R, features, height, width]."""
        x = torch.view_as_real(maps).flatten(3).permute(0, 3, 1, 2)
        return self.blocks(self.stem(x).relu())
