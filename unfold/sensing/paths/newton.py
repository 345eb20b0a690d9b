"""Gauss-Newton steps on a track's slow parameters, from its combined periods and their model, both [B, D, T, M]."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.numerics import power
from unfold.sensing.paths import tuning
from unfold.sensing.paths.tables import CodeTables, Regression


def prior_precision(drift: Tensor, chirp: Tensor, wander: Tensor) -> Tensor:
    """Of each phase coefficient. The Doppler and the delay are free, and a wandering phase favours slow bends."""
    degree = torch.arange(3, tuning.PHASE_DEGREE + 1, device=wander.device)
    return pad(torch.cat([drift[None], chirp[None], 3 * wander / degree]).pow(-2), [2, 0])


def phase_step(seen: Tensor, model: Tensor, share: Tensor, phase: Tensor, prior: Tensor, tables: CodeTables) -> Tensor:
    seen, model = torch.fft.fft(seen, norm="ortho"), torch.fft.fft(model, norm="ortho")
    return _step((seen * model.conj()).imag, share * power(model), tables.on_modes, phase, prior)


def fading_step(
    seen: Tensor, model: Tensor, share: Tensor, fading: Tensor, prior: Tensor, tables: CodeTables
) -> Tensor:
    weight = share * power(model).sum(3, keepdim=True)
    error = (seen * model.conj()).real.sum(3, keepdim=True) - weight
    step = 0.5 * _step(2 * error, weight, tables.on_trends, 2 * fading, prior.expand_as(fading))
    return (fading + step).clamp(-1.0, 1.0) - fading


def frequency_step(weighted: Tensor, model: Tensor, share: Tensor, grid: Grid) -> Tensor:
    """From the periods weighted by time in the symbol, of the symbols that are whole."""
    model = model * (share == 1)
    limit = tuning.MAX_FREQUENCY_STEP_LINES / grid.length
    spread = (grid.span**2 - grid.bins**2) / 12
    step = (weighted * model.conj()).imag.sum((2, 3)) / (2 * math.pi * spread * power(model).sum((2, 3)) + 1e-12)
    return step.clamp(-limit, limit)


def _step(error: Tensor, weight: Tensor, modes: Regression, current: Tensor, prior: Tensor) -> Tensor:
    """Regress an error on modes, with a prior (its precision times the noise) and at most one unit RMS in each.

    A constant is regressed too, and dropped: the amplitudes take it up.
    """
    size, basis, products = modes
    total = weight.sum((2, 3))[..., None] + 1e-12
    ridge = 0.5 * prior / (total * size.square())
    hessian = (weight.flatten(2) @ products / total).unflatten(2, (basis.shape[1], -1))
    pull = error.flatten(2) @ basis / total - pad(ridge * current * size, [0, 1])
    step = torch.linalg.solve_ex(hessian + torch.diag_embed(pad(ridge, [0, 1]) + tuning.NEWTON_RIDGE), pull[..., None])[
        0
    ]
    return step[..., :-1, 0].clamp(-1.0, 1.0) / size
