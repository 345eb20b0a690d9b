"""What a burst shows without a receiver: how much signal it holds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.combs import median_levels
from unfold.dsp.observation import NOISE_FLOOR, unit_power
from unfold.link.array import antenna_positions, steering, to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import power

MIN_PERIODS = 4  # of the useful part in a symbol, for a comb to stand out
MIN_ENERGY = 200  # over the noise, of a signal that is called clear: several times what receivers need
CLEAR_SIGMAS = 7  # by which its comb stands out


class SignalLevel(NamedTuple):
    """A low estimate of a burst's signal, which is 0 unless it is clear."""

    weights: Tensor  # [Na]: one over each antenna's level, or 0 for a dead one
    power: float  # the mean over antennas, so weighted
    blind: bool = False  # in this burst, no signal could be told from noise


def signal_level(name: str, burst: Tensor, scenario: Scenario) -> SignalLevel:
    """Of one burst of `y` or `samples`. Unequal antennas count as no signal; in samples, nor do tones or DC."""
    unit, rms = unit_power(burst[None])
    if name == "samples" and scenario.symbol_samples >= MIN_PERIODS * scenario.delay_bins:
        spectrum, weights = _whitened(unit[0], scenario)
        found = SignalLevel(weights, float(_comb_excess(spectrum, scenario).mean()))
    else:
        found = _directional(to_antennas(unit[0], scenario.array_z) if name == "y" else unit[0])
    return found._replace(weights=found.weights.double() / rms.double() ** 2)


def seems_on_antennas(y: Tensor, scenario: Scenario) -> bool:
    """Whether a burst's power is spread more evenly over its last axis than it should be over the antennas."""
    unit = unit_power(y[None])[0].flatten(0, -2)
    as_given, transformed = (power(x).mean(0).var(correction=0) for x in (unit, to_antennas(unit, scenario.array_z)))
    return bool(transformed > 2 * as_given + 5 / len(unit))


def _weights(levels: Tensor) -> Tensor:
    return torch.where(levels > NOISE_FLOOR * levels.median(), 1 / levels.clamp(min=1e-30), 0.0)


def _whitened(samples: Tensor, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """The spectrum [M*K, Na] with each antenna's floor at 1, and the weights that did that."""
    count, edge = len(samples), max(len(samples) // 16, 1)
    time = torch.arange(count)
    window = (torch.minimum(time + 0.5, count - 0.5 - time) / edge).clamp(max=1).mul(math.pi / 2).sin().square()
    window = window / window.norm()  # its soft ends keep a strong tone within its own subcarrier
    spectrum = torch.fft.fft(samples.T * window, count + -count % scenario.delay_bins)
    weights = _weights(power(spectrum[:, :: count // 2048 + 1]).median(1).values / math.log(2))
    return spectrum.T * weights.sqrt(), weights


def _comb_excess(spectrum: Tensor, scenario: Scenario) -> Tensor:
    """The power over the floor at each of K offsets from the subcarriers."""
    width, antennas = len(spectrum) // scenario.symbol_samples | 1, spectrum.shape[1]
    excess = _over_floor(power(spectrum).mean(1)[None], antennas, width, scenario.delay_bins)
    if antennas > 1 and not excess.any():  # a calibrated array shows a weaker one in a beam
        along = [torch.arange(2 * size) / size for size in (scenario.array_z, scenario.array_y)]
        positions = antenna_positions(scenario.array_z, scenario.array_y, along[0])
        beams = steering(torch.cartesian_prod(*along), positions).to(spectrum.dtype) / math.sqrt(antennas)
        parts = (power(part @ spectrum.T) for part in beams.split(64))
        excess = (
            max((_over_floor(part, 1, width, scenario.delay_bins) for part in parts), key=lambda one: float(one.sum()))
            / antennas
        )
    return excess


def _over_floor(levels: Tensor, averaged: int, width: int, bins: int) -> Tensor:
    """The combs [K] in the best of several power spectra [C, M*K], each a mean over `averaged` antennas."""
    step = max(width // 4, 1)
    lines = pad(levels.unflatten(1, (bins, -1)), (width // 2, width // 2), "circular").unfold(2, width, step).mean(-1)
    profile, floor = median_levels(lines)
    scatter = 1.5 * (lines / profile[:, None].clamp(min=1e-30) - 1).abs().flatten(1).median(1, keepdim=True).values
    sigma = 1.4 * scatter.clamp(min=(width * averaged) ** -0.5) / math.sqrt(bins)
    excess = (profile - floor) * (profile > floor * (1 + 3 * sigma))
    tall = profile.amax(1, keepdim=True) > floor * (1 + CLEAR_SIGMAS * sigma)
    excess = excess * (tall & (excess.mean(1, keepdim=True) * levels.shape[1] * averaged > MIN_ENERGY * floor))
    return excess[excess.sum(1).argmax()].repeat_interleave(step)[: levels.shape[1] // bins]


def _directional(burst: Tensor) -> SignalLevel:
    """A signal comes from few directions. Any axis of the antennas' length may be theirs, if axes were swapped."""
    antennas = burst.shape[-1]
    weights = _weights(power(burst).flatten(0, -2).mean(0))
    live = (burst * weights.sqrt())[..., weights > 0]
    if live.shape[-1] < 2:
        return SignalLevel(weights, 0.0, blind=antennas == 1)
    excess = 0.0
    for axis in (axis for axis, size in enumerate(burst.shape) if size == antennas):
        flat = live.movedim(axis, -1).flatten(0, -2).to(torch.complex128)
        count, size = flat.shape
        powers = torch.linalg.eigvalsh(flat.mH @ flat / count)
        floor, spread = powers.median().clamp(min=NOISE_FLOOR), (1 + math.sqrt(size / count)) ** 2 - 1
        if count > 4 * size and powers[-1] > floor * (1 + max(3 * spread, MIN_ENERGY / count)):
            excess = max(excess, float(((powers - floor) * (powers > floor * (1 + spread))).mean()))
    return SignalLevel(weights, excess * live.shape[-1] / antennas)
