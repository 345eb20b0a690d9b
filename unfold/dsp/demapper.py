"""The soft demapper: symbols from amplitudes whose gain, phase and Doppler shift are unknown, for any alphabet."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp import tuning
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


def demap(
    amplitudes: Tensor, variance: Tensor, levels: Tensor, prior: GainPrior, floor: Tensor, temperature: Tensor
) -> SoftSymbols:
    """Model one of the K rows of amplitudes [R, K, M] as gain * level + noise, and average over the row and the gain.

    The likeliest points of a coarse grid move to their peaks by EM. `floor` is the model's own error, as a share of
    the packet's power.
    """
    rms = (power(amplitudes[:, 0]).mean(1) + 1e-12).sqrt()[:, None, None]
    shift, gain, amplitudes, variance = peaks_of_fit(
        amplitudes / rms, variance / rms.square() + floor, levels, tuning.GAIN_CANDIDATES
    )
    error = distance(amplitudes, gain, levels) / variance[..., None]
    # If even the best fit is far from the levels, the noise was more than the variance says.
    level_error = error.amin(-1).mean(-1).amin(-1)
    surprise = (level_error / tuning.TOLERATED_LEVEL_ERROR).clamp(min=1.0)[:, None, None, None]
    energy = (power(amplitudes) / variance)[..., None]
    likelihood = ((energy - error).logsumexp(-1) - math.log(levels.shape[0])).sum(-1).amax(1)
    joint = (energy - error) / (surprise * temperature)

    crowd = sharing(shift, gain, variance)
    offset = 0.5 * (power(gain) + 1e-12).log() + rms[:, 0].log() - prior.centre
    expected = -(tuning.GAIN_PRIOR_DOF + 1) / 2 * (offset.square() * prior.precision / tuning.GAIN_PRIOR_DOF).log1p()
    weight = (joint.logsumexp(-1).sum(-1) + expected - crowd.log()).log_softmax(1)
    given = joint.log_softmax(-1)
    logits = (weight[..., None, None] + given).logsumexp(1)
    chosen = logits.argmax(-1, keepdim=True)[:, None].expand(-1, given.shape[1], -1, -1)
    certainty = (weight + given.gather(3, chosen).sum((2, 3))).logsumexp(1)
    # Error that noise does not explain is not Gaussian. Once it nears the levels' spacing, the fit may be a chance one.
    spacing = (power(levels[:, None] - levels) + 1e3 * torch.eye(levels.shape[0], device=levels.device)).min()
    unexplained = (
        (level_error - tuning.MODEL_LEVEL_ERROR).clamp(min=0.0)
        * variance[:, 0].mean(1)
        / (spacing * power(gain[:, 0]) + 1e-12)
    )
    certainty = certainty - (unexplained / tuning.DOUBTFUL_ERROR_SHARE).pow(4).log1p()

    best = (weight + crowd.log()).argmax(1, keepdim=True)
    shift_probability = (weight.exp() * (shift == take(shift, best))).sum(1)
    return SoftSymbols(
        logits,
        certainty,
        likelihood,
        (take(gain, best) * rms[:, 0])[:, 0],
        take(shift, best)[:, 0],
        shift_probability,
        level_error,
    )


def peaks_of_fit(
    amplitudes: Tensor, variance: Tensor, levels: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The likeliest shifts and gains [R, C] after EM, with the amplitudes and the variance [R, C, M] of each."""
    shift, gain = likeliest_fits(amplitudes.detach(), variance.detach(), levels.detach(), count)
    amplitudes, variance = take(amplitudes, shift), take(variance, shift)
    for widening in tuning.ANNEALING_VARIANCES:
        belief = (-distance(amplitudes, gain, levels) / (variance[..., None] + widening)).softmax(-1)
        belief = belief / variance[..., None]
        gain = (amplitudes * (belief * levels.conj()).sum(-1)).sum(-1) / (belief * power(levels)).sum((2, 3))
    return shift, gain, amplitudes, variance


