"""All that follows from the codes alone."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.dsp.lag_scan import lag_table
from unfold.dsp.observation import observe_codes
from unfold.sensing.paths import tuning
from unfold.sensing.paths.phase_model import phase_modes, polynomials


class Regression(NamedTuple):
    """P modes on I points, ready for a weighted regression."""

    size: Tensor  # [P], the RMS of each
    basis: Tensor  # [I, P + 1]: the modes at unit RMS, and a constant
    products: Tensor  # [I, (P + 1)^2], of every two of those


class CodeTables(NamedTuple):
    """What the model of a real path precomputes from the codes."""

    codes: Tensor  # [U, T, M] in delay-time, of mean power 1
    gain: Tensor  # [U], the RMS that was taken out
    lagged: Tensor  # [M, lags, U, T], their `lag_table`
    modes: Tensor  # [modes, T, M], the `phase_modes`
    trends: Tensor  # [degrees, T, 1], the modes of the amplitude's logarithm
    on_modes: Regression  # in radians
    on_trends: Regression


def code_tables(codes: Tensor, lagged: Tensor | None = None) -> CodeTables:
    """`lagged` is most of the work, so a caller that has kept it passes it."""
    codes, gain = observe_codes(codes)
    root = math.sqrt(codes.shape[1])
    codes = codes * root
    powers = polynomials(codes.shape[1], gain)
    modes, trends = phase_modes(powers, codes.shape[2]), powers[: tuning.FADING_DEGREE]
    on_modes, on_trends = regression_on(2 * math.pi * modes), regression_on(trends)
    if lagged is None:
        lagged = lag_table(codes, tuning.LAGS)
    return CodeTables(codes, gain / root, lagged, modes, trends, on_modes, on_trends)


def burst_samples(tables: CodeTables, grid: Grid) -> int:
    return tables.codes.shape[1] * grid.length


def regression_on(modes: Tensor) -> Regression:
    size = (modes.square().mean((1, 2)) + 1e-9).sqrt()
    basis = pad(modes.flatten(1) / size[:, None], [0, 0, 0, 1], value=1.0)
    return Regression(size, basis.T, (basis[:, None] * basis).flatten(0, 1).T)


def evidence(ratio: Tensor, tables: CodeTables) -> Tensor:
    """The log-likelihood ratio of an energy over a noise that was itself measured on the track's T M values."""
    values = tables.codes.shape[1] * tables.codes.shape[2]
    return (values - tables.codes.shape[2]) * (ratio.clamp(min=0.0) / values).log1p()


def noise_peak(tables: CodeTables, margin: float) -> float:
    """The `evidence` that noise alone reaches in one comb's search, `margin` nats rarer: the tail of a gamma law."""
    devices, symbols, bins = tables.codes.shape
    nats = math.log(tuning.CELLS_PER_CHIP * devices * symbols * bins) + margin
    return bins + math.sqrt(2 * bins * nats) + 2 * nats / 3
