"""Find when messages start, and their Doppler within the spacing. It needs neither their data nor their delay.

Sum the periods of a symbol at a comb's offset, which gives z[t, m]. Within half a block, a message's z[t] is one vector
times the code's a[t] and the Doppler's phase. So p_l[t] = sum_m z[t, m] conj(z[t - l, m]) is its power times
a[t] conj(a[t - l]) exp(j 2 pi f l). Correlate each lag l with the code's own products, and add the lags coherently.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfold.link.message.format import BINS, SYMBOL_SAMPLES, MessageFormat
from unfold.link.message.sequences import spreading_code
from unfold.listening.messages import tuning
from unfold.listening.messages.view import MessageView
from unfold.numerics import centred, phasor, power, vertex

PERIODS = SYMBOL_SAMPLES // BINS
PHASES = range(0, PERIODS - 1, PERIODS // tuning.STARTS_PER_SYMBOL)  # in periods
GUARD = 3 * SYMBOL_SAMPLES  # looked at beyond the starts, so that a peak's flank is not taken for a peak


class Sector(NamedTuple):
    """Where to search."""

    beam: Tensor  # [Na], of unit norm
    offsets_hz: Tensor  # [C]


class Hit(NamedTuple):
    """What may be a message."""

    height: float  # proportional to its power
    sigmas: float
    start: int  # in the view, to a tenth of a symbol
    frequency_hz: float  # at its middle, less whole spacings
    rate_hz_per_s: float
    beam: Tensor  # [Na]
    folded: Tensor  # [M, symbols], its z


class StartSearch:
    def __init__(self, format: MessageFormat, rates_hz_per_s: tuple[float, float]) -> None:
        """The Doppler's rate lies between the two."""
        self.format, code = format, spreading_code(format)
        chips, halves = code.in_time.flatten(), (2 * torch.arange(format.blocks)[:, None] + code.half).flatten()
        products = []
        for lag in range(1, min(tuning.MOST_LAGS + 1, int((code.half == 0).sum()))):
            products.append(pad(chips[lag:] * chips[:-lag].conj() * (halves[lag:] == halves[:-lag]), [lag, 0]))
            self.pairs = sum(int(one.count_nonzero()) for one in products)
            if lag >= tuning.LEAST_LAGS and self.pairs >= tuning.PAIRS * (format.symbols / format.word_bits) ** 2:
                break
        self.lags = torch.arange(1, len(products) + 1)

        # Half a step of the rate turns the longest lag by a quarter of a cycle at the message's ends.
        self.rate_resolution = 1 / (format.airtime_s * len(self.lags) * format.symbol_s)
        low, high = rates_hz_per_s
        count = math.ceil((high - low) / self.rate_resolution - tuning.RATE_SLACK) or 1
        self.rate_step = (high - low) / count
        self.rates = (low + high) / 2 + self.rate_step * centred(count, torch.zeros(0))
        self.time_s = (centred(format.symbols, self.rates) * format.symbol_s).double()
        turns = self.rates[:, None, None] * self.lags[:, None] * format.symbol_s * self.time_s.float()
        self.templates = torch.stack(products) * phasor(turns)  # [R, L, symbols]
        self._spectra = self.templates[..., :0]

        self.frequency_step = 1 / (
            tuning.FREQUENCIES_PER_LAG * max(len(self.lags), tuning.LEAST_LAGS) * format.symbol_s
        )
        count = math.ceil(2 * tuning.COMB_REACH / format.symbol_s / self.frequency_step)
        self.frequencies = self.frequency_step * centred(count, self.rates)  # about a comb's offset

    def __call__(self, view: MessageView, sectors: Sequence[Sector], starts: range) -> list[Hit]:
        """The hits among `starts`, or just outside them, highest first. The view must reach GUARD beyond."""
        hits: list[Hit] = []
        for sector in sectors:
            for folded, part in self.parts(view, sector, starts):
                hits += self._hits(folded, part, starts.start - GUARD)
            hits = distinct(hits, self.format)
        return hits

    def parts(self, view: MessageView, sector: Sector, starts: range) -> Iterator[tuple[Tensor, Sector]]:
        """z [C, phase, M, row] from GUARD before the starts, for a few of the sector's combs at a time."""
        length = (len(starts) + self.format.samples + 2 * GUARD) // SYMBOL_SAMPLES * SYMBOL_SAMPLES
        signal = view.received(sector.beam, slice(starts.start - GUARD, starts.start - GUARD + length))
        folded, size = _folded(signal, sector.offsets_hz / self.format.rate_hz), tuning.COMBS_AT_ONCE
        for part, offsets_hz in zip(folded.split(size), sector.offsets_hz.split(size), strict=True):
            yield part, Sector(sector.beam, offsets_hz)

    def _hits(self, folded: Tensor, sector: Sector, first: int) -> Iterator[Hit]:
        heights, deviation = self.heights(folded, sector.offsets_hz)
        best = heights.amax(1).mT.flatten(1)  # in time order
        peaks = best == max_pool1d(best[:, None], 2 * len(PHASES) - 1, 1, len(PHASES) - 1)[:, 0]
        peaks &= best > tuning.HIT_SIGMAS * deviation.mT.flatten(1)
        peaks[:, : len(PHASES)] = peaks[:, -len(PHASES) :] = False
        for comb, place in peaks.nonzero().tolist():
            row, phase = divmod(place, len(PHASES))
            frequency, rate = divmod(int(heights[comb, :, phase, row].argmax()), len(self.rates))
            three = best[comb, place - 1 : place + 2]
            yield Hit(
                float(three[1]),
                float(three[1] / deviation[comb, phase, row]),
                first + round((place + float(vertex(three))) * SYMBOL_SAMPLES / len(PHASES)),
                float(sector.offsets_hz[comb] + self.frequencies[frequency]),
                float(self.rates[rate]),
                sector.beam,
                folded[comb, phase, :, row : row + self.format.symbols].clone(),
            )

    def heights(self, folded: Tensor, offsets_hz: Tensor) -> tuple[Tensor, Tensor]:
        """From z, the sum of the lags' correlations [C, F * R, phase, start]; and its deviation in noise,
        [C, phase, start]. That is measured, since other messages raise it by more than their power.
        """
        rows, symbols, conjugate = folded.shape[-1], self.format.symbols, folded.conj().resolve_conj()
        size = next_fast_len(rows, real=True)  # of the factors 2, 3 and 5
        products = folded.new_zeros(len(folded), len(self.lags), len(PHASES), size)
        for lag in self.lags.tolist():
            products[:, lag - 1, :, lag:rows] = (folded[..., lag:] * conjugate[..., :-lag]).sum(2)
        if self._spectra.shape[-1] != size:
            self._spectra = torch.fft.fft(self.templates.transpose(0, 1), n=size).conj().resolve_conj()[:, :, None]
        correlations = torch.fft.ifft(torch.fft.fft(products)[:, :, None] * self._spectra)[..., : rows - symbols + 1]
        turns = phasor((offsets_hz[:, None, None] + self.frequencies[:, None]) * self.lags * self.format.symbol_s)
        stacked = torch.view_as_real(correlations).movedim(-1, 1).flatten(1, 2)
        heights = torch.cat([turns.real, turns.imag], dim=2) @ stacked.flatten(2)

        total = pad(power(products[:, 0, :, :rows]).double(), [1, 0]).cumsum(-1)
        energy = total[..., symbols:] - total[..., :-symbols]
        energy = energy + tuning.DYNAMIC_RANGE**2 * total[..., -1:] + 1e-30  # below that lies the FFT's rounding
        return heights.view(len(folded), -1, *stacked.shape[-2:]), (energy * (self.pairs / symbols / 2)).sqrt().float()

    def straight(self, hit: Hit) -> np.ndarray:
        """Its Doppler's rate and offset: the line along which the periodograms of the half blocks hold most."""
        code, format = spreading_code(self.format), self.format
        cycles = hit.frequency_hz * self.time_s + hit.rate_hz_per_s * self.time_s.square() / 2
        reference = code.in_time * phasor(cycles).to(torch.complex64).view_as(code.in_time)
        size = tuning.LINE_OVERSAMPLING * format.block_symbols
        periodograms = periodograms_of(hit.folded.unflatten(1, (*reference.shape, 1)), reference, code.in_half, size)

        bin_hz, end_s = 1 / (size * format.symbol_s), format.airtime_s / 2
        shifts = centred(2 * math.ceil(self.frequency_step / bin_hz) + 3, self.rates)
        slopes = centred(2 * math.ceil(self.rate_step * end_s / bin_hz) + 3, self.rates)  # in bins at the ends
        along = centred(len(periodograms), self.rates) * 2 / len(periodograms)
        bins = (shifts[:, None, None] + slopes[:, None] * along).round().long() % size
        energy = periodograms[torch.arange(len(periodograms)), bins].sum(2)
        shift, slope = divmod(int(energy[1:-1, 1:-1].argmax()), len(slopes) - 2)
        near = energy[shift : shift + 3, slope : slope + 3]
        between = vertex(torch.stack([near[:, 1], near[1]])).clamp(-1, 1)
        shift_hz, slope_hz = (
            float(shifts[shift + 1] + between[0]) * bin_hz,
            float(slopes[slope + 1] + between[1]) * bin_hz,
        )
        return np.array([hit.rate_hz_per_s + slope_hz / end_s, hit.frequency_hz + shift_hz])


