"""Between each path's periods and the samples of all paths together. No path is ever held at the full rate.

The samples are laid out as [B, M, T, P * K]: sample l of period p of OFDM symbol t, in beam k. A first period that is
not whole begins with zeros. A path's symbol straddles two of the receiver's, so it has two columns in each product.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.numerics import phasor


def periods_in(grid: Grid) -> int:
    return -(-grid.length // grid.bins)


def by_period(signal: Tensor, grid: Grid) -> Tensor:
    """From [B, time, K] to the layout."""
    symbols = signal.unflatten(1, (-1, grid.length))
    if grid.length % grid.bins > 0:
        symbols = pad(symbols, [0, 0, -grid.length % grid.bins, 0])
    return symbols.unflatten(2, (-1, grid.bins)).permute(0, 3, 1, 2, 4).contiguous().flatten(3)


def in_time(samples: Tensor, grid: Grid) -> Tensor:
    """From the layout to [B, time, K]."""
    symbols = samples.unflatten(3, (periods_in(grid), -1)).permute(0, 2, 3, 1, 4).flatten(2, 3)
    return symbols[:, :, -grid.length :].flatten(1, 2)


class Placement:
    """Where S paths of `symbols` symbols lie among `rows` of the receiver's symbols, with their Doppler ramps.

    A path's periods [B, S, T, M] are those that the receiver sees: entry l is at the samples l of the layout.
    """

    def __init__(self, start: Tensor, frequency: Tensor, beam: Tensor, symbols: int, rows: int, grid: Grid) -> None:
        bins, length, periods = grid.bins, grid.length, periods_in(grid)
        index, halves = torch.arange(bins, device=start.device), 2 if length > bins else 1
        half, spare = torch.arange(halves, device=start.device)[:, None], periods * bins - length
        self.grid, self.symbols, self.halves, self.within = grid, symbols, halves, start % length

        # The path's symbol in each row and half, or `symbols` where it has none.
        symbol = (torch.arange(rows, device=start.device) - half).flatten() - (start // length)[..., None]
        self.symbol = torch.where((symbol < 0) | (symbol > symbols), symbols, symbol)

        # Each period's first sample, counted from the start of the path's symbol, [B, S, 2 P].
        offsets = torch.arange(-spare, length, bins, device=start.device)
        self.place = (offsets + half * length).flatten() - self.within[..., None]
        self.coarse = phasor(frequency[..., None] * (self.place - (length - 1) / 2)) * math.sqrt(bins / length)
        self.fine = phasor(frequency[..., None] * index)

        sample = self.place[:, None] + index[:, None, None]
        inside = (sample >= 0) & (sample < length)
        if spare > 0:
            inside = inside & (offsets.repeat(halves) + index[:, None, None] >= 0)
        ramps = torch.where(inside, self.coarse[:, None] * self.fine.mT[..., None], 0.0)
        self.ramps = ramps.view(start.shape[0], bins, -1, periods)  # [B, M, 2 S, P]
        self.steering = _in_beams(ramps, beam, halves)
        self.matched = self.steering
        if grid.span == bins and length > bins:  # under a wrong frequency, so short a prefix would spoil the period
            self.matched = _in_beams(ramps * ((sample >= length - bins) * (length / bins)), beam, halves)

    def radiate(self, periods: Tensor) -> Tensor:
        """The samples of paths with these periods, each in its beam."""
        return self.in_rows(periods[:, :, None]).mT @ self.steering

    def combine(self, samples: Tensor) -> Tensor:
        """Prefix combining in each path's beam. It is the adjoint of `radiate`, if the prefix has a whole period."""
        return self.from_rows((samples @ self.matched.mH).mT, 1)[:, :, 0]

    def radiate_each(self, periods: Tensor) -> Tensor:
        """As `radiate`, for periods [B, S, K, T, M] that differ between the beams. The result is [B, M, P, T, K]."""
        return (self.ramps.mT @ self.in_rows(periods)).unflatten(3, (-1, periods.shape[2]))

    def combine_each(self, samples: Tensor) -> Tensor:
        """The adjoint of `radiate_each`."""
        return self.from_rows(self.ramps.conj() @ samples.flatten(3), samples.shape[4])

    def cuts(self) -> Tensor:
        """The sample of a period at which the path's own periods begin, [B, S, 2], in each half."""
        return -self.place[..., :: periods_in(self.grid)] % self.grid.bins

    def correlate(self, periods: Tensor, samples: Tensor) -> Tensor:
        """Match each path with each period before its cut and then after it, [B, S, 4 P, K], also beyond its symbol."""
        rows = self.in_rows(periods[:, :, None]).unflatten(2, (-1, self.halves)).permute(0, 2, 3, 1, 4)
        before = torch.arange(self.grid.bins, device=rows.device) < self.cuts()[..., None]
        fine = torch.stack([before, ~before], dim=2) * self.fine[:, :, None, None]
        rows = (rows[:, :, None] * fine[..., None]).conj().resolve_conj().flatten(4).flatten(1, 3)
        coarse = self.coarse.conj().repeat(1, 1, 2)
        return (rows @ samples.flatten(1, 2)).view(list(coarse.shape) + [-1]) * coarse[..., None]

    def waveforms(self, periods: Tensor) -> Tensor:
        """Each path alone and before the array, [B, S, time]."""
        rows = self.in_rows(periods[:, :, None]).unflatten(2, (-1, self.halves))
        samples = (rows.mT @ self.ramps.unflatten(2, (-1, self.halves))).transpose(1, 2)
        return in_time(samples.flatten(0, 1), self.grid).view(periods.shape[0], periods.shape[1], -1)

    def in_rows(self, periods: Tensor) -> Tensor:
        """From [B, S, K, T, M] to [B, M, 2 S, rows * K]."""
        batch, slots, beams, _, bins = periods.shape
        if self.halves == 1:
            return periods.permute(0, 4, 1, 3, 2).reshape(batch, bins, slots, -1)
        index = self.symbol[:, None, :, :, None].expand(-1, bins, -1, -1, beams)
        rows = pad(periods, [0, 0, 0, 1]).permute(0, 4, 1, 3, 2).gather(3, index)
        return self.rolled(rows.reshape(batch, bins, 2 * slots, -1), -1)

    def from_rows(self, rows: Tensor, beams: int) -> Tensor:
        """The adjoint of `in_rows`."""
        batch, bins, slots = rows.shape[0], rows.shape[1], rows.shape[2] // self.halves
        rows = self.rolled(rows, 1).reshape(batch, bins, slots, -1, beams)
        if self.halves == 2:
            index = self.symbol[:, None, :, :, None].expand_as(rows)
            rows = rows.new_zeros(batch, bins, slots, self.symbols + 1, beams).scatter_add(3, index, rows)[:, :, :, :-1]
        return rows.permute(0, 2, 4, 3, 1).contiguous()

    def rolled(self, rows: Tensor, direction: int) -> Tensor:
        """Unless a symbol is whole periods, the receiver's next one cuts a path's period at another sample."""
        if self.grid.length % self.grid.bins == 0:
            return rows
        first, second = rows.unflatten(2, (-1, 2)).unbind(3)
        return torch.stack([first, second.roll(direction * self.grid.length, 1)], dim=3).flatten(2, 3)


def _in_beams(ramps: Tensor, beam: Tensor, halves: int) -> Tensor:
    """From [B, M, S, 2 P] and [B, S, K] to [B, M, 2 S, P K]."""
    return (ramps[..., None] * beam[:, None, :, None]).view(ramps.shape[0], ramps.shape[1], halves * beam.shape[1], -1)
