"""A track's amplitudes by least squares, under each Doppler shift that its combined periods cannot tell apart."""

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.numerics import centred, phasor, power, take
from unfold.sensing.paths import tuning
from unfold.sensing.paths.combining import derotate


def least_squares(seen: Tensor, codes: Tensor, share: Tensor) -> Tensor:
    """The amplitudes [..., M] in derotated periods [..., T, M], of which each symbol has a `share`."""
    return (seen * codes.conj()).sum(-2) / ((share * power(codes)).sum(-2) + 1e-6)


def shifts(frequency: Tensor, doppler: Tensor, grid: Grid) -> Tensor:
    """The K changes of frequency [B, D, K] that prefix combining cannot see."""
    whole = centred(2 * grid.reach + 1, frequency)
    if grid.span > grid.bins:
        return (whole - (frequency.detach()[..., None] * grid.bins).round()) / grid.bins
    # One period does not show its frequency offset, so take that from the rotation between symbols.
    return (whole + (doppler - doppler.round())[..., None]) / grid.length - frequency[..., None]


def solve(
    combined: Tensor, change: Tensor, codes: Tensor, rotation: Tensor, share: Tensor, grid: Grid
) -> tuple[Tensor, Tensor, Tensor]:
    """The changes of frequency with the best fitting first, the amplitudes under each, and their variance."""
    place = (torch.arange(grid.bins, device=change.device) - grid.guard) % grid.bins + grid.guard - (grid.span - 1) / 2
    seen = derotate(combined[:, :, None] * phasor(-change[..., None] * place)[:, :, :, None], rotation[:, :, None])
    amplitudes = least_squares(seen, codes[:, :, None], share[:, :, None])
    weight = (share * power(codes)).sum(2) + 1e-6
    order = (power(amplitudes.detach()) * weight[:, :, None]).sum(-1).argsort(dim=2, descending=True, stable=True)
    amplitudes = amplitudes.gather(2, order[..., None].expand_as(amplitudes))
    seen = take(seen.flatten(0, 1), order[..., :1].flatten(0, 1)).view_as(combined)
    left = (
        power(seen - share * codes * amplitudes[:, :, :1]).sum(2) + tuning.VARIANCE_FLOOR * power(seen).sum(2) + 1e-12
    )
    return change.gather(2, order), amplitudes, pooled(left, (share.sum(2) - 1).clamp(min=1.0)) / weight


def pooled(left: Tensor, count: Tensor) -> Tensor:
    """The noise at each l from `count` values: the mean over l, unless they differ by more than chance."""
    mean = left.mean(2, keepdim=True)
    trust = (1 - tuning.POOLING_MARGIN / (count * (left / mean - 1).square().mean(2, keepdim=True) + 1e-6)).clamp(
        min=0.0
    )
    return torch.lerp(mean, left, trust) / count
