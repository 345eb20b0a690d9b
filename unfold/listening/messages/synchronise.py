"""From a hit to despread symbols: its beam, its delay and the drift of that, and the whole spacings of its Doppler.

Summing each half block against the code leaves one symbol's worth of samples, so all else is done on little data.
The two halves of a block carry the same symbols under different codes, and agree only at the right delay.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from unfold.dsp.beams import shrink
from unfold.link.message.format import BINS, SYMBOL_SAMPLES, MessageFormat
from unfold.link.message.sequences import pilots, spreading_code
from unfold.listening.messages import tuning
from unfold.listening.messages.decode import Despread
from unfold.listening.messages.search import PERIODS, Hit
from unfold.listening.messages.view import MessageView
from unfold.numerics import centred, phasor, power, ramp, vertex

MARGIN = tuning.MARGIN_PERIODS * BINS
DELAYS = tuning.DELAYS_PER_SAMPLE * BINS
FROM_MID_BAND = centred(BINS, torch.zeros(0))  # each subcarrier, in spacings
MID_BAND = (BINS - 1) / 2 / BINS  # in cycles a sample


class Timing(NamedTuple):
    """Where a message lies in time and frequency. The delay holds at its middle, from which time counts."""

    start: int  # the sample of the view from which delays count
    delay: float  # in samples
    drift: float  # by how many samples the delay grows over the message
    doppler: np.ndarray  # for `polyval`, in Hz against seconds. It is the shift of mid-band, so dilation is in it
    spacings: int  # the whole ones in `doppler`, whose phase counts from `start`

    @property
    def arrival(self) -> float:
        """Of the first sample, in the view."""
        return self.start + self.delay - self.drift / 2


class Synchronised(NamedTuple):
    timing: Timing
    beam: Tensor  # [R], of unit norm, over as many of the view's rows as it needs
    subcarriers: Tensor  # [K, 2, M, R], each half block with that timing undone. Noise has its variance in the view
    despread: Despread  # a batch of one
    noise: float  # in the beam, over the whole band
    evidence: float  # the halves' agreement, which is exponential with mean 1 in noise


class Synchroniser:
    def __init__(self, format: MessageFormat, doppler_hz: float, carrier_hz: float) -> None:
        """Dopplers lie within `doppler_hz` either way. The drift is measured freely, up to what they would imply."""
        self.format, self.doppler_hz, self.code = format, doppler_hz, spreading_code(format)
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

    def __call__(
        self, view: MessageView, hit: Hit, doppler: np.ndarray, spill: float = tuning.SPILL
    ) -> Synchronised | None:
        """Given its Doppler but for whole spacings. None if the halves agree at no delay."""
        if hit.start < MARGIN or hit.start + self.format.samples + MARGIN > len(view):
            return None
        searched = view.in_rows(hit.beam, spill)
        halves = self._halves(view.rows[: len(searched), hit.start - MARGIN :], doppler)
        central = _subcarriers(halves, MARGIN)
        beam = _beam(central, searched / searched.norm())
        low, high = ((limit - doppler[-1]) / self.format.spacing_hz for limit in (-self.doppler_hz, self.doppler_hz))
        spacings = range(min(math.ceil(low), 0), max(math.floor(high), 0) + 1)
        order = (torch.arange(BINS) + torch.tensor(spacings)[:, None]) % BINS  # where each puts the subcarriers
        delay, drift, evidence = self._delay((central @ beam.conj())[..., order].movedim(2, 0))
        if not evidence > tuning.SYNC_EVIDENCE:
            return None

        in_beam = torch.tensordot(beam.conj(), halves, 1)
        first = _first_sample(in_beam, delay)
        noise = _noise(in_beam[:, :, first : first + SYMBOL_SAMPLES])
        is_strong = power(central @ beam.conj()).mean() > noise * (1 + tuning.MASKING_SNR * self.lengths.mean())
        if len(beam) < len(hit.beam) and (is_strong or power(beam[0]) < tuning.SAME_BEAM):
            return self(view, hit, doppler, spill=0)  # too much of it would stay in the other rows

        delay += BINS * round((first - MARGIN - delay) / BINS)
        subcarriers = _subcarriers(halves, first)
        aligning = self.delaying(delay, drift).conj()
        options = (subcarriers @ beam.conj())[..., order].movedim(2, 0) * aligning
        options = torch.fft.ifft(options, norm="ortho") * self.code.in_delay.conj()  # each half's view of the symbols
        # A wrong count of spacings turns the bins of both halves alike, so the Doppler can be refined first.
        chirp = self._residual_doppler(options[power(options.sum(2)).sum((1, 2)).argmax()])
        turning = carrier(-chirp, self.half_s.numpy())[..., None]
        despread = self._combined(options * turning)
        best = int(self._likelihood(despread).argmax())

        doppler = np.polyadd(doppler, chirp + [0, spacings[best] * self.format.spacing_hz])
        timing = Timing(hit.start, delay, drift, doppler, spacings[best])
        aligned = subcarriers[:, :, order[best]] * (aligning * turning)[..., None]
        return Synchronised(timing, beam, aligned, Despread(*(part[best, None] for part in despread)), noise, evidence)

    def delaying(self, delay: float, drift: float) -> Tensor:
        """What a delay and its drift do to the subcarriers of each half block, [K, 2, M]."""
        return phasor(-(delay + drift * self.half_s / self.format.airtime_s)[..., None] * FROM_MID_BAND / BINS)

    def _halves(self, rows: Tensor, doppler: np.ndarray) -> Tensor:
        """Each half block summed over its symbols, less the Doppler: [R, K, 2, a symbol and two MARGINs]."""
        weights = self.weights * carrier(doppler, self.symbol_s.numpy()).conj()[:, None]
        count, parts = SYMBOL_SAMPLES + 2 * MARGIN, []
        for first, columns in ((0, slice(MARGIN)), (MARGIN, slice(None)), (2 * MARGIN, slice(-MARGIN, None))):
            symbols = rows[:, first : first + self.format.samples].unflatten(1, (*self.symbol_s.shape, -1))
            parts.append(torch.stack([weights @ row[..., columns] for row in symbols]))
        return torch.cat(parts, dim=3).mul_(
            centred_tone(-np.polyval(doppler, self.half_s.numpy()) / self.format.rate_hz, count)
        )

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

    def _residual_doppler(self, chips: Tensor) -> np.ndarray:
        """A line through the phase that each block gains between its halves."""
        turns, time_s = (chips[:, 1] * chips[:, 0].conj()).sum(1), self.half_s.mean(1)
        offset, slope = turns.sum().angle(), torch.zeros(())
        for _ in range(tuning.DOPPLER_STEPS):
            left = turns * phasor(-(offset + slope * time_s) / math.tau)
            offset = offset + left.sum().angle()
            slope = slope + (left.imag @ time_s) / (left.abs() @ time_s.square()).clamp(min=1e-30)
        per_radian = 1 / (math.tau * float(self.half_s[0, 1] - self.half_s[0, 0]))
        return np.array([float(slope) * per_radian, float(offset) * per_radian])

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
        is_pilot = pilots(self.format)
        # A quarter turn maps QPSK onto itself, so only the pilots need every phase.
        parts = torch.view_as_real((scaled * ~is_pilot).unsqueeze(2) * phases[: len(phases) // 4, None]).flatten(3)
        known = torch.view_as_real((scaled * is_pilot).sum(2, keepdim=True) * phases).sum(3)
        return (torch.logaddexp(parts, -parts).sum(3).repeat(1, 1, 4) + known).logsumexp(2).sum(1)


def carrier(doppler: np.ndarray, time_s: np.ndarray, cycles: np.ndarray | float = 0.0) -> Tensor:
    """The phasor that a Doppler has turned to at these times, with so many more cycles."""
    turned = np.polyval(doppler / np.arange(len(doppler), 0, -1), time_s) * time_s
    return phasor(torch.from_numpy(turned + cycles).frac().float())


def centred_tone(cycles_per_sample: np.ndarray, count: int) -> Tensor:
    """[..., count], with no phase in the middle."""
    frequency = torch.tensor(cycles_per_sample, dtype=torch.float32)
    return ramp(frequency, count, BINS) * phasor(-frequency * (count - 1) / 2)[..., None]


def _subcarriers(halves: Tensor, first: int) -> Tensor:
    """[K, 2, M, R] of the symbol that begins at a sample. Delays count from the end of the first margin."""
    period = halves[..., first : first + SYMBOL_SAMPLES].unflatten(-1, (PERIODS, BINS)).sum(-2) * PERIODS**-0.5
    return torch.fft.fft(period.roll(first % BINS, -1), norm="ortho").movedim(0, -1).contiguous()


def _beam(subcarriers: Tensor, beam: Tensor) -> Tensor:
    """One power iteration from the beam of the search, drawn back to that as far as noise explains."""
    values = subcarriers.flatten(0, 2)
    image = values.T @ (values.conj() @ beam) / len(values)
    along = float((image @ beam.conj()).real)
    noise = max(float(power(values).sum()) / len(values) - along, 0.0) / max(len(beam) - 1, 1)
    if not along > noise:
        return beam
    variance = torch.tensor(noise * along / (along - noise) ** 2 / len(values))
    return shrink((image - noise * beam) / (along - noise), beam, variance)


def _first_sample(in_beam: Tensor, delay: float) -> int:
    """Of the whole periods of delay, the one after which a symbol's length holds most."""
    first = round(delay) % BINS
    periods = in_beam[..., first : first + in_beam.shape[-1] - BINS].unflatten(-1, (-1, BINS))
    windows = periods.new_ones(periods.shape[2] - PERIODS + 1, periods.shape[2]).triu().tril(PERIODS - 1)
    return first + BINS * int(power(windows @ periods).sum((0, 1, 3)).argmax())


def _noise(symbols: Tensor) -> float:
    """The variance of what does not repeat from one period to the next, away from the symbols' edges."""
    periods = symbols.unflatten(2, (PERIODS, BINS))[:, :, 1:-1]
    return float(power(periods - periods.mean(2, keepdim=True)).mean()) * (PERIODS - 2) / (PERIODS - 3)
