"""A recording of any length, in which packets start at any time. Only the packets in the air are in memory."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require_count, require_range
from unfold.link.band import Band
from unfold.link.bursts import Simulator, noise_variance
from unfold.link.draw import Split, Stream, Transmission, draw_codes, draw_transmission, generator, white_noise
from unfold.link.impairments import draw_carriers, draw_phase_noise
from unfold.link.interferers import Interferers
from unfold.link.modem import array_response, stretch
from unfold.link.payload import payload_of
from unfold.link.scenario import Scenario
from unfold.link.waveform import path_waveforms

BLOCK = 2**14
NOISE_PEAK = 7.0  # deviations: passed once in 4e11 values


class SentPacket(NamedTuple):
    """What was sent."""

    time_s: float  # the arrival of the first sample of the first prefix, by the first path
    device: int  # -1 for an interferer
    payload: str  # for a codebook without a scrambler
    sent: Transmission  # of one device, whose delays count from `time_s`
    number: int  # among the packets, or among the interferers


class Arrival(NamedTuple):
    start: int  # in the recording's samples
    waveform: Tensor  # [time]
    response: Tensor  # [Na]


class Traffic:
    """The packets of one seed, with the codebook of that seed's `Simulator`.

    Starts are a Poisson process, and every packet lies wholly inside the recording. Each comes from a device that is
    not already sending, with a channel of its own; the antennas' gains and the interference last throughout. Their
    levels, and the noise's density, are those of a burst at the scenario's own rate. `activity` plays no part, and
    `snr_db` is that of one device of unit power.
    """

    def __init__(
        self,
        scenario: Scenario,
        seconds: float,
        packets_per_second: float = 40.0,
        rate_hz: float | None = None,
        offset_hz: float = 0.0,
        seed: int = 0,
        split: Split = Split.TEST,
        simulator_for: Callable[[Scenario, int, Split], Simulator] = Simulator,
    ) -> None:
        self.band = Band.of(scenario, rate_hz, offset_hz)
        require_range("seconds", seconds, 1 / self.band.rate_hz, 1e6)
        require_range("packets_per_second", packets_per_second, 0, 1e5)
        slowest = 1 - scenario.dilation * scenario.search_doppler_hz / scenario.carrier_hz
        self.packet_s = scenario.airtime_s / slowest + max(scenario.path_offsets) * scenario.sample_s
        if packets_per_second and seconds <= self.packet_s:
            raise InputError(f"seconds is {seconds:g}, too short for a packet of {self.packet_s:.4g} s")
        self.scenario, self.seconds, self.packets_per_second = scenario, seconds, packets_per_second
        self.seed, self.split, self.length = seed, split, round(seconds * self.band.rate_hz)
        simulator, self._one = simulator_for(scenario, seed, split), replace(scenario, devices=1, activity=1)
        self._channel = simulator.channel
        self.codes, self.antenna_gain = simulator.codes, simulator.transmission(0).antenna_gain
        self._in_band_noise = noise_variance(scenario, torch.zeros(1, dtype=torch.complex64))
        self.noise_variance = self._in_band_noise * self.band.oversampling

    @property
    def senders(self) -> float:
        """How many devices send at once, on average."""
        return min(self.packets_per_second * min(self.packet_s, self.seconds - self.packet_s), self.scenario.devices)

    def packets(self) -> Iterator[SentPacket]:
        """The registered devices' packets, in time order."""
        rng, busy_until = self._generator(Stream.STARTS), np.zeros(self.scenario.devices)
        for number, time_s in enumerate(poisson_times(rng, self.packets_per_second, 0, self.seconds - self.packet_s)):
            if len(idle := np.flatnonzero(busy_until <= time_s)):
                device = int(rng.choice(idle))
                busy_until[device] = time_s + self.packet_s
                yield self._packet(time_s, device, number)

    def blocks(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        """Samples [size, Na] in single precision; the last block may be shorter. They do not depend on `size`."""
        require_count("the size of a block", size)
        return (block.numpy() for block in self._blocks(size, noisy=True))

    def peak(self) -> float:
        """A bound on every I and Q, to scale whole numbers by. It takes a pass over the packets."""
        clean = max(float(torch.view_as_real(block).abs().max()) for block in self._blocks(BLOCK, noisy=False))
        return clean + NOISE_PEAK * math.sqrt(self.noise_variance / 2)

    def _blocks(self, size: int, noisy: bool) -> Iterator[Tensor]:
        noise, antennas = self._generator(Stream.NOISE), self.scenario.antennas
        carriers = draw_carriers(self.scenario, self._generator(Stream.CARRIERS), self.antenna_gain)
        interferers = Interferers(self.band, self._generator(Stream.INTERFERERS), self.antenna_gain)
        coming = map(self._arrival, heapq.merge(self.packets(), self._interferers(), key=lambda packet: packet.time_s))
        following, in_the_air = next(coming, None), list[Arrival]()
        for start in range(0, self.length, size):
            stop = min(start + size, self.length)
            shape = (stop - start, antennas)
            block = white_noise(noise, self.noise_variance, *shape) if noisy else torch.zeros(shape, dtype=torch.cfloat)
            while following and following.start < stop:
                in_the_air.append(following)
                following = next(coming, None)
            in_the_air = [arrival for arrival in in_the_air if arrival.start + len(arrival.waveform) > start]
            for first, waveform, response in in_the_air:
                part = waveform[max(start - first, 0) : stop - first]
                block[max(first - start, 0) :][: len(part)].addmm_(part[:, None], response[None])
            if carriers:
                time_s = torch.arange(start, stop, dtype=torch.float64) / self.band.rate_hz
                block.add_(carriers.at(time_s, self.band.offset_hz), alpha=math.sqrt(self._in_band_noise))
            yield interferers.add_to(block, start, self._in_band_noise)

    def _interferers(self) -> Iterator[SentPacket]:
        """On average, `scenario.strangers` of them are in the air at any time."""
        rate = self.scenario.strangers / self.scenario.airtime_s
        for number, time_s in enumerate(
            poisson_times(self._generator(Stream.STARTS, 1), rate, -self.packet_s, self.seconds)
        ):
            yield self._packet(time_s, -1, number)

    def _packet(self, time_s: float, device: int, number: int) -> SentPacket:
        sent = draw_transmission(self._one, self._generator(Stream.PACKETS, 2 * number + (device < 0)), self._channel)
        sent = sent._replace(
            delay_samples=sent.delay_samples - sent.delay_samples[sent.gain != 0].min(), antenna_gain=self.antenna_gain
        )
        payload = payload_of(sent.symbols[0], self.scenario, None, device)
        return SentPacket(time_s, device, payload, sent, number)

    def _arrival(self, packet: SentPacket) -> Arrival:
        scenario, band, sent = self._one, self.band, packet.sent
        rng = self._generator(Stream.PHASE_NOISE, 2 * packet.number + (packet.device < 0))
        codes = draw_codes(scenario, rng).to(self.codes.dtype) if packet.device < 0 else self.codes[packet.device, None]
        start, fraction = divmod(packet.time_s * band.rate_hz, 1)
        sent = sent._replace(delay_samples=sent.delay_samples + fraction / band.oversampling)
        end = (sent.delay_samples + scenario.burst_samples / stretch(scenario, sent.doppler_hz)).max()
        index, phase_noise = torch.arange(math.ceil(end * band.oversampling)), draw_phase_noise(scenario, rng, 1)
        paths = path_waveforms(scenario, codes, sent, phase_noise=phase_noise, index=index, rate_hz=band.rate_hz)
        return Arrival(int(start), band.shift(paths[0].sum(0)), array_response(scenario, sent)[0].to(paths.dtype))

    def _generator(self, stream: Stream, index: int = 0) -> np.random.Generator:
        return generator(self.seed, self.split, stream, index)


def poisson_times(rng: np.random.Generator, rate: float, start: float, stop: float) -> Iterator[float]:
    while rate and (start := start + rng.exponential(1 / rate)) < stop:
        yield start
