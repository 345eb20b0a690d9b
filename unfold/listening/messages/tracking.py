"""Follow a message's gain through time, from one noisy measurement of it in each of K equal intervals.

The gain is a chirp times a Gaussian process. The receiver does not know how fast the channel fades or how good the
device's oscillator is, so it takes the process under which the measurements are likeliest.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.listening.messages import tuning
from unfold.numerics import centred, phasor, power


class Track(NamedTuple):
    """The gains of B messages."""

    gain: Tensor  # [B, K]
    variance: Tensor  # [B, K], of its error
    frequency: Tensor  # [B], of the chirp at the message's middle, in cycles an interval
    rate: Tensor  # [B], in cycles an interval squared


def track(measured: Tensor, precision: Tensor, strength: Tensor, interval_s: float) -> Track:
    """Smooth measurements [B, K], with errors of variance 1/`precision`, of gains of mean power `strength` [B]."""
    frequency, rate = likeliest_chirp(measured, precision)
    time = centred(measured.shape[1], precision)
    chirp = phasor(frequency[:, None] * time + rate[:, None] * time.square() / 2)
    pairs, error = torch.view_as_real(measured * chirp.conj()).double(), 1 / precision.double()

    prior = strength[:, None, None, None] * correlations(len(time), interval_s)
    factors = torch.linalg.cholesky(prior + error.diag_embed()[:, None])
    whitened = torch.linalg.solve_triangular(factors, pairs[:, None], upper=False)
    surprise = whitened.square().sum((2, 3)) + 2 * factors.diagonal(dim1=2, dim2=3).log().sum(2)
    inverse = torch.cholesky_inverse(factors[torch.arange(len(factors)), surprise.argmin(1)])

    gain = torch.view_as_complex((pairs - error[..., None] * (inverse @ pairs)).float().contiguous())
    variance = error - error.square() * inverse.diagonal(dim1=1, dim2=2)
    return Track(gain * chirp, variance.float(), frequency, rate)


def likeliest_chirp(measured: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The frequency and rate [B] that synchronising has left, which are small."""
    count, reach = measured.shape[1], tuning.CHIRP_REACH * tuning.CHIRP_DEVIATION
    # A step of either grid turns the message's ends by an eighth of a cycle.
    steps = math.ceil(2 * count * reach)
    at_the_ends, frequencies = torch.arange(-steps, steps + 1) / (2 * count), torch.fft.fftfreq(4 * count)
    rates = at_the_ends * 2 / count
    chirps = phasor(-rates[:, None] * centred(count, rates).square() / 2)
    spectra = torch.fft.fft((measured * precision)[:, None] * chirps, n=len(frequencies))
    unlikely = (at_the_ends[:, None].square() + frequencies.square()) / (2 * tuning.CHIRP_DEVIATION**2)
    best = (power(spectra) / precision.sum(1)[:, None, None] - unlikely).flatten(1).argmax(1)
    return frequencies[best % len(frequencies)], rates[best // len(frequencies)]


@lru_cache(maxsize=8)
def correlations(count: int, interval_s: float) -> Tensor:
    """The processes to choose from, [P, K, K]: Wiener phase noise, on a line of sight and flat scatter."""
    time = torch.arange(count, dtype=torch.float64) * interval_s
    apart = (time[:, None] - time).abs()
    return torch.stack(
        [
            (-math.pi * linewidth_hz * apart).exp() * (1 - share + share * (2 * spread_hz * apart).sinc())
            for linewidth_hz, (share, spread_hz) in itertools.product(tuning.LINEWIDTHS_HZ, tuning.SCATTER)
        ]
    )
