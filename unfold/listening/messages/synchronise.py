"""From a hit to despread symbols: its beam, its delay and the drift of that, and the whole spacings of its Doppler.

Summing each half block against the code leaves one symbol's worth of samples, so all else is done on little data.
The two halves of a block carry the same symbols under different codes, and agree only at the right delay.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from unfold.dsp.beams import nearest_direction, plane_wave, shrink
from unfold.dsp.combining import sum_periods, window_sums
from unfold.dsp.grid import Grid
from unfold.link.message.format import BINS, SYMBOL_SAMPLES, MessageFormat
from unfold.link.message.sequences import pilots, spreading_code
from unfold.listening.messages import tuning
from unfold.listening.messages.demap import Despread
from unfold.listening.messages.search import PERIODS, Hit
from unfold.listening.messages.view import MessageView
from unfold.numerics import centred, phasor, power, ramp, vertex

MARGIN = tuning.MARGIN_PERIODS * BINS
DELAYS = tuning.DELAYS_PER_SAMPLE * BINS
FROM_MID_BAND = centred(BINS, torch.zeros(0))  # each subcarrier, in spacings


class Timing(NamedTuple):
    """Where a message lies in time and frequency. All but `start` hold at its middle."""

    start: int  # the sample of the view from which delays count
    delay: float  # in samples
    drift: float  # by how many samples the delay grows over the message
    frequency_hz: float  # the shift of the middle of the band, which dilation adds to the carrier's
    rate_hz_per_s: float
    spacings: int  # the whole ones in `frequency_hz`, whose phase counts from `start`

    @property
    def arrival(self) -> float:
        """Of the first sample, in the view."""
        return self.start + self.delay - self.drift / 2


class Synchronised(NamedTuple):
    timing: Timing
    beam: Tensor  # [Na], of unit norm
    subcarriers: Tensor  # [K, 2, M, Na], each half block with that timing undone. Noise has its variance in the view
    despread: Despread  # a batch of one
    noise: float  # in the beam, over the whole band
    evidence: float  # the halves' agreement, which is exponential with mean 1 in noise


class Halves(NamedTuple):
    """Each half block summed over its symbols: one symbol's samples, with a MARGIN at both ends."""

    sums: Tensor  # [K, 2, time, Na]
    frequency: Tensor  # [K, 2], the Doppler within the symbol, in cycles a sample
    derotation: Tensor  # [K, 2, time], which undoes it
    scale: Tensor  # [Na], the view's

    def in_beam(self, beam: Tensor) -> Tensor:
        return self.sums @ (beam.conj() / self.scale) * self.derotation

    def subcarriers(self, first: int) -> Tensor:
        """[K, 2, M, Na] of the symbol that begins at a sample. Delays count from the end of the first margin."""
        periods = self.sums[:, :, first : first + SYMBOL_SAMPLES].flatten(2).unflatten(2, (PERIODS, -1))
        time, weight = BINS * torch.arange(PERIODS), torch.tensor(PERIODS**-0.5)
        period = sum_periods(periods, self.frequency[..., None], time, weight).view(*periods.shape[:2], BINS, -1)
        period = period * self.derotation[:, :, first : first + BINS, None] / self.scale
        return torch.fft.fft(period.roll(first % BINS, 2), dim=2, norm="ortho")


