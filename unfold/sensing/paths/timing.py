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
    """From the residual's `correlate` [B, S, 4 P, K], and the same for each track's `own` part of the fit, [B, S].

    The code barely tells starts that are whole periods apart, or frequencies up to 1/Tsym apart. Both are too far for a
    Newton step, so all are tried. Whole periods of the receiver's would blur the symbol's ends, and lose up to 3 dB.
    """
    bins, length, periods = grid.bins, grid.length, periods_in(grid)
    spare = (periods + 1) // tuning.STARTS_PER_SYMBOL if grid.span > bins else 0
    moves, first = centred(2 * spare + 1, own.real) * bins, placement.place.to(own.real.dtype)
    lacking = (torch.arange(first.shape[2], device=first.device) % periods == 0) * (-length % bins)
    cuts = torch.maximum(placement.cuts().repeat_interleave(periods, dim=2), lacking)
    ends, sizes = torch.cat([first + cuts, first + bins], dim=2), torch.cat([cuts - lacking, bins - cuts], dim=2)
    first = first.repeat(1, 1, 2)

    # The samples that each piece shares with the symbol after each move, [B, S, moves, 4 P].
    ends, sizes = ends[:, :, None] - moves[:, None], sizes[:, :, None]
    counts = (ends.clamp(max=length) - (ends - sizes).clamp(min=0.0)).clamp(min=0.0)
    shares = counts / sizes.clamp(min=1)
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
