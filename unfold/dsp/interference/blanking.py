"""Signals that fill the band for a time: impulses, which are shorter than half a symbol, and longer bursts."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from unfold.dsp.interference import tuning
from unfold.dsp.interference.frames import Numerology
from unfold.dsp.interference.levels import Levels, has_combs, is_flat, weights_for


def has_peaks(power: Tensor, numerology: Numerology) -> Tensor:
    """[R]: whether powers [R, time] ever pass the gates, held against their median. Strong packets do too."""
    chunks = _chunks(power, numerology)
    return _exceeds(chunks, chunks.mean(2).median(1, keepdim=True).values)


def find_impulses(power: Tensor, numerology: Numerology) -> tuple[Tensor, Tensor]:
    """Whether each row of powers [R, time] has impulses, and its usual power [R, time].

    That is a running median over one symbol. It follows a packet's onset and each of its symbols, but no impulse.
    """
    chunk, count = _chunk(numerology), power.shape[1]
    chunks = _chunks(power, numerology)
    means, half = chunks.mean(2), max(numerology.length // chunk - 1, tuning.MIN_MEDIAN_CHUNKS) // 2
    around = pad(means[:, None], [half, half], mode="replicate")[:, 0].unfold(1, 2 * half + 1, 1)
    usual = around.median(2).values
    # A symbol begins anywhere in a chunk, and the median of a few chunks of noise can be low.
    usual = torch.maximum(usual, torch.maximum(usual.roll(1, 1), usual.roll(-1, 1)))
    usual = torch.maximum(usual, means.median(1, keepdim=True).values) + tuning.SILENCE * means.amax(1, keepdim=True)
    return _exceeds(chunks, usual), usual[..., None].expand(-1, -1, chunk).flatten(1)[:, :count] + 1e-30


def floor_of(levels: Levels) -> Tensor:
    """[R, 1]: the white noise of the quieter frames."""
    base = levels.base
    silent = base < tuning.SILENCE * levels.cells.mean((1, 2))[:, None]
    rank = (silent.sum(1, keepdim=True) * 3 + base.shape[1]) // 4  # the lower quartile of the others
    return base.sort(1).values.gather(1, rank.clamp(max=base.shape[1] - 1)) / tuning.FRAME_QUARTILE


def find_bursts(levels: Levels, floor: Tensor, ratio: float, numerology: Numerology) -> Tensor:
    """The frames [R, T] whose white noise is over `ratio` times the floor, unless a crowd of packets makes it so."""
    loud = levels.base > ratio * (floor + tuning.SKIRT_SHARE * levels.combs.mean(2))
    if not has_combs(numerology):
        return torch.zeros_like(loud)
    return loud & is_flat((levels.contrast * loud[..., None]).sum(1), loud.sum(1), numerology)[:, None]


def samples_of(frames: Tensor, size: int, count: int) -> Tensor:
    """[R, time]: the samples that any of the `frames` [R, T] covers."""
    return (frames[:, :-1] | frames[:, 1:])[..., None].expand(-1, -1, size // 2).flatten(1)[:, :count]


def sample_weights(ratios: Tensor, numerology: Numerology) -> Tensor:
    """For powers [R, time] over their usual. The sharp pulses go first, so that they widen no longer stretch."""
    pulses = _running_mean(ratios, tuning.PULSE_SAMPLES)
    weights = weights_for(torch.where(pulses > tuning.PULSE_THRESHOLD, pulses, 1.0))
    rest = _running_mean(ratios * weights, _chunk(numerology) + 1)
    return weights * weights_for(torch.where(rest > tuning.CHUNK_THRESHOLD, rest, 1.0))


def _exceeds(chunks: Tensor, usual: Tensor) -> Tensor:
    sample_gate = max(tuning.SAMPLE_GATE, float(chunks.shape[2]))  # a packet may put a whole period into one sample
    return ((chunks.mean(2) > tuning.CHUNK_GATE * usual) | (chunks.amax(2) > sample_gate * usual)).any(1)


def _chunks(power: Tensor, numerology: Numerology) -> Tensor:
    return pad(power, [0, -power.shape[1] % _chunk(numerology)]).unflatten(1, (-1, _chunk(numerology)))


def _chunk(numerology: Numerology) -> int:
    return -(-tuning.MIN_CHUNK // numerology.bins) * numerology.bins


def _running_mean(values: Tensor, width: int) -> Tensor:
    return avg_pool1d(values[:, None], width // 2 * 2 + 1, 1, width // 2, count_include_pad=False)[:, 0]
