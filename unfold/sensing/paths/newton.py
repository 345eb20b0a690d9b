"""A Gauss-Newton step on a track's slow parameters: the modes of its phase and of its fading."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import centred, power
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import Measurement
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks


def prior_weights() -> Tensor:
    """From the precisions of the drift, the chirp, the wander and the fading to those of the modes, [4, modes].

    The Doppler, the delay and the constants are free, and a wandering phase favours slow bends.
    """
    bends = torch.arange(3.0, tuning.PHASE_DEGREE + 1).square() / 9
    fading = pad(torch.ones(tuning.FADING_DEGREE), [1, 1])
    return torch.block_diag(torch.tensor([0.0, 0.0, 1.0]), torch.ones(1), bends, fading)


def newton_step(found: Measurement, error: Tensor, tracks: Tracks, prior: Tensor, tables: CodeTables) -> Tensor:
    """The change [B, S, modes] of the phase's and the fading's coefficients, at most one radian RMS in each.

    `error` [B, S, T, M] is what is left on each subcarrier, times the conjugate of what was `found` there.
    """
    size, basis, products = tables.regression
    weight = (found.weight.detach() @ power(found.amplitudes.detach())[..., None])[..., 0]
    total = weight.sum(2, keepdim=True) + 1e-15
    noise = (found.variance * found.norm).detach().mean(2, keepdim=True)
    ridge = noise / total * (0.5 * prior / size.square())
    current = torch.cat([tracks.phase, pad(tracks.fading, [0, 1])], dim=2)
    hessian = (weight / total @ products).unflatten(2, (size.shape[0], -1))
    pull = torch.view_as_real(error).flatten(2) @ basis / total - ridge * current * size
    step = torch.linalg.solve_ex(hessian + torch.diag_embed(ridge + tuning.NEWTON_RIDGE), pull[..., None])[0]
    return step[..., 0].clamp(-1.0, 1.0) / size


def drift_gains(found: Measurement, error: Tensor, tracks: Tracks, change: Tensor) -> Tensor:
    """The energy [B, S, J] that a drift of the delay would explain under each `change` of frequency by whole spacings.

    A drift turns each subcarrier by its place in the band. Near a whole delay, nothing else shows the band's edge.
    """
    symbols, bins = error.shape[2], error.shape[3]
    place = centred(bins, change)
    weight = (found.norm * power(found.amplitudes)).sum(2, keepdim=True).detach() / (12 * bins) + 1e-15
    drift = 2 * math.pi / bins * tracks.phase[..., phase_model.DRIFT, None].detach()
    slopes = centred(symbols, change) / symbols @ error.imag / weight - drift * place
    moved = place[(torch.arange(bins, device=change.device) - (change[..., None] * bins).round().long()) % bins]
    return weight * (moved @ slopes[..., None])[..., 0].square() / place.square().sum()
