"""Taps, devices and paths live in slots, so that bursts batch. Skipping the empty ones changes no result."""

import torch
from torch import Tensor


def fixed_shapes() -> bool:
    """Whether every slot must be computed: `torch.export` allows no shape or branch that depends on data."""
    if not torch.jit.is_scripting():
        return torch.compiler.is_exporting()
    return False


def slots_needed(used: Tensor, capacity: int) -> int:
    """How many of `capacity` slots to compute, if the entries `used` [B, any] come first. At least one."""
    if fixed_shapes():
        return capacity
    return min(capacity, max(int(used.sum(1).max()), 1))


def used_first(used: Tensor, capacity: int | None = None) -> Tensor:
    """The indices [B, slots] of the entries `used` [B, any] and then of the others, in as few slots as they need."""
    limit = used.shape[1] if capacity is None else min(capacity, used.shape[1])
    return (~used).long().argsort(dim=1, stable=True)[:, : slots_needed(used, limit)]


def packed(used: Tensor) -> tuple[Tensor, Tensor]:
    """The indices of the rows to compute, which include those `used` [R]; and where each row's result will be."""
    if fixed_shapes():
        every = torch.arange(used.shape[0], device=used.device)
        return every, every
    return used.nonzero()[:, 0], (used.cumsum(0) - 1).clamp(min=0)
