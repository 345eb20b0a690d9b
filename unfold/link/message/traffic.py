"""A recording of messages that start at any time, each from a device of its own."""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require_range
from unfold.link.budget import spot_of
from unfold.link.bursts import Simulator
from unfold.link.draw import Split, Stream, Transmission, draw_transmission
from unfold.link.geometry import EARTH_RADIUS_KM, Spot
from unfold.link.impairments import amplify, draw_phase_noise
from unfold.link.message.coding import to_symbols
from unfold.link.message.format import MessageFormat
from unfold.link.message.transmitter import sample_message, to_frames
from unfold.link.modem import array_response
from unfold.link.scenario import Scenario
from unfold.link.traffic import Arrival, SentPacket, Traffic, poisson_times
from unfold.numerics import phasor, ramp


class MessageTraffic(Traffic):
    """The messages of one seed. They are random bytes, as many as the format takes.

    Starts are a Poisson process, and every message lies wholly inside the recording. Each has a channel of its own.
    `devices`, `activity`, `frames`, `alphabet` and `codes` play no part, and `ebn0_db` counts the message's bits.
    With `moving`, the satellite starts at `elevation_deg` and flies on over the spot, with its array facing it.
    `elevation_deg` here gives a spot that the scenario cannot hold, because it is too wide for the prefix.
    """

    def __init__(
        self,
        scenario: Scenario,
        format: MessageFormat,
        seconds: float,
        messages_per_second: float = 8.0,
        rate_hz: float | None = None,
        offset_hz: float = 0.0,
        seed: int = 0,
        split: Split = Split.TEST,
        simulator_for: Callable[[Scenario, int, Split], Simulator] = Simulator,
        moving: bool = False,
        elevation_deg: float | None = None,
    ) -> None:
        require_range("messages_per_second", messages_per_second, 0, 1e5)
        super().__init__(format.as_one_burst(scenario), seconds, 0, rate_hz, offset_hz, seed, split, simulator_for)
        self.format, self.packets_per_second = format, messages_per_second
        if messages_per_second and seconds <= self.packet_s:
            raise InputError(f"seconds is {seconds:g}, too short for a message of {self.packet_s:.4g} s")
        self.spot, self.moving = scenario.spot, moving  # at the recording's start
        if self.spot is None and elevation_deg is not None:
            self.spot = spot_of(scenario)._replace(elevation_deg=elevation_deg)
        if moving and self.spot is None:
            raise InputError(
                "a moving satellite needs scenario.elevation_deg, and cannot be used with scenario.channel"
            )
        if moving and self.spot and seconds > (left := seconds_in_view(self.spot)):
            raise InputError(
                f"seconds is {seconds:g}, but the satellite goes below the spot's horizon after {left:.0f} s"
            )

    def packets(self) -> Iterator[SentPacket]:
        """The messages in time order. A `payload` is the bytes in hex, after 0x, and `device` is `number`."""
        starts = poisson_times(self._generator(Stream.STARTS), self.packets_per_second, 0, self.seconds - self.packet_s)
        for number, time_s in enumerate(starts):
            rng = self._generator(Stream.PACKETS, 2 * number)
            data, sent = rng.bytes(self.format.max_bytes), self._paths(rng, time_s)
            first = sent.delay_samples[sent.gain != 0].min()
            sent = sent._replace(delay_samples=sent.delay_samples - first, antenna_gain=self.antenna_gain)
            yield SentPacket(time_s, number, f"0x{data.hex()}", sent, number)

    @property
    def senders(self) -> float:
        return self.packets_per_second * min(self.packet_s, self.seconds - self.packet_s)

    def transmitted(self, waveform: Tensor) -> Tensor:
        """What a device's radio makes of samples at the band's rate, with subcarrier 0 at 0 Hz."""
        return amplify(self._one, waveform, self.format.symbols)

    def _paths(self, rng: np.random.Generator, time_s: float) -> Transmission:
        if self.spot is None or (self.scenario.spot and not self.moving):
            return draw_transmission(self._one, rng, self._channel)
        at_rest = draw_transmission(replace(self._one, elevation_deg=None, physical=True, max_doppler_hz=0), rng)
        sight = (later(self.spot, time_s) if self.moving else self.spot).draw(rng, 1)
        return at_rest._replace(
            doppler_hz=at_rest.doppler_hz + torch.from_numpy(sight.doppler_hz)[:, None],
            doppler_rate_hz_per_s=torch.from_numpy(sight.doppler_rate_hz_per_s),
            cosines=torch.from_numpy(sight.cosines),
        )

    def _arrival(self, packet: SentPacket) -> Arrival:
        if packet.device < 0:
            return super()._arrival(packet)
        start, fraction = divmod(packet.time_s * self.band.rate_hz, 1)
        frames = to_frames(self.format, to_symbols(self.format, bytes.fromhex(packet.payload[2:])))
        phase_noise = draw_phase_noise(self._one, self._generator(Stream.PHASE_NOISE, 2 * packet.number), 1)
        waveform = self._through_paths(frames / math.sqrt(self.format.symbols), packet.sent, fraction, phase_noise)
        response = array_response(self._one, packet.sent)[0].to(waveform.dtype)
        return Arrival(int(start), self.band.shift(waveform), response)

    def _through_paths(self, frames: Tensor, sent: Transmission, fraction: float, phase_noise: Tensor | None) -> Tensor:
        """With `dilation`, the message's own time follows the carrier's phase, and so the Doppler's rate too."""
        scenario, rate_hz = self._one, self.band.rate_hz
        chirp = float(sent.doppler_rate_hz_per_s) / rate_hz**2  # cycles a sample squared
        per_cycle = scenario.dilation * self.format.rate_hz / scenario.carrier_hz  # the link's samples that one gains
        delays = (sent.delay_samples[0] * self.band.oversampling + fraction).tolist()
        dopplers = (sent.doppler_hz[0] / rate_hz).tolist()
        nominal = self.format.airtime_s * rate_hz
        lost = per_cycle * nominal * (min(dopplers) + chirp * nominal / 2) * self.band.oversampling
        count = math.ceil(max(delays) + nominal - 1.1 * min(lost, 0)) + 1
        received = frames.new_zeros(count)
        for gain, delay, doppler in zip(sent.gain[0].tolist(), delays, dopplers, strict=True):
            step, bend = 1 / self.band.oversampling + per_cycle * doppler, per_cycle * chirp
            path = self.transmitted(sample_message(frames, -delay * step, step, count, bend))
            at_zero = cmath.exp(1j * math.tau * delay * (chirp * delay / 2 - doppler))
            tone = ramp(torch.tensor(doppler - chirp * delay, dtype=torch.float64), count, math.isqrt(count))
            received.addcmul_(path, tone.to(torch.complex64), value=gain * at_zero)

        # The paths share the chirp and the oscillator.
        index = torch.arange(count, dtype=torch.float64)
        cycles = index.square().mul_(chirp / 2).frac_().float()
        if phase_noise is not None:
            cycles += phase_noise[0, (index / self.band.oversampling).long().clamp_(max=phase_noise.shape[1] - 1)]
        return received.mul_(phasor(cycles))


def later(spot: Spot, seconds: float) -> Spot:
    """The same spot when the satellite has flown on. Its elevation passes 90 degrees as it passes overhead."""
    angle = spot.central_angle - seconds * spot.speed_km_per_s / spot.orbit_km
    elevation = math.atan2(math.cos(angle) - EARTH_RADIUS_KM / spot.orbit_km, math.sin(angle))
    return spot._replace(elevation_deg=math.degrees(elevation))


def seconds_in_view(spot: Spot) -> float:
    """Until the satellite sets on some part of the spot."""
    horizon = math.acos(EARTH_RADIUS_KM / spot.orbit_km) - spot.radius_km / EARTH_RADIUS_KM
    return (spot.central_angle + horizon) * spot.orbit_km / spot.speed_km_per_s