def sharing(shift: Tensor, gain: Tensor, variance: Tensor) -> Tensor:
    """How many of the fits [R, C] have reached each one's peak. They share its weight."""
    near = (-power(gain[..., None] - gain[:, None]) / variance.mean(2, keepdim=True) * variance.shape[2]).exp()
    return (near * (shift[..., None] == shift[:, None])).sum(2).detach()


def soft_amplitudes(
    amplitudes: Tensor, noise: Tensor, levels: Tensor, turns: Tensor, distortion: Tensor
) -> tuple[Tensor, Tensor]:
    """Denoise packets whose gain and phase are unknown, for any alphabet.

    The model is `amplitudes = gain * level * turn + distortion + noise`, with one gain and one turn for each packet.

    Args:
        amplitudes: The complex amplitudes `[..., M]`.
        noise: Their noise variance. It must broadcast to `[..., M]`.
        levels: The complex alphabet at unit mean power, `[A]`.
        turns: The K possible phase ramps, `[..., K, M]`.
        distortion: The share of a packet's power that misses the levels, as a scalar tensor.

    Returns:
        The posterior mean of the amplitudes without the noise, `[..., M]`. Also the distance of each packet's best fit
        from the levels, `[...]`, which is about 1 if the model holds.
    """
    shape, turns = amplitudes.shape, turns.flatten(0, -3)
    rms = (power(amplitudes).mean(-1, keepdim=True) + 1e-12).sqrt()
    scaled, variance = (
        (amplitudes / rms).flatten(0, -2),
        (noise / rms.square() + distortion).expand(shape).flatten(0, -2),
    )
    rows = scaled[:, None] * turns.conj()
    shift, gain, rows, spread = peaks_of_fit(rows, variance[:, None].expand_as(rows), levels, tuning.SOFT_CANDIDATES)
    error = distance(rows, gain, levels) / spread[..., None]
    weight = ((-error).logsumexp(-1).sum(-1) - sharing(shift, gain, spread).log()).softmax(1)
    mean = ((-error).softmax(-1).to(levels.dtype) @ levels * take(turns, shift) * (weight * gain)[..., None]).sum(1)
    # Where noise does not explain the misfit, the levels are wrong for this packet, and its own amplitudes count.
    misfit = error.amin(-1).mean(-1).amin(-1)
    trust = (tuning.TOLERATED_LEVEL_ERROR / misfit.clamp(min=tuning.TOLERATED_LEVEL_ERROR))[:, None]
    mean = scaled + (mean - scaled) * trust * (1 - distortion / variance)
    return mean.view(shape) * rms, misfit.view(shape[:-1])


def distance(amplitudes: Tensor, gain: Tensor, levels: Tensor) -> Tensor:
    return power(amplitudes[..., None] - gain[..., None, None] * levels)


def likeliest_fits(amplitudes: Tensor, variance: Tensor, levels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The shifts and gains [R, candidates] that put amplitudes of unit power nearest to the levels.

    The gains run from a packet of only the largest level to one of only the smallest.
    """
    size, phases = levels.abs(), tuning.GAIN_PHASES
    sizes = min(tuning.GAINS_PER_LEVEL * levels.shape[0], tuning.MAX_GAINS)
    low, high = (
        -size.max().log() - tuning.GAIN_MARGIN,
        -size.min().clamp(min=tuning.MIN_LEVEL).log() + tuning.GAIN_MARGIN,
    )
    scale = (low + (high - low) * torch.linspace(0, 1, sizes, dtype=size.dtype, device=size.device)).exp()
    gains = (scale[:, None] * phasor(torch.arange(phases, dtype=size.dtype, device=size.device) / phases)).flatten()
    points = (levels[:, None] * gains).flatten()
    # 2 Re(x conj(p)) - |p|^2 for every amplitude x and point p, as one real product
    table = torch.stack([2 * points.real, 2 * points.imag, -power(points)])
    seen = torch.stack([amplitudes.real, amplitudes.imag, torch.ones_like(variance)], dim=-1)
    score = (seen / (variance[..., None] + tuning.GRID_VARIANCE)) @ table
    best = score.unflatten(3, (levels.shape[0], -1)).amax(3).sum(2).flatten(1).topk(count).indices
    return best // gains.shape[0], gains[best % gains.shape[0]]
