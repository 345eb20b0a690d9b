"""A track's start, frequency and beam, from how it matches each period of the signal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.numerics import centred, phasor, power
from unfold.sensing.paths import tuning
from unfold.sensing.paths.placement import Placement, periods_in


class Timing(NamedTuple):
    move: Tensor  # [B, S], of the start, in samples. It is whole periods
    change: Tensor  # [B, S], of the frequency, from the search alone
    slope: Tensor  # [B, S], its Newton step from there
    turn: Tensor  # [B, S], in cycles: of the track's phase, in the middle of its new symbol
    response: Tensor  # [B, S, K], in the phase of the old beam


def realigned(match: Tensor, own: Tensor, beam: Tensor, placement: Placement, grid: Grid) -> Timing:
    """From the residual's `correlate` [B, S, 2 P, K], and the same for each track's `own` part of the fit, [B, S].

    The code barely tells starts that are whole periods apart, or frequencies up to 1/Tsym apart. Both are too far for a
    Newton step, so all are tried.
    """
    bins, length, periods = grid.bins, grid.length, periods_in(grid)
    spare = (periods + 1) // tuning.STARTS_PER_SYMBOL if grid.span > bins else 0
    moves, first = centred(2 * spare + 1, own.real) * bins, placement.place.to(own.real.dtype)
    sizes = torch.full_like(first[0, 0], bins)
    sizes[::periods] = length - (periods - 1) * bins

    # The samples that each period shares with the symbol after each move, [B, S, moves, 2 P].
    ends = first[:, :, None] + (bins - moves[:, None])
    counts = (ends.clamp(max=length) - (ends - sizes).clamp(min=0.0)).clamp(min=0.0)
    shares = counts / sizes
    match = match + (own[..., None] * counts[:, :, spare] / length)[..., None] * beam[:, :, None]
    in_beam = match @ beam.conj()[..., None]

    changes = centred(tuning.REALIGN_FREQUENCIES if spare > 0 else 1, first) / (2 * length)
    tones = phasor(-(first[0, 0] - first[0, 0, 0])[:, None] * changes)
    sums = torch.view_as_complex((shares @ torch.view_as_real(in_beam * tones).flatten(3)).unflatten(3, (-1, 2)))
    best = (power(sums) / ((shares * counts).sum(3, keepdim=True) + 1e-6)).flatten(2).argmax(2)
    row, change = best // changes.shape[0], changes[best % changes.shape[0]]

    move, share = moves[row], shares.gather(2, row[..., None, None].expand(-1, -1, 1, first.shape[2]))[:, :, 0]
    time = first + ((bins - length) / 2 - move)[..., None]
    weights = share * phasor(-change[..., None] * time)
    response = (weights[:, :, None] @ match)[:, :, 0]
    total, moment = (torch.stack([weights, weights * time], dim=2) @ in_beam)[..., 0].unbind(2)
    spread = 2 * math.pi * max(length**2 - bins**2, 1.0) / 12
    limit = tuning.MAX_FREQUENCY_STEP_LINES / length if spare > 0 else 0.0
    slope = ((moment * total.conj()).imag / (spread * power(total) + 1e-30)).clamp(-limit, limit)
    response = response * (total.conj() / (power(total) + 1e-30))[..., None]
    return Timing(move.long(), change, slope, total.angle() * (float(spare > 0) / (2 * math.pi)), response)
