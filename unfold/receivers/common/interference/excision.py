"""Excision in time and frequency, of groups of channels that share their weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.receivers.common.interference import tuning
from unfold.receivers.common.interference.blanking import (
    find_bursts,
    find_impulses,
    floor_of,
    has_peaks,
    sample_weights,
    samples_of,
)
from unfold.receivers.common.interference.frames import Numerology, from_frames, pooled_power, to_frames
from unfold.receivers.common.interference.levels import (
    Levels,
    long_ratios,
    measure,
    short_level,
    short_ratios,
    smoothed,
    weights_for,
)
from unfold.receivers.common.interference.narrowband import cell_weights, has_narrowband, with_loud_bands
from unfold.receivers.common.slots import fixed_shapes


class Excised(NamedTuple):
    signal: Tensor  # [R, G, time]
    narrowband: Tensor  # [R]: the share of a packet's amplitude that each kind of weight takes
    impulses: Tensor
    bursts: Tensor


def is_disturbed(signal: Tensor, spectrogram: Tensor, numerology: Numerology) -> Tensor:
    """[R]: whether any gate opens for a signal [R, G, time], with that pooled spectrogram of long frames."""
    cells, power = smoothed(spectrogram), pooled_power(signal)
    short = smoothed(pooled_power(to_frames(signal, tuning.SHORT_PERIODS * numerology.bins)))
    # Allowing for packets takes many medians. Noise and weak packets stay within the gates without that allowance.
    floor, frames = cells.mean(1).median(1).values + 1e-30, cells.mean(2)
    swept = short.amax((1, 2)) > tuning.CELL_GATE * short[:, ::7, ::5].flatten(1).median(1).values
    narrow = swept | has_narrowband(cells / floor[:, None, None])
    wide = frames.amax(1) > tuning.BURST_GATE * frames.kthvalue(frames.shape[1] // 4 + 1).values
    sharp = has_peaks(power, numerology)
    if _any(narrow | wide):
        levels = measure(cells, numerology)
        narrow = narrow & (
            has_narrowband(long_ratios(levels, levels.base))
            | has_narrowband(short_ratios(short, short_level(short), levels))
        )
        wide = wide & find_bursts(levels, floor_of(levels), tuning.BURST_GATE, numerology).any(1)
    if _any(sharp):
        sharp = sharp & find_impulses(power, numerology)[0]
    return narrow | wide | sharp


def excise(signal: Tensor, chosen: Tensor, numerology: Numerology) -> Excised:
    """Weight down what is loud in the rows `chosen` [R] of a signal [R, G, time].

    Narrow signals go first, since a gap in one would spread over the band. Then go impulses, then bursts, and last
    whatever still stands above the floor.
    """
    count, size = signal.shape[2], tuning.LONG_PERIODS * numerology.bins
    frames, levels = _analysed(signal, numerology)

    short = to_frames(signal, tuning.SHORT_PERIODS * numerology.bins)
    cells = smoothed(pooled_power(short))
    sparser = _geometric_mean(cells) < tuning.SHORT_ADVANTAGE * _geometric_mean(levels.cells)
    level = short_level(cells)
    signal, swept = _without_narrowband(signal, short, short_ratios(cells, level, levels), level, chosen & sparser)
    if _any(swept > 0):
        frames, levels = _analysed(signal, numerology)
    signal, narrow = _without_narrowband(signal, frames, long_ratios(levels, levels.base), levels.base, chosen)

    power, floor = pooled_power(signal), floor_of(levels)
    found, usual = find_impulses(power, numerology)
    signal, impulses = _blanked(signal, power / usual * (found & chosen)[:, None], numerology)
    if _any(narrow + impulses > 0):
        frames, levels = _analysed(signal, numerology)
        floor = torch.where((impulses > 0)[:, None], torch.minimum(floor, floor_of(levels)), floor)

    # A burst that leaves no subcarrier free is blanked sample by sample, which finds its ends more exactly.
    loud = find_bursts(levels, floor, tuning.BURST_GATE, numerology) & chosen[:, None]
    full = loud & (levels.bands.kthvalue(numerology.bins // 4 + 1, dim=2).values > tuning.BURST_GATE * floor)
    signal, bursts = _blanked(signal, pooled_power(signal) / floor * samples_of(full, size, count), numerology)
    if _any(bursts > 0):
        frames, levels = _analysed(signal, numerology)

    rest, again = torch.zeros_like(bursts), loud.any(1) | (swept + narrow + impulses > 0)
    if _any(again):
        raised = find_bursts(levels, floor, tuning.BURST_THRESHOLD, numerology)
        noise = torch.where(raised, floor, torch.maximum(levels.base, floor))
        taken = (1 - weights_for(with_loud_bands(long_ratios(levels, noise), levels, noise))) * again[:, None, None]
        signal, rest = signal - from_frames(frames * taken[:, None], count), taken.mean((1, 2))
    # These last weights count for what came before them.
    wide, sharp = loud.any(1), (swept + narrow == 0) & (impulses > 0)
    return Excised(
        signal,
        1 - (1 - swept) * (1 - narrow) * (1 - rest * (~wide & ~sharp)),
        1 - (1 - impulses) * (1 - rest * (~wide & sharp)),
        1 - (1 - bursts) * (1 - rest * wide),
    )


def _analysed(signal: Tensor, numerology: Numerology) -> tuple[Tensor, Levels]:
    frames = to_frames(signal, tuning.LONG_PERIODS * numerology.bins)
    return frames, measure(smoothed(pooled_power(frames)), numerology)


def _without_narrowband(
    signal: Tensor, frames: Tensor, ratios: Tensor, level: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor]:
    """What is taken is subtracted, so that a row with none keeps its exact values.

    Frames whose own `level` [R, T] is high do not open the gate: the spectrum of an impulse has peaks too.
    """
    calm = level < tuning.BURST_GATE * level.median(1, keepdim=True).values
    chosen = chosen & has_narrowband(torch.where(calm[..., None], ratios, 1.0))
    if not _any(chosen):
        return signal, ratios.new_zeros(ratios.shape[0])
    taken = (1 - cell_weights(ratios)) * chosen[:, None, None]
    return signal - from_frames(frames * taken[:, None], signal.shape[2]), taken.mean((1, 2))


def _blanked(signal: Tensor, ratios: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    if not _any(ratios.amax(1) > 0):
        return signal, ratios.new_zeros(ratios.shape[0])
    weights = sample_weights(ratios, numerology)
    return signal * weights[:, None], (1 - weights).mean(1)


def _geometric_mean(cells: Tensor) -> Tensor:
    return (cells + 1e-30).log().mean((1, 2)).exp()


def _any(rows: Tensor) -> bool:
    return fixed_shapes() or bool(rows.any())
