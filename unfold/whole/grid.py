"""The sizes that every step needs, and all that follows from the codes alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.lag_scan import lag_table
from unfold.core.observation import observe_codes
from unfold.link.scenario import Scenario
from unfold.numerics import centred


class Grid(NamedTuple):
    bins: int  # M
    length: int  # the samples of an OFDM symbol with its prefix
    span: int  # those that are summed: its whole periods
    guard: int  # those left out before them. The rest are split between the ends, where other symbols reach
    reach: int  # the Doppler is within this many spacings, or multiples of 1/Tsym if there is one period
    array_z: int
    array_y: int


def grid_of(scenario: Scenario, doppler_hz: float) -> Grid:
    bins, length = scenario.delay_bins, scenario.symbol_samples
    span, step = length // bins * bins, bins if length >= 2 * bins else length
    reach = min(math.ceil(doppler_hz * scenario.sample_s * step - 0.5), (step - 1) // 2)
    return Grid(bins, length, span, (length - span) // 2, reach, scenario.array_z, scenario.array_y)


class Regression(NamedTuple):
    """P modes on I points, ready for a weighted regression."""

    size: Tensor  # [P], the RMS of each
    basis: Tensor  # [I, P + 1]: the modes at unit RMS, and a constant
    products: Tensor  # [I, (P + 1)^2], of every two of those


class Codebook(NamedTuple):
    codes: Tensor  # [U, T, M] in delay-time, of mean power 1
    gain: Tensor  # [U], the RMS that was taken out
    lagged: Tensor  # [M, lags, U, T], their `lag_table`
    modes: Tensor  # [8, T, M]: the phase in cycles that one unit of each column of a curve puts on a subcarrier
    trends: Tensor  # [2, T, 1]: the same for the logarithm of the amplitude
    on_modes: Regression  # in radians
    on_trends: Regression


def codebook(codes: Tensor, lags: int) -> Codebook:
    codes, gain = observe_codes(codes)
    root = math.sqrt(codes.shape[1])
    codes = codes * root
    powers = polynomials(codes.shape[1], gain)
    modes, trends = phase_modes(powers, codes.shape[2]), powers[:2]
    on_modes, on_trends = regression_on(2 * math.pi * modes), regression_on(trends)
    return Codebook(codes, gain / root, lag_table(codes, lags), modes, trends, on_modes, on_trends)


def regression_on(modes: Tensor) -> Regression:
    size = (modes.square().mean((1, 2)) + 1e-9).sqrt()
    basis = pad(modes.flatten(1) / size[:, None], [0, 0, 0, 1], value=1.0)
    return Regression(size, basis.T, (basis[:, None] * basis).flatten(0, 1).T)


def polynomials(symbols: int, like: Tensor) -> Tensor:
    """Orthogonal polynomials in time of degrees 1 to 6, [6, T, 1], of unit RMS; zero if T is too short for one."""
    time = centred(symbols, like)[:, None]
    found = [torch.ones_like(time), time / time.square().mean().sqrt()]
    for degree in range(2, 7):  # Gram's recurrence
        new = time * found[-1] - found[-2] * (time * found[-1] * found[-2]).mean()
        found.append(new * float(degree < symbols) / (new.square().mean() + 1e-12).sqrt())
    return torch.stack(found[1:])


def phase_modes(powers: Tensor, bins: int) -> Tensor:
    """The Doppler in cycles a symbol; the delay, and its drift over the burst, in samples; then the phase's bends."""
    symbols = powers.shape[1]
    time, delay = centred(symbols, powers)[:, None], -centred(bins, powers) / bins
    first = torch.broadcast_tensors(time, delay, delay * time / symbols)
    return torch.cat([torch.stack(first), powers[1:].expand(-1, -1, bins)])


def evidence(ratio: Tensor, book: Codebook) -> Tensor:
    """The log-likelihood ratio of an energy over a noise that was itself measured on the track's T M values."""
    values = book.codes.shape[1] * book.codes.shape[2]
    return (values - book.codes.shape[2]) * (ratio.clamp(min=0.0) / values).log1p()


def noise_peak(book: Codebook, margin: float) -> float:
    """The `evidence` that noise alone reaches in one comb's search, `margin` nats rarer: the tail of a gamma law."""
    devices, symbols, bins = book.codes.shape
    nats = math.log(16.0 * devices * symbols * bins) + margin
    return bins + math.sqrt(2 * bins * nats) + 2 * nats / 3
