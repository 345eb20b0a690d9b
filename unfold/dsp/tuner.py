"""From a radio's rate and centre to the link's own: M samples to a symbol's useful part, with subcarrier 0 at 0 Hz."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import soxr
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp import tuning
from unfold.link.band import Band
from unfold.numerics import phasor

BLOCK, GUARD = 8192, 256  # of the band's filter, at twice the link's rate
Dopplers = tuple[float, float]  # the lowest and the highest, in Hz


def with_margins(pieces: Iterable[Tensor], size: int, margin: int) -> Iterator[tuple[Tensor, int, int]]:
    """The same samples [time, ...] in blocks of one size, so that nothing later depends on how they came.

    Each has up to `margin` more to either side, and comes with the count of those before it, and of its own.
    """
    held, count, lead = list[Tensor](), 0, 0
    for piece in chain(pieces, [None]):
        if piece is not None:
            held.append(piece)
            count += len(piece)
        while count >= lead + (1 if piece is None else size + margin):
            joined, used = held[0] if len(held) == 1 else torch.cat(held), lead + size - margin
            yield joined[: lead + size + margin], lead, min(count - lead, size)
            held, count, lead = [joined[used:]] if count > used else [], count - used, margin


def reblocked(pieces: Iterable[Tensor], size: int) -> Iterator[Tensor]:
    return (block for block, _, _ in with_margins(pieces, size, 0))


class Tuner:
    """Doppler moves a packet's outer subcarriers past the link's own Nyquist frequency, where a resampler would cut
    them. So resample to twice that rate, keep the band that `doppler_hz` spans, and let its ends alias. Both ends then
    bring their noise, so the band should be no wider than it has to be.
    """

    def __init__(self, band: Band, doppler_hz: float, prior: Dopplers | None = None) -> None:
        """Until it `follow`s some packets, it keeps the `prior` span of Dopplers, or else all within `doppler_hz`."""
        self.band, self.search_hz, self.prior = band, doppler_hz, prior
        self.doppler_hz = prior or (-doppler_hz, doppler_hz)
        self.native = abs(band.oversampling - 1) < 1e-9

    @property
    def noise_gain(self) -> float:
        """The noise of a tuned sample over that of the band alone."""
        return 1.0 if self.native else min(self._width_hz, self.band.rate_hz) / self.band.width_hz

    def follow(self, seen_hz: Sequence[float]) -> None:
        """Once the packets of the last DOPPLER_MEMORY_S show which Dopplers there are, keep out the noise beyond."""
        if len(seen_hz) < tuning.DOPPLER_PACKETS:
            seen_hz = [*seen_hz, *(self.prior or (-self.search_hz, self.search_hz))]
        self.doppler_hz = min(seen_hz), max(seen_hz)

    def next_prior(self, seen_hz: Sequence[float]) -> Dopplers | None:
        """A later tuner's prior, given the packets of the last DOPPLER_MEMORY_S. It changes as seldom as it can."""
        if self.native or len(seen_hz) < tuning.DOPPLER_PACKETS:
            return None
        low, high = min(seen_hz), max(seen_hz)
        spare = self._spare_spacings((low, high))
        if self.prior and self.prior[0] <= low and high <= self.prior[1] and self._spare_spacings(self.prior) == spare:
            return self.prior
        room_hz = (spare + tuning.FREE_DOPPLER_SPACINGS) * self.band.scenario.spacing_hz - 1  # the most at this width
        return (low + high - room_hz) / 2, (low + high + room_hz) / 2

    def tune(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Blocks [time, Na] at the link's rate. The first sample keeps its time."""
        band, blocks = self.band, reblocked(blocks, 2 * BLOCK)
        if self.native:
            return _mixed(blocks, -band.offset_hz / band.rate_hz)
        middle_hz = (band.width_hz - band.scenario.spacing_hz) / 2
        doubled = self._doubled(_mixed(blocks, -(band.offset_hz + middle_hz) / band.rate_hz))
        return _mixed(self._halved(doubled), middle_hz / band.width_hz)

    @property
    def _width_hz(self) -> float:
        """A whole number of spacings, so that the noise is the same under every comb."""
        return self.band.width_hz + self.band.scenario.spacing_hz * self._spare_spacings(self.doppler_hz)

    def _spare_spacings(self, dopplers: Dopplers) -> int:
        scenario, (low, high) = self.band.scenario, dopplers
        spare = math.ceil((high - low) / scenario.spacing_hz - tuning.FREE_DOPPLER_SPACINGS)
        return min(max(spare, 0), int(tuning.MAX_WIDENING * scenario.delay_bins))

    def _doubled(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        channels = 2 * self.band.scenario.antennas
        stream = soxr.ResampleStream(self.band.rate_hz, 2 * self.band.width_hz, channels, quality="MQ")
        for block in blocks:
            yield _as_complex(stream.resample_chunk(torch.view_as_real(block).flatten(1).numpy()))
        yield _as_complex(stream.resample_chunk(np.zeros((0, channels), np.float32), last=True))

    def _halved(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Filter by overlap-save, and keep every second sample."""
        for block, lead, count in with_margins(blocks, BLOCK - 2 * GUARD, GUARD):
            spectrum = torch.fft.fft(pad(block.T, [GUARD - lead, BLOCK - GUARD + lead - len(block)])) * self._response()
            halved = torch.fft.ifft(spectrum.unflatten(1, (2, -1)).mean(1))
            yield halved[:, GUARD // 2 : (GUARD + count + 1) // 2].T

    def _response(self) -> Tensor:
        """Its edges keep the power of what aliases onto them constant."""
        away = (torch.fft.fftfreq(BLOCK, 0.5 / self.band.width_hz) - sum(self.doppler_hz) / 2).abs()
        edge = ((away - self._width_hz / 2) / (tuning.EDGE_SPACINGS * self.band.scenario.spacing_hz) + 0.5).clamp(0, 1)
        return (edge * torch.pi / 2).cos()


def _mixed(blocks: Iterable[Tensor], cycles_per_sample: float) -> Iterator[Tensor]:
    first = 0
    for block in blocks:
        cycles = torch.arange(len(block), dtype=torch.float64) * cycles_per_sample + first * cycles_per_sample % 1
        yield block * phasor(cycles.frac_().float())[:, None] if cycles_per_sample else block
        first += len(block)


def _as_complex(pairs: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(pairs).view(np.complex64))
