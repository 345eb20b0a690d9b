"""Where in a view of recording to look for packets: which combs, and from which samples."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.combs import covariance_by_offset
from unfold.dsp.grid import Grid
from unfold.listening.packets import tuning
from unfold.numerics import power
from unfold.sensing.interface import Burst
from unfold.sensing.paths.combs import Combs, comb_map, strongest_combs


class Onsets(NamedTuple):
    """C combs of one view, strongest first."""

    combs: Combs  # a batch of one
    sigmas: Tensor  # [C]
    near: Tensor  # [C], the first sample of the window that showed it
    noise: Tensor  # a scalar


def window_starts(samples: int, burst: int) -> tuple[list[int], int]:
    """The first samples of the half windows of a view, and their size. Each two that follow are a burst's length."""
    half = max(min(burst, samples) // 2, 1)
    return [min(first, samples - half) for first in range(0, max(samples - half // 2, half + 1), half)], half


def window_covariances(halves: list[Tensor]) -> Tensor:
    """From the `covariance_by_offset` of each half window to that of each window, [window, O, K, K]."""
    stacked = torch.stack(halves)
    return (stacked[:-1] + stacked[1:]) / 2


def find_candidates(residual: Tensor, seen_by: Burst, known: Combs, burst: int, grid: Grid) -> Onsets:
    """In the residual [time, K] of a view."""
    firsts, half = window_starts(len(residual), burst)
    halves = covariance_by_offset(torch.stack([residual[first : first + half].T for first in firsts]), grid)
    firsts, windows = firsts[:-1], window_covariances(list(halves))
    seen = comb_map(windows, 2 * half, seen_by.basis, seen_by.noise, grid)
    survey = strongest_combs(seen, known, grid, tuning.COMBS_PER_WINDOW, 0.0)
    sigmas, order = survey.sigmas.flatten().sort(descending=True)
    frequency, beam = survey.combs.frequency.flatten()[order], survey.combs.beam.flatten(0, 1)[order]
    near = order.new_tensor(firsts)[order // survey.sigmas.shape[1]]

    # A packet shows in three windows. Keep the clearest. But the newest may show one that has only just begun, which
    # cannot be acquired yet, and must not hide an older one in the same comb.
    cycles = (frequency[:, None] - frequency) * grid.bins
    alike = (cycles - cycles.round()).abs() * grid.length / grid.bins < tuning.SAME_COMB_LINES
    alike &= power(beam @ beam.mH) > tuning.SAME_COMB_BEAM
    apart = (near[:, None] - near).abs()
    kept = ~(alike & (apart > 0) & (apart < burst) & (near < firsts[-1])).tril(-1).any(1)
    combs = Combs(kept[None, kept], frequency[None, kept], beam[None, kept])
    return Onsets(combs, sigmas[kept], near[kept], seen.noise.median())


def likely_starts(periods: Tensor, allowed: Tensor, symbols: int, count: int | None) -> Tensor:
    """The `count` starts [C, count] after which a burst's length of each comb holds the most energy; or all, for None.

    `periods` [C, R, time, M] were combined from R starts within a symbol. The result indexes those
    starts in every symbol, of which some are `allowed` [C, time * R].
    """
    level = power(periods).sum(3).mT
    present = level > 0
    quiet = torch.where(present, level, torch.nan).flatten(1).nanquantile(tuning.QUIET_QUANTILE, dim=1).nan_to_num()

    def over_a_burst(values: Tensor) -> Tensor:
        total = pad(values, [0, 0, 1, symbols - 1]).cumsum(1)
        return (total[:, symbols:] - total[:, :-symbols]).flatten(1)

    excess = (
        over_a_burst(level - tuning.QUIET_TO_MEAN * quiet[:, None, None] * present)
        / over_a_burst(present.float()).clamp(min=1).sqrt()
    )
    most = max(int(allowed.sum(1).max()), 1)
    return excess.masked_fill(~allowed, -torch.inf).topk(most if count is None else min(count, most)).indices
