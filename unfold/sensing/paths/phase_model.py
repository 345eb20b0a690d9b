"""A track's phase over symbols and subcarriers, as a sum of modes. Its fading is a polynomial in time too."""

import torch
from torch import Tensor

from unfold.numerics import centred
from unfold.sensing.paths import tuning

# The index of each coefficient. Those after CHIRP are the phase's higher degrees in time.
DOPPLER = 0  # in cycles a symbol
DELAY = 1  # in samples after the track's start
DRIFT = 2  # of the delay over the burst, in samples
CHIRP = 3  # the quadratic phase, in cycles RMS


def polynomials(symbols: int, like: Tensor) -> Tensor:
    """Orthogonal polynomials in time from degree 1, [degrees, T, 1], of unit RMS; zero if T is too short for one."""
    time = centred(symbols, like)[:, None]
    found = [torch.ones_like(time), time / time.square().mean().sqrt()]
    for degree in range(2, tuning.PHASE_DEGREE + 1):  # Gram's recurrence
        new = time * found[-1] - found[-2] * (time * found[-1] * found[-2]).mean()
        found.append(new * float(degree < symbols) / (new.square().mean() + 1e-12).sqrt())
    return torch.stack(found[1:])


def phase_modes(powers: Tensor, bins: int) -> Tensor:
    """The phase in cycles, [modes, T, M], that one unit of each coefficient puts on each symbol and subcarrier."""
    symbols = powers.shape[1]
    time, delay = centred(symbols, powers)[:, None], -centred(bins, powers) / bins
    first = torch.broadcast_tensors(time, delay, delay * time / symbols)
    return torch.cat([torch.stack(first), powers[1:].expand(-1, -1, bins)])


def only_term(index: int, coefficients: Tensor) -> Tensor:
    """A mask of one coefficient, over the last axis."""
    return torch.arange(coefficients.shape[-1], device=coefficients.device) == index
