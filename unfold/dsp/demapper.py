"""The soft demapper: symbols from amplitudes whose gain, phase and Doppler shift are unknown, for any alphabet."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp import tuning
from unfold.dsp.combs import is_local_peak
from unfold.dsp.slots import fixed_shapes
from unfold.numerics import phasor, power, take


class SoftSymbols(NamedTuple):
    """Of R packets."""

    logits: Tensor  # [R, M, |A|], log-probabilities
    certainty: Tensor  # [R], the log-probability that all the likeliest symbols are right
    likelihood: Tensor  # [R], the log-ratio of the best fit against silence
    gain: Tensor  # [R] complex, of that fit
    shift: Tensor  # [R], its index among the K
    shift_probability: Tensor  # [R]
    level_error: Tensor  # [R], how far the best fit is from the levels; 1 if noise explains it


class GainPrior(NamedTuple):
    """Of the logarithm of each packet's gain, [R, 1]. Its tails are Student's, so a wrong one does little harm."""

    centre: Tensor
    precision: Tensor


class Fits(NamedTuple):
    """The likeliest C shifts and gains of R packets, after EM."""

    shift: Tensor  # [R, C]
    gain: Tensor  # [R, C]
    amplitudes: Tensor  # [R, C, M], under that shift
    variance: Tensor  # [R, C, M]
    error: Tensor  # [R, C, |A|, M], their squared distance from each level, over the variance


def demap(
    amplitudes: Tensor,
    variance: Tensor,
    levels: Tensor,
    prior: GainPrior,
    floor: Tensor,
    temperature: Tensor,
    pilots: int = 0,
    coarse: bool = False,
) -> SoftSymbols:
    """Model one of the K rows of amplitudes [R, K, M] as gain * level + noise, and average over the row and the gain.

    The peaks of a coarse grid move to their summits by EM. `floor` is the model's own error, as a share of the
    packet's power. The first `pilots` symbols have the index 0. A `coarse` grid is enough for complex levels.
    """
    rms, size = (power(amplitudes[:, 0]).mean(1) + 1e-12).sqrt()[:, None, None], levels.detach().abs()
    # The gains run from a packet of only the largest level to one of only the smallest.
    low = -size.max().log() - tuning.GAIN_MARGIN
    high = -size.min().clamp(min=tuning.MIN_LEVEL).log() + tuning.GAIN_MARGIN
    count = min((tuning.COARSE_GAINS if coarse else tuning.GAINS_PER_LEVEL) * levels.shape[0], tuning.MAX_GAINS)
    sizes = (low + (high - low) * torch.linspace(0, 1, count, dtype=size.dtype, device=size.device)).exp()
    is_pilot = (torch.arange(amplitudes.shape[2], device=size.device) < pilots).expand(amplitudes.shape[0], -1)
    shift, gain, amplitudes, variance, error = likeliest_fits(
        amplitudes / rms, variance / rms.square() + floor, levels, is_pilot, sizes, tuning.GAIN_CANDIDATES, 0
    )

    # If even the best fit is far from the levels, the noise was more than the variance says.
    level_error = error.amin(2).mean(2).amin(1)
    surprise = (level_error / tuning.TOLERATED_LEVEL_ERROR).clamp(min=1.0)[:, None, None, None]
    fit = (power(amplitudes) / variance)[:, :, None] - error
    likelihood = fit.logsumexp(2).sum(2).amax(1) - (fit.shape[3] - pilots) * math.log(levels.shape[0])
    joint = fit / (surprise * temperature)

    crowd = sharing(shift, gain, variance)
    offset = 0.5 * (power(gain) + 1e-12).log() + rms[:, 0].log() - prior.centre
    expected = -(tuning.GAIN_PRIOR_DOF + 1) / 2 * (offset.square() * prior.precision / tuning.GAIN_PRIOR_DOF).log1p()
    weight = (joint.logsumexp(2).sum(2) + expected - crowd.log()).log_softmax(1)
    given = joint.log_softmax(2)
    logits = (weight[..., None, None] + given).logsumexp(1).mT
    chosen = logits.argmax(2)[:, None, None].expand(-1, given.shape[1], -1, -1)
    certainty = (weight + given.gather(2, chosen).sum((2, 3))).logsumexp(1)

    # Error that noise does not explain is no noise. An amplifier can move one level almost onto another, so even a
    # little of it may mean a wrong fit.
    best = (weight + crowd.log()).argmax(1, keepdim=True)
    spacing = (power(levels[:, None] - levels) + 1e3 * torch.eye(levels.shape[0], device=levels.device)).min()
    noise = variance[:, 0].mean(1)
    unexplained = (level_error * noise - tuning.MODEL_LEVEL_ERROR * (noise - floor)).clamp(min=0.0)
    unexplained = unexplained / (spacing * power(take(gain, best)[:, 0]) + 1e-12)
    certainty = certainty - (unexplained / tuning.DOUBTFUL_ERROR_SHARE).square().log1p()
    lacks_top = size[chosen[:, 0, 0]].amax(1) < 0.99 * size.max()
    certainty = certainty + math.log(tuning.WITHOUT_TOP_LEVEL) * lacks_top

    shift_probability = (weight.exp() * (shift == take(shift, best))).sum(1)
    gain, shift = (take(gain, best) * rms[:, 0])[:, 0], take(shift, best)[:, 0]
    return SoftSymbols(logits, certainty, likelihood, gain, shift, shift_probability, level_error)


def soft_amplitudes(
    amplitudes: Tensor, noise: Tensor, levels: Tensor, turns: Tensor, distortion: Tensor, is_pilot: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Denoise packets whose gain and phase are unknown, for any alphabet.

    The model is `amplitudes = gain * level * turn + distortion + noise`, with one gain and one turn for each packet.

    Args:
        amplitudes: The complex amplitudes `[..., M]`.
        noise: Their noise variance. It must broadcast to `[..., M]`.
        levels: The complex alphabet at unit mean power, `[A]`.
        turns: The K possible phase ramps, `[..., K, M]`.
        distortion: The share of a packet's power that misses the levels, as a scalar tensor.
        is_pilot: Which amplitudes are known to have the level 0, `[..., M]`.

    Returns:
        The posterior mean of the amplitudes without the noise, `[..., M]`. Also the distance of each packet's best fit
        from the levels, `[...]`, which is about 1 if the model holds.
    """
    shape, turns = amplitudes.shape, turns.flatten(0, -3)
    rms = (power(amplitudes).mean(-1, keepdim=True) + 1e-12).sqrt()
    scaled = (amplitudes / rms).flatten(0, -2)
    variance = (noise / rms.square() + distortion).expand(shape).flatten(0, -2)
    known = torch.zeros_like(variance, dtype=torch.bool) if is_pilot is None else is_pilot.flatten(0, -2)

    # A random payload has nearly the alphabet's mean power, so a few sizes around 1 are enough.
    count = max(levels.shape[0] // tuning.LEVELS_PER_SOFT_GAIN, 2)
    sizes = torch.linspace(tuning.SOFT_GAINS[0], tuning.SOFT_GAINS[1], count, dtype=rms.dtype, device=rms.device)
    rows = scaled[:, None] * turns.conj()
    shift, gain, _, spread, error = likeliest_fits(
        rows, variance[:, None].expand_as(rows), levels, known, sizes, tuning.SOFT_CANDIDATES, tuning.SOFT_SKIPPED_STEPS
    )
    each = (-error).logsumexp(2, keepdim=True)
    weight = (each.sum((2, 3)) - sharing(shift, gain, spread).log()).softmax(1)
    mean = levels @ (-error - each).exp().to(levels.dtype)
    mean = (mean * take(turns, shift) * (weight * gain)[..., None]).sum(1)

    # Where noise does not explain the misfit, the levels are wrong for this packet, and its own amplitudes count.
    misfit = error.amin(2).mean(2).amin(1)
    trust = (tuning.TOLERATED_LEVEL_ERROR / misfit.clamp(min=tuning.TOLERATED_LEVEL_ERROR))[:, None]
    mean = scaled + (mean - scaled) * (trust * (1 - distortion / variance))
    return mean.view(shape) * rms, misfit.view(shape[:-1])


def likeliest_fits(
    amplitudes: Tensor, variance: Tensor, levels: Tensor, is_pilot: Tensor, sizes: Tensor, count: int, skipped: int
) -> Fits:
    """For amplitudes [R, K, M] of unit power. The first EM steps, which are the widest, may be `skipped`."""
    barred = tuning.PILOT_NATS * (torch.arange(levels.shape[0], device=sizes.device) > 0).to(sizes.dtype)
    shift, gain = grid_peaks(amplitudes.detach(), variance.detach(), levels.detach(), is_pilot, barred, sizes, count)
    amplitudes, variance = take(amplitudes, shift), take(variance, shift)
    penalty = barred[:, None] * is_pilot[:, None, None]
    moments = torch.stack([levels.real, -levels.imag, power(levels)])
    for widening in list(tuning.ANNEALING_VARIANCES)[skipped:]:
        belief = (distance(amplitudes, gain, levels) / (-widening - variance[:, :, None]) - penalty).softmax(2)
        real, imag, square = (moments @ belief / variance[:, :, None]).unbind(2)
        gain = (amplitudes * torch.complex(real, imag)).sum(2) / square.sum(2)
    return Fits(shift, gain, amplitudes, variance, distance(amplitudes, gain, levels) / variance[:, :, None] + penalty)


def grid_peaks(
    amplitudes: Tensor, variance: Tensor, levels: Tensor, is_pilot: Tensor, barred: Tensor, sizes: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The shifts and gains [R, C] of the highest local peaks of the fit, on a grid of the gain's size and phase."""
    phases = tuning.GAIN_PHASES
    gains = (sizes[:, None] * phasor(torch.arange(phases, dtype=sizes.dtype, device=sizes.device) / phases)).flatten()
    points = levels[:, None] * gains
    # 2 Re(x conj(p)) - |p|^2 for every amplitude x and point p, as one real product
    table = torch.stack([2 * points.real, 2 * points.imag, -power(points), -barred[:, None].expand_as(points)])
    precision = (variance + tuning.GRID_VARIANCE).reciprocal()
    known = is_pilot[:, None].to(sizes.dtype).expand_as(precision)
    seen = torch.stack([amplitudes.real * precision, amplitudes.imag * precision, precision, known])
    sums: list[Tensor] = []
    at_once = (
        known.shape[2] if fixed_shapes() else max(tuning.SCORES_AT_ONCE // (points.numel() * known[..., 0].numel()), 1)
    )
    for some in seen.permute(0, 3, 1, 2).split(at_once, 1):
        each = table.flatten(1).T @ some.flatten(1)
        sums.append(each.view(levels.shape[0], gains.shape[0], some.shape[1], -1).amax(0).sum(1))
    score = torch.stack(sums).sum(0).view(sizes.shape[0], phases, -1)
    score = torch.where(is_local_peak(score, [0, 1]), score, score - 1e9).flatten(0, 1).T
    best = score.reshape(amplitudes.shape[0], -1).topk(count).indices
    return best // gains.shape[0], gains[best % gains.shape[0]]


def distance(amplitudes: Tensor, gain: Tensor, levels: Tensor) -> Tensor:
    return power(amplitudes[:, :, None] - (gain[..., None] * levels)[..., None])


def sharing(shift: Tensor, gain: Tensor, variance: Tensor) -> Tensor:
    """How many of the fits [R, C] have reached each one's peak. They share its weight."""
    near = (power(gain[..., None] - gain[:, None]) * (-variance.shape[2] / variance.mean(2, keepdim=True))).exp()
    return (near * (shift[..., None] == shift[:, None])).sum(2).detach()
