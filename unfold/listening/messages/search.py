"""Find when messages start, and their Doppler within the spacing. It needs neither their data nor their delay.

Sum the periods of a symbol at a comb's offset, which gives z[t, m]. Within half a block, a message's z[t] is one vector
times the code's a[t] and the Doppler's phase. So p_l[t] = sum_m z[t, m] conj(z[t - l, m]) is its power times
a[t] conj(a[t - l]) exp(j 2 pi f l). Correlate each lag l with the code's own products, and add the lags coherently.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfold.dsp.combining import sum_periods
from unfold.link.message.format import BINS, SYMBOL_SAMPLES, MessageFormat
from unfold.link.message.sequences import spreading_code
from unfold.listening.messages import tuning
from unfold.listening.messages.survey import Sector
from unfold.listening.messages.view import MessageView
from unfold.numerics import centred, phasor, power, vertex

PERIODS = SYMBOL_SAMPLES // BINS
PHASES = [round(index * PERIODS / tuning.STARTS_PER_SYMBOL) for index in range(tuning.STARTS_PER_SYMBOL)]  # periods
GUARD = 3 * SYMBOL_SAMPLES  # looked at beyond the starts, so that a peak's flank is not taken for a peak


class Hit(NamedTuple):
    """What may be a message."""

    height: float  # proportional to its power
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
        low, high = rates_hz_per_s
        count = math.ceil((high - low) * format.airtime_s * len(self.lags) * format.symbol_s - tuning.RATE_SLACK) or 1
        self.widest_hz_per_s = tuning.MOST_RATES / (format.airtime_s * len(self.lags) * format.symbol_s)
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
        origin = starts.start - GUARD
        rows = (starts.stop + self.format.samples + GUARD - origin) // SYMBOL_SAMPLES
        hits: list[Hit] = []
        for first in range(0, len(sectors), tuning.BEAMS_AT_ONCE):
            group = sectors[first : first + tuning.BEAMS_AT_ONCE]
            signals = view.beams(torch.stack([sector.beam for sector in group]), origin, rows * SYMBOL_SAMPLES)
            for (beam, offsets_hz), signal in zip(group, signals, strict=True):
                at_each = _folded(signal, offsets_hz / self.format.rate_hz)
                parts = at_each.split(tuning.COMBS_AT_ONCE), offsets_hz.split(tuning.COMBS_AT_ONCE)
                for folded, offsets in zip(*parts, strict=True):
                    hits += self._hits(folded, offsets, beam, origin)
            hits = distinct(hits, self.format)
        return hits

    def _hits(self, folded: Tensor, offsets_hz: Tensor, beam: Tensor, first: int) -> Iterator[Hit]:
        correlations, deviation = self._correlated(folded)
        turns = phasor((offsets_hz[:, None, None] + self.frequencies[:, None]) * self.lags * self.format.symbol_s)
        mixing = torch.cat([turns.real, turns.imag], dim=2)
        stacked = torch.view_as_real(correlations).movedim(-1, 1).flatten(1, 2)
        heights = (mixing @ stacked.flatten(2)).view(len(mixing), -1, *stacked.shape[-2:])  # [C, F * R, phase, start]

        best = heights.amax(1).mT.flatten(1)  # in time order
        peaks = best == max_pool1d(best[:, None], 2 * len(PHASES) - 1, 1, len(PHASES) - 1)[:, 0]
        peaks &= best > tuning.HIT_SIGMAS * deviation.mT.flatten(1)
        peaks[:, : len(PHASES)] = peaks[:, -len(PHASES) :] = False
        for comb, place in peaks.nonzero().tolist():
            row, phase = divmod(place, len(PHASES))
            frequency, rate = divmod(int(heights[comb, :, phase, row].argmax()), len(self.rates))
            three = best[comb, place - 1 : place + 2].clamp(min=0)
            yield Hit(
                float(three[1]),
                first + round((place + _apex(*three.sqrt().tolist())) * SYMBOL_SAMPLES / len(PHASES)),
                float(offsets_hz[comb] + self.frequencies[frequency]),
                float(self.rates[rate]),
                beam,
                folded[comb, phase, :, row : row + self.format.symbols].clone(),
            )

    def _correlated(self, folded: Tensor) -> tuple[Tensor, Tensor]:
        """From z [C, phase, M, row], each lag's correlation [C, L, R, phase, start]; and the deviation that their sum
        has in noise, [C, phase, start]. That is measured, since other messages raise it by more than their power.
        """
        rows, symbols, conjugate = folded.shape[-1], self.format.symbols, folded.conj().resolve_conj()
        size = next_fast_len(rows, real=True)  # of the factors 2, 3 and 5
        products = folded.new_zeros(len(folded), len(self.lags), len(PHASES), size)
        for lag in self.lags.tolist():
            products[:, lag - 1, :, lag:rows] = (folded[..., lag:] * conjugate[..., :-lag]).sum(2)
        if self._spectra.shape[-1] != size:
            self._spectra = torch.fft.fft(self.templates.transpose(0, 1), n=size).conj().resolve_conj()[:, :, None]
        correlations = torch.fft.ifft(torch.fft.fft(products)[:, :, None] * self._spectra)

        total = pad(power(products[:, 0, :, :rows]).double(), [1, 0]).cumsum(-1)
        energy = total[..., symbols:] - total[..., :-symbols]
        energy = energy + tuning.DYNAMIC_RANGE**2 * total[..., -1:] + 1e-30  # below that lies the FFT's rounding
        return correlations[..., : rows - symbols + 1], (energy * (self.pairs / symbols / 2)).sqrt().float()

    def refined(self, hit: Hit) -> Hit:
        """With the Doppler and rate along whose line the periodograms of the half blocks hold most."""
        code, format = spreading_code(self.format), self.format
        cycles = hit.frequency_hz * self.time_s + hit.rate_hz_per_s * self.time_s.square() / 2
        reference = code.in_time * phasor(cycles).to(torch.complex64).view_as(code.in_time)
        despread = (hit.folded.unflatten(1, reference.shape) * reference.conj()).transpose(0, 1)
        halves = despread[:, None] * code.in_half[:, None]
        size = tuning.LINE_OVERSAMPLING * format.block_symbols
        periodograms = power(torch.fft.fft(halves, n=size)).sum(2).flatten(0, 1)

        bin_hz, end_s = 1 / (size * format.symbol_s), format.airtime_s / 2
        shifts = centred(2 * math.ceil(self.frequency_step / bin_hz) + 3, self.rates)
        slopes = centred(2 * math.ceil(self.rate_step * end_s / bin_hz) + 3, self.rates)  # in bins at the ends
        along = centred(len(periodograms), self.rates) * 2 / len(periodograms)
        bins = (shifts[:, None, None] + slopes[:, None] * along).round().long() % size
        energy = periodograms[torch.arange(len(periodograms)), bins].sum(2)
        shift, slope = divmod(int(energy[1:-1, 1:-1].argmax()), len(slopes) - 2)
        near = energy[shift : shift + 3, slope : slope + 3]
        between = vertex(torch.stack([near[:, 1], near[1]])).clamp(-1, 1)
        return hit._replace(
            frequency_hz=hit.frequency_hz + float(shifts[shift + 1] + between[0]) * bin_hz,
            rate_hz_per_s=hit.rate_hz_per_s + float(slopes[slope + 1] + between[1]) * bin_hz / end_s,
        )


def _folded(signal: Tensor, frequency: Tensor) -> Tensor:
    """z [C, phase, M, row] of a signal that is one symbol longer than those rows, at offsets [C] in cycles a sample."""
    time, weight = BINS * torch.arange(PERIODS), torch.tensor(PERIODS**-0.5)
    by_place = signal.new_zeros(len(signal) + PERIODS)
    by_place[: len(signal)].view(BINS, -1).copy_(signal.view(-1, BINS).T)
    periods = (by_place[phase : phase + len(signal)].view(-1, PERIODS).T for phase in PHASES)
    sums = [sum_periods(one, frequency, time, weight) for one in periods]
    return torch.stack(sums, dim=1).unflatten(2, (BINS, -1))[..., :-1]


def _apex(left: float, middle: float, right: float) -> float:
    """Where a triangle through three heights peaks, in steps from the middle one."""
    return (right - left) / (2 * (middle - min(left, right)) or 1.0)


def distinct(hits: list[Hit], format: MessageFormat) -> list[Hit]:
    """A message shows in several combs and beams, at one start, and at Dopplers that differ by multiples of 1/Tsym."""
    kept: list[Hit] = []
    by_symbol: dict[int, list[Hit]] = {}
    for hit in sorted(hits, key=lambda hit: -hit.height):
        symbol = hit.start // SYMBOL_SAMPLES
        near = (other for one in range(symbol - 1, symbol + 2) for other in by_symbol.get(one, ()))
        if not any(_same(hit, other, format) for other in near):
            kept.append(hit)
            by_symbol.setdefault(symbol, []).append(hit)
    return kept


def _same(one: Hit, other: Hit, format: MessageFormat) -> bool:
    return abs(one.start - other.start) < SYMBOL_SAMPLES and on_one_line(one.frequency_hz - other.frequency_hz, format)


def on_one_line(apart_hz: float, format: MessageFormat) -> bool:
    """Whether two Dopplers differ by a multiple of 1/Tsym, which the search cannot tell."""
    lines = apart_hz * format.symbol_s
    return abs(lines - round(lines)) < tuning.SAME_HIT_LINES
