"""Excision in time and frequency, of groups of channels that share their weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.interference import tuning
from unfold.dsp.interference.blanking import (
    find_bursts,
    find_impulses,
    floor_of,
    has_peaks,
    sample_weights,
    samples_of,
)
from unfold.dsp.interference.frames import Numerology, any_row, from_frames, pooled_power, to_frames
from unfold.dsp.interference.levels import (
    Levels,
    long_ratios,
    measure,
    short_level,
    short_ratios,
    smoothed,
    weights_for,
)
from unfold.dsp.interference.narrowband import cell_weights, has_narrowband, in_calm_frames, with_loud_bands


class Spectra(NamedTuple):
    """A signal [R, G, time] in long frames."""

    signal: Tensor
    frames: Tensor  # [R, G, T, F]
    levels: Levels


def is_disturbed(signal: Tensor, spectrogram: Tensor, numerology: Numerology) -> Tensor:
    """[R]: whether any gate opens for a signal [R, G, time], with that pooled spectrogram of long frames."""
    cells, power = smoothed(spectrogram), pooled_power(signal)
    short = smoothed(pooled_power(to_frames(signal, tuning.SHORT_PERIODS * numerology.bins)))
    # Allowing for packets takes many medians. Noise and weak packets stay within the gates without that allowance.
    floor, frames = cells.mean(1).median(1).values + 1e-30, cells.mean(2)
    some = short.flatten(1)[:, :: tuning.SHORT_SAMPLING]
    narrow = (short.amax((1, 2)) > tuning.CELL_GATE * some.median(1).values) | has_narrowband(
        cells / floor[:, None, None]
    )
    wide = frames.amax(1) > tuning.BURST_GATE * frames.kthvalue(frames.shape[1] // 4 + 1).values
    sharp = has_peaks(power, numerology)
    if any_row(narrow | wide):
        levels = measure(cells, numerology)
        narrow = narrow & _narrow_gate(levels, short, short_level(short))
        wide = wide & find_bursts(levels, floor_of(levels), tuning.BURST_GATE, numerology).any(1)
    if any_row(sharp):
        sharp = sharp & find_impulses(power, numerology)[0]
    return narrow | wide | sharp


def excise(signal: Tensor, chosen: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """Weight down what is loud in the rows `chosen` [R] of a signal [R, G, time].

    Narrow signals go first, since a gap in one would spread over the band. Then go impulses, then bursts, and last
    whatever still stands above the floor. Also returns the share of a packet's amplitude that each of the three kinds
    of weight takes, [R, 3].
    """
    spectra = _analysed(signal, numerology)
    floor = floor_of(spectra.levels)
    signal, narrow = _without_narrowband(spectra, chosen, numerology)

    power = pooled_power(signal)
    found, usual = find_impulses(power, numerology)
    signal, impulses = _blanked(signal, power / usual * (found & chosen)[:, None], numerology)
    changed = narrow + impulses > 0
    if any_row(changed):
        spectra = _analysed(signal, numerology)
        floor = torch.where(changed[:, None], torch.minimum(floor, floor_of(spectra.levels)), floor)

    loud = find_bursts(spectra.levels, floor, tuning.BURST_GATE, numerology) & chosen[:, None]
    signal, bursts = _without_bursts(spectra, loud, floor, numerology)
    wide, rest = loud.any(1), torch.zeros_like(bursts)
    if any_row(bursts > 0):
        spectra = _analysed(signal, numerology)
    if any_row(changed | wide):
        signal, rest = _without_the_rest(spectra, changed | wide, floor, numerology)

    # The rest counts for what came before it.
    sharp = ~wide & (narrow == 0)
    rests = rest[:, None] * torch.stack([~wide & ~sharp, sharp, wide], dim=1)
    return signal, _both(torch.stack([narrow, impulses, bursts], dim=1), rests)


def _analysed(signal: Tensor, numerology: Numerology) -> Spectra:
    frames = to_frames(signal, tuning.LONG_PERIODS * numerology.bins)
    return Spectra(signal, frames, measure(smoothed(pooled_power(frames)), numerology))


def _narrow_gate(levels: Levels, short: Tensor, level: Tensor) -> Tensor:
    """[R], from long frames, and from `short` ones with their `level`."""
    long = has_narrowband(in_calm_frames(long_ratios(levels, levels.base, tuning.GATE_MARGIN), levels.base))
    return long | has_narrowband(in_calm_frames(short_ratios(short, level, levels, tuning.GATE_MARGIN), level))


def _without_narrowband(spectra: Spectra, chosen: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """Short frames go first if the signal is sparser in them, as a fast sweep is."""
    frames = to_frames(spectra.signal, tuning.SHORT_PERIODS * numerology.bins)
    short = smoothed(pooled_power(frames))
    level = short_level(short)
    chosen, share = chosen & _narrow_gate(spectra.levels, short, level), level.new_zeros(level.shape[0])
    swept = chosen & (_geometric_mean(short) < tuning.SHORT_ADVANTAGE * _geometric_mean(spectra.levels.cells))
    if any_row(swept):
        weights = cell_weights(short_ratios(short, level, spectra.levels, tuning.WEIGHT_MARGIN))
        signal, share = _weighted(spectra.signal, frames, weights, swept)
        spectra = _analysed(signal, numerology)
    if not any_row(chosen):
        return spectra.signal, share
    weights = cell_weights(long_ratios(spectra.levels, spectra.levels.base, tuning.WEIGHT_MARGIN))
    signal, more = _weighted(spectra.signal, spectra.frames, weights, chosen)
    return signal, _both(share, more)


def _without_bursts(spectra: Spectra, loud: Tensor, floor: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """A burst that leaves few subcarriers free is blanked sample by sample, which finds its ends more exactly."""
    full = loud & (spectra.levels.bands.kthvalue(numerology.bins // 4 + 1, dim=2).values > tuning.BURST_GATE * floor)
    within = samples_of(full, spectra.frames.shape[3], spectra.signal.shape[2])
    return _blanked(spectra.signal, pooled_power(spectra.signal) / floor * within, numerology)


def _without_the_rest(spectra: Spectra, chosen: Tensor, floor: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    levels = spectra.levels
    raised = find_bursts(levels, floor, tuning.BURST_THRESHOLD, numerology)
    noise = torch.where(raised, floor, torch.maximum(levels.base, floor))
    ratios = with_loud_bands(long_ratios(levels, noise, tuning.WEIGHT_MARGIN), levels, noise)
    return _weighted(spectra.signal, spectra.frames, weights_for(ratios), chosen)


def _weighted(signal: Tensor, frames: Tensor, weights: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """What is taken is subtracted, so that the other rows keep their exact values."""
    taken = (1 - weights) * chosen[:, None, None]
    return signal - from_frames(frames * taken[:, None], signal.shape[2]), taken.mean((1, 2))


def _blanked(signal: Tensor, ratios: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    if not any_row(ratios.amax(1) > 0):
        return signal, ratios.new_zeros(ratios.shape[0])
    weights = sample_weights(ratios, numerology)
    return signal * weights[:, None], (1 - weights).mean(1)


def _both(one: Tensor, other: Tensor) -> Tensor:
    """The share that two weightings take together."""
    return one + other - one * other


def _geometric_mean(cells: Tensor) -> Tensor:
    return (cells + 1e-30).log().mean((1, 2)).exp()
