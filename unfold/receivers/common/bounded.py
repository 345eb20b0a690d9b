"""Learnable constants that cannot leave their range."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.errors import InputError


class Range(NamedTuple):
    """Where a constant starts, and the open interval in which it stays."""

    start: float
    low: float
    high: float


class Bounded(nn.Module):
    """Named scalars, each a sigmoid of one entry of a single parameter.

    One parameter for all means that DDP never meets an unused one, though the last layer takes no EM step.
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
        return list(self.values().unbind())

    def values(self) -> Tensor:
        return torch.addcmul(self.low, self.span, self.raw.sigmoid())

    def get(self, name: str) -> Tensor:
        return self.values()[self.names.index(name)]

    def named(self) -> dict[str, float]:
        return {name: float(value.detach()) for name, value in zip(self.names, self(), strict=True)}
