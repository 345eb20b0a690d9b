"""Excision in time and frequency, of groups of channels that share their weights."""

from typing import NamedTuple

from torch import Tensor

from unfold.receivers.common.interference import tuning
from unfold.receivers.common.interference.blanking import (
    find_bursts,
    find_impulses,
    has_peaks,
    sample_weights,
    samples_of,
)
from unfold.receivers.common.interference.frames import Numerology, from_frames, pooled_power, to_frames
from unfold.receivers.common.interference.levels import Levels, long_ratios, measure, short_ratios, smoothed
from unfold.receivers.common.interference.narrowband import cell_weights, has_narrowband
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
    narrow = has_narrowband(cells / floor[:, None, None]) | (short.amax((1, 2)) > tuning.CELL_GATE * floor)
    wide = frames.amax(1) > tuning.BURST_GATE * frames.kthvalue(frames.shape[1] // 4 + 1).values
    sharp = has_peaks(power, numerology)
    if _any(narrow | wide):
        levels = measure(cells, numerology)
        narrow = narrow & (has_narrowband(long_ratios(levels)) | has_narrowband(short_ratios(short, levels)))
        wide = wide & find_bursts(levels, numerology)[0].any(1)
    if _any(sharp):
        sharp = sharp & find_impulses(power, numerology)[0]
    return narrow | wide | sharp


def excise(signal: Tensor, chosen: Tensor, numerology: Numerology) -> Excised:
    """Weight down what is loud in the rows `chosen` [R] of a signal [R, G, time].

    Narrow signals go first, since a gap in one would spread over the band. They go again after the impulses, which
    hide the weaker ones.
    """
    count, size = signal.shape[2], tuning.LONG_PERIODS * numerology.bins
    frames, levels = _analysed(signal, numerology)

    short = to_frames(signal, tuning.SHORT_PERIODS * numerology.bins)
    cells = smoothed(pooled_power(short))
    sparser = _geometric_mean(cells) < tuning.SHORT_ADVANTAGE * _geometric_mean(levels.cells)
    signal, swept = _without_narrowband(signal, short, short_ratios(cells, levels), chosen & sparser)
    if _any(swept > 0):
        frames, levels = _analysed(signal, numerology)
    signal, narrow = _without_narrowband(signal, frames, long_ratios(levels), chosen)

    power = pooled_power(signal)
    found, usual = find_impulses(power, numerology)
    signal, impulses = _blanked(signal, power / usual * (found & chosen)[:, None], numerology)
    if _any(narrow + impulses > 0):
        frames, levels = _analysed(signal, numerology)
    signal, hidden = _without_narrowband(signal, frames, long_ratios(levels), impulses > 0)

    loud, floor = find_bursts(levels, numerology)
    within = samples_of(loud & chosen[:, None], size, count)
    signal, bursts = _blanked(signal, pooled_power(signal) / floor * within, numerology)
    return Excised(signal, 1 - (1 - swept) * (1 - narrow) * (1 - hidden), impulses, bursts)


def _analysed(signal: Tensor, numerology: Numerology) -> tuple[Tensor, Levels]:
    frames = to_frames(signal, tuning.LONG_PERIODS * numerology.bins)
    return frames, measure(smoothed(pooled_power(frames)), numerology)


def _without_narrowband(signal: Tensor, frames: Tensor, ratios: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """What is taken is subtracted, so that a row with none keeps its exact values."""
    chosen = chosen & has_narrowband(ratios)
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
