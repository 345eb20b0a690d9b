"""Between a track's samples and its combined periods, in both directions.

Each Doppler rotates the periods differently, so each track is combined alone.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.combining import sum_periods, window_sums
from unfold.dsp.grid import Grid
from unfold.dsp.slots import fixed_shapes
from unfold.numerics import centred, phasor, power, rows_of
from unfold.sensing.paths import tuning
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, best_amplitudes, best_frequency


def phase_rotation(phase: Tensor, tables: CodeTables, grid: Grid) -> Tensor:
    """The phasor [B, D, T, M] that the phase model, and the prefix, put on each subcarrier of each symbol."""
    prefix = torch.arange(grid.bins, device=phase.device) * grid.length % grid.bins
    cycles = (phase @ tables.modes.flatten(1)).unflatten(2, (-1, grid.bins))
    return phasor(cycles - prefix.to(phase.dtype) / grid.bins)


def faded(device: Tensor, fading: Tensor, tables: CodeTables) -> Tensor:
    """Each track's code [B, D, T, M] under its slow change of amplitude. Paths too close to tell apart cause that."""
    return rows_of(tables.codes, device.clamp(min=0)) * (fading @ tables.trends[..., 0]).exp()[..., None]


def modulated(codes: Tensor, amplitudes: Tensor, rotation: Tensor) -> Tensor:
    """One period [..., T, M] of each symbol, before the frequency offset."""
    return torch.fft.ifft(torch.fft.fft(codes * amplitudes.unsqueeze(-2)) * rotation)


def derotate(combined: Tensor, rotation: Tensor) -> Tensor:
    """Combined periods [..., T, M] without their delay and Doppler: the code times the amplitudes, and noise."""
    return torch.fft.ifft(torch.fft.fft(combined) * rotation.conj())


def render(tracks: Tracks, tables: CodeTables, grid: Grid, count: int) -> Tensor:
    """Each track's waveform on `count` samples, [B, D, count], before the array."""
    codes = faded(tracks.device, tracks.fading, tables)
    combined = modulated(codes, best_amplitudes(tracks), phase_rotation(tracks.phase, tables, grid))
    return repeated(combined, tracks, grid, count)


def repeated(combined: Tensor, tracks: Tracks, grid: Grid, count: int) -> Tensor:
    """One period [B, D, T, M] of each symbol as a waveform on `count` samples, at each track's start and frequency."""
    periods = -(-grid.length // grid.bins)
    place = torch.arange(periods * grid.bins, device=combined.device) - (grid.span - 1) / 2
    ramp = phasor(best_frequency(tracks)[..., None] * place).unflatten(2, (periods, grid.bins))
    waveform = (combined[:, :, :, None] * ramp[:, :, None]).flatten(3)[..., : grid.length].flatten(2)
    return window(waveform, -tracks.start, count)


def window(streams: Tensor, first: Tensor, count: int) -> Tensor:
    """`count` samples of streams [B, D, time] from `first` [B, D], with zeros beyond their ends."""
    length = streams.shape[2]
    if fixed_shapes():
        index = first[..., None] + torch.arange(1, count + 1, device=first.device)
        return pad(streams, [1, 1]).gather(2, index.clamp(0, length + 1))
    # Cutting each row is many times faster than a gather.
    firsts: list[int] = first.clamp(-count, length).flatten().tolist()
    zeros = streams.new_zeros(count)
    pieces: list[Tensor] = []
    for row, at in zip(streams.flatten(0, 1).unbind(), firsts):  # noqa: B905
        pieces += [zeros[: max(-at, 0)], row[max(at, 0) : at + count], zeros[: max(at + count - length, 0)]]
    return torch.cat(pieces).view(first.shape[0], first.shape[1], count)


def periods_of(streams: Tensor, start: Tensor, symbols: int, spare: int, grid: Grid) -> Tensor:
    """The periods of every symbol, with `spare` more on either side: [B, D, periods, T * M]."""
    width = grid.span + 2 * spare * grid.bins
    stretch = window(streams, start + (grid.guard - spare * grid.bins), (symbols - 1) * grid.length + width)
    return stretch.unfold(2, width, grid.length).unflatten(3, (-1, grid.bins)).transpose(2, 3).flatten(3)


def combine_periods(periods: Tensor, move: Tensor, frequency: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The mean period of each symbol without its frequency offset, [B, D, T, M]; and the same weighted by time.

    The symbol is taken to lie `move` [B, D] periods after the middle of those given.
    """
    time = (centred(periods.shape[2], frequency) - move[..., None, None]) * grid.bins
    inside = (time.abs() < grid.span / 2).to(time.dtype) * (grid.bins / grid.span)
    weights = torch.cat([inside, inside * time], dim=2)
    sums = sum_periods(periods, frequency[..., None], time, weights).unflatten(3, (-1, grid.bins))
    within = phasor(-frequency[..., None, None, None] * (centred(grid.bins, frequency) + grid.guard))
    mean, weighted = (sums * within).roll(grid.guard, -1).unbind(2)
    return mean, weighted


def samples_inside(start: Tensor, symbols: int, count: int, grid: Grid) -> Tensor:
    """The samples of each symbol [B, D, T, 1] that lie within `count`. A delay pushes some of the last ones out."""
    first = start[..., None, None] + torch.arange(symbols, device=start.device)[:, None] * grid.length + grid.guard
    return (first + grid.span).clamp(0, count) - first.clamp(0, count)


def realign(periods: Tensor, frequency: Tensor, codes: Tensor, rotation: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The move in whole periods, and the frequency up to 1/Tsym away, that best match each track's own signal.

    The code's correlation barely tells these apart, and they are too far for a Newton step.
    """
    combined, whole = combine_periods(periods, torch.zeros_like(frequency), frequency, grid)[0], grid.span // grid.bins
    template = modulated(codes, (derotate(combined, rotation) * codes.conj()).sum(2), rotation)
    template = template.roll(-grid.guard, -1) * phasor(frequency[..., None, None] * centred(grid.bins, frequency))
    match = template.conj().resolve_conj().flatten(2)[:, :, None] @ periods.mT
    frequencies = frequency[..., None] + centred(tuning.REALIGN_FREQUENCIES, frequency) / (2 * grid.length)
    time = centred(periods.shape[2], frequency) * grid.bins
    sums = window_sums((match * phasor(-frequencies[..., None] * time))[..., None], whole)
    best = power(sums).flatten(2).argmax(2)
    moves = periods.shape[2] - whole + 1
    return best % moves - moves // 2, frequencies.gather(2, (best // moves)[..., None])[..., 0]
