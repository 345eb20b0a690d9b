"""Other users of the band, and a noise floor that is not flat. Any stretch of samples can be drawn on its own."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from unfold.link.band import Band
from unfold.link.draw import white_noise
from unfold.link.impairments import response_from
from unfold.numerics import phasor

IMPULSE_S = 20e-6  # an ignition spark, or a radar's pulse
BURST_S, BURSTS_PER_SECOND = 2e-3, 25.0  # a frame of a wideband data link, on for 5% of the time
HOP_S, HOPS_PER_SECOND, HOP_HZ = 5e-3, 100.0, 40e3  # meters' packets, each on a channel of its own
AUDIO_HZ, AUDIO_TONES = (300.0, 3000.0), 4  # what modulates the FM
HUMP_HZ = 10e3  # the hump in the floor falls to half this far from its centre,
HUMP_TIME_CONSTANTS = 8  # and its filter is cut after this many
FFT_STEP = 1024  # its multiples are quick sizes
EPOCH_S, CHUNK = 0.05, 2**14  # events and noise are drawn in such pieces, each from a seed of its own


class Interferers:
    """Those that a scenario names, for noise of unit variance in the band. Each has its own random direction.

    Each also has its own random numbers, so one that is switched on changes no other.
    """

    def __init__(self, band: Band, rng: np.random.Generator, antenna_gain: Tensor) -> None:
        self.band, self.scenario, self.antenna_gain = band, band.scenario, antenna_gain
        self.entropy = int(rng.integers(2**63))
        self.kinds: dict[str, Callable[[int, int, int], Tensor]] = {
            "impulse_db": self._impulses,
            "noise_burst_db": self._noise_bursts,
            "fm_db": self._fm,
            "hopper_db": self._hops,
            "chirp_db": self._chirp,
            "jammer_db": self._noise,
            "hump_db": self._hump,
        }

    def add_to(self, samples: Tensor, start: int, noise_variance: float) -> Tensor:
        """Add them in place to samples [time, Na] that begin at sample `start`."""
        for kind, (key, waveform) in enumerate(self.kinds.items()):
            if key in self.scenario.interferers:
                amplitude = math.sqrt(noise_variance * 10 ** (getattr(self.scenario, key) / 10))
                wave = waveform(kind, start, start + len(samples)).to(samples.dtype)
                if wave.dim() == 2:  # each antenna has its own
                    samples.add_(wave, alpha=amplitude)
                else:
                    response = response_from(self.scenario, *self._generator(kind, 0).random(2)) * self.antenna_gain
                    samples.addmm_(wave[:, None], response[None].to(samples.dtype), alpha=amplitude)
        return samples

    def _impulses(self, kind: int, start: int, stop: int) -> Tensor:
        return self._gated_noise(kind, start, stop, IMPULSE_S, self.scenario.impulses_per_second)

    def _noise_bursts(self, kind: int, start: int, stop: int) -> Tensor:
        return self._gated_noise(kind, start, stop, BURST_S, BURSTS_PER_SECOND)

    def _fm(self, kind: int, start: int, stop: int) -> Tensor:
        rng, time_s = self._generator(kind, 1), self._times(start, stop)
        return phasor(self._frequency_hz(rng.random()) * time_s + _fm_cycles(rng, time_s, self.scenario.fm_width_hz))

    def _hops(self, kind: int, start: int, stop: int) -> Tensor:
        wave, time_s = torch.zeros(stop - start, dtype=torch.complex128), self._times(start, stop)
        for span, place in self._events(kind, start, stop, HOP_S, HOPS_PER_SECOND):
            cycles = _fm_cycles(self._generator(kind, 1), time_s[span], HOP_HZ)
            wave[span] += phasor(self._frequency_hz(place) * time_s[span] + cycles)
        return wave

    def _chirp(self, kind: int, start: int, stop: int) -> Tensor:
        """A sawtooth from one edge of the band to the other, with a continuous phase."""
        time_s, period_s = self._times(start, stop), self.scenario.chirp_period_s
        progress = (time_s / period_s + self._generator(kind, 1).random()) % 1
        return phasor(self._frequency_hz(0.5) * time_s + self.band.width_hz * period_s * progress * (progress - 1) / 2)

    def _hump(self, kind: int, start: int, stop: int) -> Tensor:
        """Noise through one pole, as the flicker noise and the oscillator of a radio give."""
        decay = 2 * math.pi * HUMP_HZ / self.band.rate_hz
        lags = np.arange(math.ceil(HUMP_TIME_CONSTANTS / decay))
        centre = self._frequency_hz(self._generator(kind, 1).random()) / self.band.rate_hz
        taps = np.exp((2j * np.pi * centre - decay) * lags) / np.exp(-decay * lags).sum()
        noise = self._noise(kind, start, stop + len(lags) - 1, self.scenario.antennas).T
        size = -(-noise.shape[1] // FFT_STEP) * FFT_STEP
        spectrum = torch.fft.fft(noise, size) * torch.fft.fft(torch.from_numpy(taps), size).to(noise.dtype)
        return torch.fft.ifft(spectrum)[:, len(lags) - 1 : noise.shape[1]].T

    def _gated_noise(self, kind: int, start: int, stop: int, seconds: float, per_second: float) -> Tensor:
        on = torch.zeros(stop - start)
        for span, _ in self._events(kind, start, stop, seconds, per_second):
            on[span] = 1
        return self._noise(kind, start, stop) * on

    def _noise(self, kind: int, start: int, stop: int, *antennas: int) -> Tensor:
        """White over the whole recording, with unit power in the band."""
        chunks = range(start // CHUNK, (stop - 1) // CHUNK + 1)
        pieces = [
            white_noise(self._generator(kind, 2, one), self.band.oversampling, CHUNK, *antennas) for one in chunks
        ]
        return torch.cat(pieces)[start % CHUNK :][: stop - start]

    def _events(
        self, kind: int, start: int, stop: int, seconds: float, per_second: float
    ) -> Iterator[tuple[slice, float]]:
        """A Poisson process: the part of these samples that each event covers, and a uniform number of its own."""
        rate, length = self.band.rate_hz, max(round(seconds * self.band.rate_hz), 1)
        for epoch in range(int(start / rate / EPOCH_S), int(stop / rate / EPOCH_S) + 2):  # epoch 0 ends at time 0
            rng = self._generator(kind, 3, epoch)
            for place, mark in rng.random((rng.poisson(per_second * EPOCH_S), 2)).tolist():
                first = round((epoch - 1 + place) * EPOCH_S * rate) - start
                if -length < first < stop - start:
                    yield slice(max(first, 0), first + length), mark

    def _frequency_hz(self, place: float) -> float:
        """From 0 at the band's lower edge to 1 at its upper."""
        return self.band.offset_hz + place * self.band.width_hz - self.scenario.spacing_hz / 2

    def _times(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, dtype=torch.float64) / self.band.rate_hz

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))


def _fm_cycles(rng: np.random.Generator, time_s: Tensor, width_hz: float) -> Tensor:
    """The phase of a carrier whose frequency stays within `width_hz`, under a few tones of audio."""
    tones_hz, phases = torch.from_numpy(rng.uniform(*AUDIO_HZ, AUDIO_TONES)), torch.from_numpy(rng.random(AUDIO_TONES))
    depths = width_hz / (2 * AUDIO_TONES) / (2 * math.pi * tones_hz)
    return (2 * math.pi * (time_s[:, None] * tones_hz + phases)).sin() @ depths