def periodograms_of(periods: Tensor, reference: Tensor, in_half: Tensor, size: int) -> Tensor:
    """Of each half block, [2K, size], from P periods of each symbol [M, K, T, P] and the code's phases [K, T]."""
    halves = periods[:, :, None] * (reference.conj()[:, None] * in_half)[..., None]
    return power(torch.fft.fft(halves.flatten(3), n=size)).sum(0).flatten(0, 1)


def _folded(signal: Tensor, frequency: Tensor) -> Tensor:
    """z [C, phase, M, row] of a signal that is one symbol longer than those rows, at offsets [C] in cycles a sample."""
    by_place = signal.new_zeros(len(signal) + PERIODS)
    by_place[: len(signal)].view(BINS, -1).copy_(signal.view(-1, BINS).T)
    periods = by_place.unfold(0, len(signal), PHASES.step)[: len(PHASES)].unflatten(1, (-1, PERIODS)).mT
    weights = phasor(-frequency[:, None] * (BINS * torch.arange(PERIODS))) * PERIODS**-0.5
    sums = weights.expand(len(PHASES), -1, -1) @ periods
    return sums.transpose(0, 1).unflatten(2, (BINS, -1))[..., :-1]


def distinct(hits: list[Hit], format: MessageFormat) -> list[Hit]:
    """A message shows in several combs and beams, at one start, and at Dopplers that differ by multiples of 1/Tsym."""
    kept: list[Hit] = []
    by_symbol: dict[int, list[Hit]] = {}
    for hit in sorted(hits, key=lambda hit: -hit.height):
        symbol = hit.start // SYMBOL_SAMPLES
        near = (other for one in range(symbol - 1, symbol + 2) for other in by_symbol.get(one, ()))
        if not any(
            one_signal(hit.start - other.start, hit.frequency_hz - other.frequency_hz, format) for other in near
        ):
            kept.append(hit)
            by_symbol.setdefault(symbol, []).append(hit)
    return kept


def one_signal(apart: float, apart_hz: float, format: MessageFormat) -> bool:
    """Whether two starts and Dopplers may be one message's. The search cannot tell multiples of 1/Tsym."""
    lines = apart_hz * format.symbol_s
    return abs(apart) < SYMBOL_SAMPLES and abs(lines - round(lines)) < tuning.SAME_HIT_LINES
