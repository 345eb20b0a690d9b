"""A second look at the soft output of a receiver that takes paths to lie on whole samples, and the link to be linear.

Where that model is wrong, the receiver still divides by the noise alone, and so is sure of wrong symbols. Here the
signal itself sets a limit on how sure it may be. No symbol changes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.observation import NOISE_FLOOR, weakest_angles
from unfold.dsp.scale_fit import fit_scale
from unfold.dsp.slots import used_first
from unfold.numerics import take


class Evidence(NamedTuple):
    """What each device's matched filter shows, with the other devices cancelled."""

    amplitude: Tensor  # [B, U, M], of each symbol, on a scale of the device's own
    variance: Tensor  # [B, U, M], that noise alone would give it
    leftover: Tensor  # [B, U], from `leftover_share`


def leftover_share(residual_power: Tensor, own_power: Tensor, floor: float = NOISE_FLOOR) -> Tensor:
    """What is left above the noise in each device's direction, over the device's own power, [B, U].

    The residual's power [B, Na] and the devices' [B, U, Na] are over the angles.
    """
    noise_margin = 1.2  # the weakest angles read a little low, and every angle's power scatters
    excess = (residual_power - noise_margin * weakest_angles(residual_power, floor)[:, None]).relu()
    return (own_power * excess[:, None]).sum(-1) / (own_power.square().sum(-1) + 1e-20)


def fit_heard(amplitude: Tensor, variance: Tensor, levels: Tensor) -> Tensor:
    """`fit_scale` of the few devices [B, U, M] that have any amplitude. The others' logits are zero."""
    heard = (amplitude != 0).any(-1)
    rows = used_first(heard)
    logits = fit_scale(take(amplitude, rows), take(variance, rows), levels) * take(heard, rows)[..., None, None]
    spread = logits.new_zeros(list(amplitude.shape) + [levels.shape[0]])
    return spread.scatter(1, rows[..., None, None].expand_as(logits), logits)


def tempered(logits: Tensor, evidence: Evidence, levels: Tensor) -> Tensor:
    """Symbol logits [B, U, M, A] with no level further below the chosen one than the evidence allows.

    Amplitudes that lie far from the chosen levels count as that much noisier. That misses a distortion which moves
    one level onto another, as an amplifier's does. So a packet that leaves any of its signal unexplained, in its
    amplitudes or in the residual, also keeps a least chance of being wrong.
    """
    # That chance, and the shares of the device's power at which it is reached. Where the model holds, both shares are
    # near zero. Behind an amplifier or in a spot, 98% of validation packets leave about this much or more.
    most_doubt, full_leftover, full_misfit = 0.1, 0.02, 0.002
    amplitude, variance, leftover = evidence.amplitude.detach(), evidence.variance.detach(), evidence.leftover.detach()
    best, chosen = logits.max(-1, keepdim=True)
    sent, bins = levels.detach()[chosen[..., 0]], amplitude.shape[-1]
    information = (sent.square() / variance).sum(-1, keepdim=True)
    gain = (amplitude * sent / variance).sum(-1, keepdim=True) / information
    scatter = ((amplitude - gain * sent).square() / variance).sum(-1, keepdim=True) / max(bins - 1, 1)  # 1 in noise
    allowed = fit_heard(amplitude, variance * scatter.clamp(min=1.0), levels.detach())
    gap = (allowed.gather(-1, chosen) - allowed).clamp(min=1e-3)

    misfit = bins * (scatter - 2).relu() / (gain.square() * information + 1e-20)
    doubt = most_doubt * (leftover[..., None] / full_leftover + misfit / full_misfit).clamp(max=1.0)
    widest = math.log(bins * max(levels.shape[0] - 1, 1)) - doubt.log()
    return (-torch.fmin(best - logits, torch.fmin(gap, widest[..., None]))).log_softmax(-1)
