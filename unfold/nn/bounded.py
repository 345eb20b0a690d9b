"""Learnable constants that cannot leave their range."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.errors import InputError


class Range(NamedTuple):
    """The initial value and the limits of one constant in `Bounded`.

    Attributes:
        start: The value before training.
        low: The lower limit.
        high: The upper limit.
    """

    start: float
    low: float
    high: float


class Bounded(nn.Module):
    """Trainable scalar constants that always stay between their limits.

    Each constant is a scaled sigmoid of one entry of a single parameter. With a single parameter, distributed training
    (DDP) still works when a layer does not use some of its constants.

    Args:
        ranges: The `Range` of each constant, by name.
        starts: Initial values that replace those in `ranges`, by name.
    """

    low: Tensor
    span: Tensor

    def __init__(self, ranges: Mapping[str, Range], starts: Mapping[str, float] | None = None) -> None:
        super().__init__()
        self.names = list(ranges)
        ranges = dict(ranges)
        for name, value in (starts or {}).items():
            if name not in ranges:
                raise InputError(f"unknown constant {name!r}; the constants are {', '.join(ranges)}")
            if not ranges[name].low <= value <= ranges[name].high:
                raise InputError(f"{name} must be between {ranges[name].low} and {ranges[name].high}, found {value}")
            ranges[name] = ranges[name]._replace(start=value)
        start, low, high = torch.tensor(list(ranges.values()), dtype=torch.get_default_dtype()).T
        self.register_buffer("low", low.clone())
        self.register_buffer("span", high - low)
        self.raw = nn.Parameter(torch.logit((start - low) / (high - low), eps=1e-7))

    def forward(self) -> list[Tensor]:
        """Return the constants as a list of scalar tensors, in the order of `ranges`."""
        return list(self.values().unbind())

    def values(self) -> Tensor:
        """Return the constants as one vector, in the order of `ranges`."""
        return torch.addcmul(self.low, self.span, self.raw.sigmoid())

    def get(self, name: str) -> Tensor:
        """Return the constant called `name`, as a scalar tensor."""
        return self.values()[self.names.index(name)]

    def named(self) -> dict[str, float]:
        """Return the constants by name, as floats without gradients."""
        return {name: float(value.detach()) for name, value in zip(self.names, self(), strict=True)}
