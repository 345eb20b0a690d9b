"""All that follows from the codes alone, and the modes of a track's phase and fading."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import centred
from unfold.sensing.paths import tuning


class Regression(NamedTuple):
    """The modes of the phase and of the fading, each with a constant, ready for one weighted regression."""

    size: Tensor  # [modes], the RMS of each in radians or nepers
    basis: Tensor  # [T * M * 2, modes], at unit RMS: the fading's on the real parts, the phase's on the imaginary
    products: Tensor  # [T, modes^2], the mean product of every two in each symbol


class CodeTables(NamedTuple):
    """What the model of a real path precomputes from the codes."""

    codes: Tensor  # [U, T, M] in delay-time, of mean power 1/T
    gain: Tensor  # [U], which was taken out of them
    modes: Tensor  # [modes, T, M], the phase in cycles that each coefficient puts on each symbol and subcarrier
    trends: Tensor  # [degrees, T], the modes of the amplitude's logarithm
    regression: Regression
    amplifier: Tensor | None  # [knots], the devices' complex gain against amplitude, if it is not flat


def code_tables(codes: Tensor, gain: Tensor, amplifier: Tensor | None = None) -> CodeTables:
    """From the result of `observe_codes`."""
    _, symbols, bins = codes.shape
    powers = polynomials(symbols, gain)
    time, delay = centred(symbols, gain)[:, None], -centred(bins, gain) / bins
    first = torch.stack(torch.broadcast_tensors(time, delay, delay * time / symbols))
    modes = torch.cat([first, powers[2:, :, None].expand(-1, -1, bins), torch.ones_like(first[:1])])
    fading = powers[: tuning.FADING_DEGREE + 1].roll(-1, 0)[..., None, None].expand(-1, -1, bins, 1)
    both = torch.cat([pad(2 * math.pi * modes[..., None], [1, 0]), pad(fading, [0, 1])]).flatten(2)
    size = (2 * both.square().mean((1, 2)) + 1e-9).sqrt()
    basis = both.permute(1, 2, 0) / size
    regression = Regression(size, basis.flatten(0, 1), (basis.mT @ basis).flatten(1) / bins)
    return CodeTables(codes, gain, modes, powers[1 : tuning.FADING_DEGREE + 1], regression, amplifier)


def polynomials(symbols: int, like: Tensor) -> Tensor:
    """Orthogonal polynomials in time from degree 0, [degrees, T], of unit RMS; zero if T is too short for one."""
    degrees = torch.arange(min(tuning.PHASE_DEGREE + 1, symbols), device=like.device)
    vectors, triangle = torch.linalg.qr((2 * centred(symbols, like)[:, None] / symbols) ** degrees)
    found = vectors * (triangle.diagonal().sign() * math.sqrt(symbols))
    return pad(found.T, [0, 0, 0, tuning.PHASE_DEGREE + 1 - degrees.shape[0]])


def evidence(ratio: Tensor, tables: CodeTables) -> Tensor:
    """The log-likelihood ratio of an energy over a noise that was itself measured on the track's T M values."""
    values = tables.codes.shape[1] * tables.codes.shape[2]
    return (values - tables.codes.shape[2]) * (ratio.clamp(min=0.0) / values).log1p()


def noise_peak(tables: CodeTables, margin: float) -> float:
    """The `evidence` that noise alone reaches in one comb's search, `margin` nats rarer: the tail of a gamma law."""
    devices, symbols, bins = tables.codes.shape
    nats = math.log(tuning.CELLS_PER_CHIP * devices * symbols * bins) + margin
    return bins + math.sqrt(2 * bins * nats) + 2 * nats / 3