class Synchroniser:
    def __init__(self, format: MessageFormat, grid: Grid, doppler_hz: float, carrier_hz: float) -> None:
        """Dopplers lie within `doppler_hz` either way. The drift is measured freely, up to what they would imply."""
        self.format, self.grid, self.doppler_hz, self.code = format, grid, doppler_hz, spreading_code(format)
        member = self.code.in_half
        self.lengths = member.sum(1)  # [2], in symbols
        self.weights = self.code.in_time.conj()[:, None] * member / self.lengths.sqrt()[:, None]  # [K, 2, T]
        self.symbol_s = centred(format.symbols, member.double()).view(format.blocks, -1) * format.symbol_s
        self.half_s = self.symbol_s.float() @ member.T / self.lengths  # [K, 2], from the message's middle

        most = doppler_hz / carrier_hz * format.samples
        self.drifts = tuning.DRIFT_STEP * centred(2 * math.ceil(most / tuning.DRIFT_STEP) + 3, member)
        harmonics = torch.fft.fftfreq(DELAYS) * DELAYS
        moved = self.half_s.mean(1)[:, None] / format.airtime_s * self.drifts
        self.lines = phasor(harmonics[:, None, None] * moved / BINS)  # [harmonic, K, drift]
        ratio = self.code.in_delay[:, 1] * self.code.in_delay[:, 0].conj()
        self.template = torch.fft.fft(ratio).conj()[:, harmonics.long() % BINS]

    def __call__(self, view: MessageView, hit: Hit) -> Synchronised | None:
        """None if the halves agree at no delay."""
        if hit.start < MARGIN or hit.start + self.format.samples + MARGIN > len(view):
            return None
        halves = self._halves(view, hit)
        central = halves.subcarriers(MARGIN)
        beam = self._beam(central, hit.beam)
        low, high = (
            (limit - hit.frequency_hz) / self.format.spacing_hz for limit in (-self.doppler_hz, self.doppler_hz)
        )
        spacings = range(min(math.ceil(low), 0), max(math.floor(high), 0) + 1)
        order = (torch.arange(BINS) + torch.tensor(spacings)[:, None]) % BINS  # where each puts the subcarriers
        delay, drift, evidence = self._delay((central @ beam.conj())[..., order].movedim(2, 0))
        if not evidence > tuning.SYNC_EVIDENCE:
            return None

        in_beam = halves.in_beam(beam)
        first = self._first_sample(in_beam, delay)
        delay += BINS * round((first - MARGIN - delay) / BINS)
        subcarriers = halves.subcarriers(first)
        aligning = self.delaying(delay, drift).conj()
        options = self.chips((subcarriers @ beam.conj())[..., order].movedim(2, 0) * aligning)
        # A wrong count of spacings turns the bins of both halves alike, so the Doppler can be refined first.
        frequency_hz, rate = self._residual_doppler(options[power(options.sum(2)).sum((1, 2)).argmax()])
        turning = phasor(-frequency_hz * self.half_s - rate * self.half_s.square() / 2)[..., None]
        despread = self._combined(options * turning)
        best = int(self._likelihood(despread).argmax())

        frequency_hz += hit.frequency_hz + spacings[best] * self.format.spacing_hz
        return Synchronised(
            Timing(hit.start, delay, drift, frequency_hz, hit.rate_hz_per_s + rate, spacings[best]),
            beam,
            subcarriers[:, :, order[best]] * (aligning * turning)[..., None],
            Despread(*(part[best, None] for part in despread)),
            _noise(in_beam[:, :, first : first + SYMBOL_SAMPLES]),
            evidence,
        )

    def delaying(self, delay: float, drift: float) -> Tensor:
        """What a delay and its drift do to the subcarriers of each half block, [K, 2, M]."""
        return phasor(-(delay + drift * self.half_s / self.format.airtime_s)[..., None] * FROM_MID_BAND / BINS)

    def chips(self, subcarriers: Tensor) -> Tensor:
        """Each half's measurement of its block's symbols, [..., K, 2, M]."""
        return torch.fft.ifft(subcarriers, norm="ortho") * self.code.in_delay.conj()

    def _halves(self, view: MessageView, hit: Hit) -> Halves:
        cycles = hit.frequency_hz * self.symbol_s + hit.rate_hz_per_s * self.symbol_s.square() / 2
        weights, parts = self.weights * phasor(-cycles).to(torch.complex64)[:, None], []
        for offset, columns in ((-MARGIN, slice(MARGIN)), (0, slice(None)), (MARGIN, slice(-MARGIN, None))):
            rows = view.samples[hit.start + offset :][: self.format.samples].unflatten(0, (*self.symbol_s.shape, -1))
            parts.append(weights @ rows[:, :, columns].flatten(2))
        frequency = (hit.frequency_hz + hit.rate_hz_per_s * self.half_s) / self.format.rate_hz
        count = SYMBOL_SAMPLES + 2 * MARGIN
        derotation = ramp(-frequency, count, BINS) * phasor(frequency * (count - 1) / 2)[..., None]
        return Halves(torch.cat(parts, dim=2).unflatten(2, (count, -1)), frequency, derotation, view.scale)

    def _beam(self, subcarriers: Tensor, beam: Tensor) -> Tensor:
        """One power iteration from the beam of the search, drawn to a plane wave as far as noise explains."""
        if len(beam) == 1:
            return beam
        values = subcarriers.flatten(0, 2)
        image = values.T @ (values.conj() @ beam) / len(values)
        along = float((image @ beam.conj()).real)
        noise = max(float(power(values).sum()) / len(values) - along, 0.0) / (len(beam) - 1)
        if not along > noise:
            return beam
        response = (image - noise * beam) / (along - noise)
        variance = torch.tensor(noise * along / (along - noise) ** 2 / len(values))
        return shrink(response, plane_wave(nearest_direction(response, self.grid), self.grid), variance)

    def _delay(self, subcarriers: Tensor) -> tuple[float, float, float]:
        """From [J, K, 2, M] under each count of spacings: the delay within a period, its drift, and the evidence."""
        samples = torch.fft.ifft(subcarriers, n=DELAYS)
        products = samples[:, :, 1] * samples[:, :, 0].conj()
        spectra = (torch.fft.fft(products) * self.template).permute(2, 0, 1) @ self.lines
        agreement = power(torch.fft.ifft(spectra.permute(1, 2, 0)))  # [J, drift, delay]
        inner = agreement[:, 1:-1]
        option, drift, delay = (int(index) for index in torch.unravel_index(inner.argmax(), inner.shape))
        near = agreement[option, drift : drift + 3].roll(1 - delay, 1)[:, :3]
        between = vertex(torch.stack([near[1], near[:, 1]]) / near[1, 1]).clamp(-1, 1).tolist()
        return (
            (delay + between[0]) / tuning.DELAYS_PER_SAMPLE,
            float(self.drifts[drift + 1]) + between[1] * tuning.DRIFT_STEP,
            float(near[1, 1] / power(products[option]).sum()) * tuning.DELAYS_PER_SAMPLE,
        )

    def _first_sample(self, in_beam: Tensor, delay: float) -> int:
        """Of the whole periods of delay, the one after which a symbol's length holds most."""
        first = round(delay) % BINS
        periods = in_beam[..., first : first + in_beam.shape[-1] - BINS].unflatten(-1, (-1, BINS))
        return first + BINS * int(power(window_sums(periods, PERIODS)).sum((0, 1, 3)).argmax())

    def _residual_doppler(self, chips: Tensor) -> tuple[float, float]:
        """A line through the phase that each block gains between its halves."""
        turns, time_s = (chips[:, 1] * chips[:, 0].conj()).sum(1), self.half_s.mean(1)
        offset, slope = turns.sum().angle(), torch.zeros(())
        for _ in range(tuning.DOPPLER_STEPS):
            left = turns * phasor(-(offset + slope * time_s) / math.tau)
            offset = offset + left.sum().angle()
            slope = slope + (left.imag @ time_s) / (left.abs() @ time_s.square()).clamp(min=1e-30)
        per_radian = 1 / (math.tau * float(self.half_s[0, 1] - self.half_s[0, 0]))
        return float(offset) * per_radian, float(slope) * per_radian

    def _combined(self, chips: Tensor) -> Despread:
        """The halves' sum, and the noise that their difference shows. A block's own counts if it is far from usual."""
        first, second = (self.lengths / self.lengths.sum()).sqrt().tolist()
        symbols = first * chips[:, :, 0] + second * chips[:, :, 1]
        noise = power(second * chips[:, :, 0] - first * chips[:, :, 1]).mean(2)
        reach = tuning.NOISE_BLOCKS // 2
        usual = avg_pool1d(noise[:, None], 2 * reach + 1, 1, reach, count_include_pad=False)[:, 0]
        floor = tuning.LEAST_NOISE * noise.mean(1, keepdim=True) + power(symbols).mean() / tuning.HIGHEST_SNR
        return Despread(symbols, torch.maximum(usual, noise / tuning.NOISE_OUTLIER).maximum(floor))

    def _likelihood(self, despread: Despread) -> Tensor:
        """Of each option's symbols, as pilots and QPSK under an unknown phase in each block."""
        noise, strength = despread.noise.amin(0), despread.strength.max()
        scaled = despread.symbols * ((2 * strength).sqrt() / noise)[:, None]
        phases = phasor(torch.arange(tuning.BLOCK_PHASES) / tuning.BLOCK_PHASES)
        parts = torch.view_as_real(scaled[..., None] * phases).flatten(-2)
        each = torch.where(pilots(self.format)[..., None], parts, torch.logaddexp(parts, -parts))
        return each.sum(2).unflatten(2, (-1, 2)).sum(3).logsumexp(2).sum(1)


def _noise(symbols: Tensor) -> float:
    """The variance of what does not repeat from one period to the next, away from the symbols' edges."""
    periods = symbols.unflatten(2, (PERIODS, BINS))[:, :, 1:-1]
    return float(power(periods - periods.mean(2, keepdim=True)).mean()) * (PERIODS - 2) / (PERIODS - 3)
