"""Where in a view of recording to look for packets: which combs, and from which samples."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.combining import symbols_at
from unfold.dsp.combs import covariance_by_offset
from unfold.dsp.grid import Grid
from unfold.listening.packets import tuning
from unfold.numerics import power
from unfold.sensing.paths.combs import Combs, strongest_combs
from unfold.sensing.paths.tuning import STARTS_PER_SYMBOL


class Onsets(NamedTuple):
    """C combs of one view, strongest first."""

    combs: Combs  # a batch of one
    sigmas: Tensor  # [C]
    near: Tensor  # [C], the first sample of the window that showed it
    noise: Tensor  # a scalar


class Covariances(NamedTuple):
    """Of windows of one burst, half a burst apart."""

    firsts: list[int]
    size: int
    covariance: Tensor  # [window, O, Na, Na], from `covariance_by_offset`


class Measured(NamedTuple):
    """Half a window."""

    covariance: Tensor  # [O, Na, Na]
    energy: Tensor  # [Na]
    scale: Tensor  # [Na], by which the recording had been divided


class Windows:
    """Measures a view's windows by their halves. A half whose energy has hardly changed is not measured again."""

    def __init__(self, burst: int, grid: Grid) -> None:
        self.burst, self.grid = burst, grid
        self.kept: dict[tuple[int, int], Measured] = {}  # by first sample and size

    def __call__(self, residual: Tensor, origin: int, scale: Tensor) -> Covariances:
        """The residual [Na, time] begins at sample `origin`, and is of the recording over `scale` [Na]."""
        half, kept = max(min(self.burst, residual.shape[1]) // 2, 1), {}
        last = max(residual.shape[1] - 2 * half, 0)
        firsts = sorted({*range(0, last, half), last})
        places = sorted({*firsts, *(first + half for first in firsts)})
        for place in places:
            part = residual[:, place : place + half]
            energy = torch.view_as_real(part).flatten(1).norm(dim=1).square()
            before = self.kept.get((origin + place, half))
            if before is None or not _is_unchanged(before, energy, scale, half):
                before = Measured(covariance_by_offset(part[None], self.grid)[0], energy, scale)
            kept[origin + place, half] = before
        self.kept = kept
        ratios = torch.stack([one.scale for one in kept.values()]) / scale
        halves = (
            torch.stack([one.covariance for one in kept.values()]) * (ratios[..., None] * ratios[:, None] / 2)[:, None]
        )
        earlier, later = ([places.index(first + step) for first in firsts] for step in (0, half))
        return Covariances(firsts, 2 * half, halves[earlier] + halves[later])


def _is_unchanged(before: Measured, energy: Tensor, scale: Tensor, size: int) -> bool:
    change = (before.energy * (before.scale / scale).square() - energy).sum().abs()
    return bool(change <= tuning.UNCHANGED_ENERGY * energy.mean() / size)


def find_candidates(windows: Covariances, known: Combs, burst: int, grid: Grid) -> Onsets:
    firsts, size, covariance = windows
    known = Combs(*(part.expand(len(firsts), *part.shape[1:]) for part in known))
    survey = strongest_combs(covariance, size, known, grid, tuning.COMBS_PER_WINDOW, 0.0)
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
    return Onsets(combs, sigmas[kept], near[kept], survey.noise.median())


def likely_starts(sums: Tensor, near: Tensor, span: range, symbols: int, grid: Grid, count: int | None) -> Tensor:
    """The `count` starts [C, count] in `span`, a third of a symbol apart, after which a burst's length of each comb
    holds the most energy; or all of them, for None.

    `sums` [C, time] are the running sums of a view with zeros on both sides.
    """
    places = torch.arange(
        (sums.shape[1] - grid.span - grid.bins) // grid.length * STARTS_PER_SYMBOL, device=sums.device
    )
    places = places * grid.length // STARTS_PER_SYMBOL
    level = power(symbols_at(sums, places.expand(len(sums), -1), grid)).sum(2).unflatten(1, (-1, STARTS_PER_SYMBOL))
    present = level > 0
    quiet = torch.where(present, level, torch.nan).flatten(1).nanquantile(tuning.QUIET_QUANTILE, dim=1).nan_to_num()

    def over_a_burst(values: Tensor) -> Tensor:
        total = pad(values, [0, 0, 1, symbols - 1]).cumsum(1)
        return (total[:, symbols:] - total[:, :-symbols]).flatten(1)

    excess = (
        over_a_burst(level - tuning.QUIET_TO_MEAN * quiet[:, None, None] * present)
        / over_a_burst(present.float()).clamp(min=1).sqrt()
    )
    allowed = (places >= span.start) & (places < span.stop)
    allowed = allowed & ((places - near[:, None]).abs() < tuning.START_REACH_BURSTS * symbols * grid.length)
    most = max(int(allowed.sum(1).max()), 1)
    best = excess.masked_fill(~allowed, -torch.inf).topk(most if count is None else min(count, most)).indices
    return places[best].clamp(span.start, span.stop - 1)
