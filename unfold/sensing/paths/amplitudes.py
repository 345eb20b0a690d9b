"""A track's amplitudes by least squares, also under each Doppler shift that its periods cannot tell from its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.numerics import centred, phasor, power
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.tracks import Tracks, best_frequency


class Measurement(NamedTuple):
    """Of each track alone, on the residual plus its own signal."""

    amplitudes: Tensor  # [B, S, M]
    variance: Tensor  # [B, S, M]
    left: Tensor  # [B, S, T, M], what those amplitudes leave of its despread periods
    share: Tensor  # [B, S, T], of each symbol that lies within the signal
    weight: Tensor  # [B, S, T, M], the chips' power times that share
    norm: Tensor  # [B, S, M], its sum over the symbols


def measured(seen: Tensor, chips: Tensor, share: Tensor, held: Tensor) -> Measurement:
    """From the despread residual [B, S, T, M] that the amplitudes `held` [B, S, M] have left."""
    weight = power(chips) * share[..., None]
    norm = weight.sum(2) + 1e-9
    change = (seen * chips.conj()).sum(2) / norm
    left, amplitudes = seen - chips * (share[..., None] * change[:, :, None]), held + change
    error = power(left).sum(2) + tuning.VARIANCE_FLOOR * power(amplitudes) * norm + 1e-15
    variance = pooled(error, (share.sum(2, keepdim=True) - 1).clamp(min=1.0)) / norm
    return Measurement(amplitudes, variance, left, share, weight, norm)


def pooled(left: Tensor, count: Tensor) -> Tensor:
    """The noise at each l from `count` values: the mean over l, unless they differ by more than chance."""
    mean = left.mean(2, keepdim=True)
    scatter = count * (left / mean - 1).square().mean(2, keepdim=True) + 1e-6
    return torch.lerp(mean, left, (1 - tuning.POOLING_MARGIN / scatter).clamp(min=0.0)) / count


def shifts(tracks: Tracks, grid: Grid, symbol_samples: int, positive: bool) -> Tensor:
    """The J changes of frequency [B, S, J] that prefix combining cannot see. They span the Doppler's range."""
    frequency = best_frequency(tracks).detach()[..., None]
    whole = centred(grid.shifts, frequency)
    if grid.span > grid.bins:
        middle = (grid.shifts - 1) / 2
        return (whole + middle - (frequency * grid.bins + middle).round()) / grid.bins
    # One period does not show its frequency offset, so take that from the rotation between symbols.
    doppler, cycles = tracks.phase[..., phase_model.DOPPLER, None].detach(), frequency * symbol_samples
    around = cycles if positive and grid.length == grid.bins else torch.zeros_like(cycles)
    return ((whole[0] + around - doppler).round() + whole - whole[0] + doppler - cycles) / symbol_samples


def under_shifts(
    found: Measurement, chips: Tensor, tracks: Tracks, change: Tensor, grid: Grid, later: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The amplitudes [B, S, J, M] if each frequency were higher by `change` [B, S, J]; and how that turns each one.

    A fractional delay spreads a symbol over the period, and the band's edge then shows the shift a little.
    With E delays that are `later`, the amplitudes are [B, S, E * J, M].
    """
    delay = tracks.phase[..., phase_model.DELAY].detach()
    own = found.left + chips * (found.share[..., None] * found.amplitudes[:, :, None])
    spread = _spreading(delay[..., None], grid)
    matched = spread if later is None else _spreading(delay[..., None] + later, grid)
    index = torch.arange(grid.bins, dtype=delay.dtype, device=delay.device)
    turns = phasor(-change[..., None] * (index + (grid.length + 1) / 2 - grid.bins))
    by_sample = (chips.mH @ own @ spread[:, :, 0] / found.norm[..., None])[:, :, None] * matched.conj()
    amplitudes = (turns @ by_sample.flatten(2, 3).mT).unflatten(3, (-1, grid.bins)).transpose(2, 3).flatten(2, 3)
    return amplitudes, (turns @ power(spread[:, :, 0]).to(turns.dtype).mT).sgn()


def _spreading(delay: Tensor, grid: Grid) -> Tensor:
    """How much of each symbol lies on each sample of the period, [B, S, E, M, M]."""
    index = torch.arange(grid.bins, device=delay.device)
    kernel = torch.fft.ifft(phasor(-delay[..., None] * index / grid.bins))
    return torch.cat([kernel[..., 1:], kernel], dim=3).unfold(3, grid.bins, 1).flip(3)  # circulant, with no indexing
