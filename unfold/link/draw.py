"""Random codebooks, and random devices with their paths."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.link.channels import ChannelModel, draw_links
from unfold.link.geometry import Sight
from unfold.link.profiles import PROFILES
from unfold.link.scenario import Scenario
from unfold.numerics import phasor

PATH_DOPPLER_HZ = 5.0
DOPPLER_RATE_HZ_PER_S = (-550.0, -100.0)
ANTENNA_GAIN_VARIANCE = 0.01


class Split(IntEnum):
    """Splits share no random numbers, whatever their seeds."""

    TRAIN = 0
    VALIDATION = 1
    TEST = 2


class Stream(IntEnum):
    """What random numbers are for. Separate streams let the SNR change while the devices stay."""

    CODES = 0
    DEVICES = 1
    NOISE = 2
    SCENARIO = 3
    PREFIX_NOISE = 4
    PHASE_NOISE = 5
    CARRIERS = 6
    STRANGERS = 7
    STARTS = 8
    PACKETS = 9
    INTERFERERS = 10
    SCRAMBLER = 11


class Transmission(NamedTuple):
    """The activity, symbols and channels of U devices in one burst. Each device has P paths.

    Attributes:
        active: Whether each device transmits, `[U]`.
        symbols: The alphabet indices, `[U, M]`. They are ignored for silent devices.
        gain: The complex gain of each path, `[U, P]`.
        delay_samples: The delay of each path in samples, `[U, P]`.
        doppler_hz: The Doppler shift of each path in Hz, with the clock error and the dither, `[U, P]`.
        cosines: The direction cosines along the array's z and y axes, `[U, 2]`.
        doppler_rate_hz_per_s: The Doppler rate in Hz/s, `[U]`.
        antenna_gain: The complex gain of each receive antenna, `[Na]`.
    """

    active: Tensor
    symbols: Tensor
    gain: Tensor
    delay_samples: Tensor
    doppler_hz: Tensor
    cosines: Tensor
    doppler_rate_hz_per_s: Tensor
    antenna_gain: Tensor


def generator(seed: int, split: Split, stream: Stream, index: int = 0) -> np.random.Generator:
    """The random numbers of one purpose in one burst."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(split), int(stream), index)))


def complex_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """CN(0, 1) in double precision."""
    return torch.view_as_complex(torch.from_numpy(rng.standard_normal((*shape, 2)) * math.sqrt(0.5)))


def white_noise(rng: np.random.Generator, variance: float, *shape: int) -> Tensor:
    """CN(0, variance) in single precision, for long runs of samples."""
    parts = torch.from_numpy(rng.standard_normal((*shape, 2), dtype=np.float32))
    return torch.view_as_complex(parts.mul_(math.sqrt(variance / 2)))


def draw_codes(scenario: Scenario, rng: np.random.Generator) -> Tensor:
    """A codebook [U, Q, N, M] of mean power 1/(QN): i.i.d. Gaussian, or of constant modulus in delay-time."""
    codes = complex_normal(rng, scenario.devices, scenario.frames, scenario.doppler_bins, scenario.delay_bins)
    if scenario.codes == "flat":
        codes = torch.fft.fft(codes.sgn(), dim=-2, norm="ortho")
    return codes / math.sqrt(scenario.frames * scenario.doppler_bins)


def draw_scrambler(scenario: Scenario, rng: np.random.Generator) -> Tensor:
    """Offsets [U, M] for the payloads' digits. A device's use all levels alike, and so does a constant payload."""
    evenly = np.arange(max(scenario.delay_bins, len(scenario.alphabet))) % len(scenario.alphabet)
    return torch.from_numpy(rng.permuted(np.tile(evenly, (scenario.devices, 1)), axis=1)[:, : scenario.delay_bins])


def draw_transmission(
    scenario: Scenario, rng: np.random.Generator, channel: ChannelModel | None = None
) -> Transmission:
    """Draw the activity, symbols, direction and paths of every device for one burst.

    Args:
        scenario: The link.
        rng: The random generator.
        channel: Your own channel model. If given, it draws the directions and the paths.
    """
    count = scenario.devices
    active = torch.from_numpy(rng.random(count) < scenario.activity)
    symbols = torch.from_numpy(rng.integers(len(scenario.alphabet), size=(count, scenario.delay_bins)))
    symbols[:, : scenario.pilots] = 0
    zenith, azimuth = _uniform(rng, -math.pi / 2, math.pi / 2, count), _uniform(rng, 0, 2 * math.pi, count)
    cosines = torch.stack([zenith.cos(), zenith.sin() * azimuth.sin()], dim=-1)
    # Streams of their own, so that a seed's other draws are the same with and without these keys.
    places, clocks, phases = rng.spawn(3)
    sight = scenario.spot.draw(places, count) if scenario.spot else None
    gain, doppler = _draw_gains(scenario, rng), _draw_dopplers(scenario, rng, sight)
    delay = _draw_delays(scenario, rng, sight)
    rate = _uniform(rng, *DOPPLER_RATE_HZ_PER_S, count) * scenario.physical
    if sight:
        cosines, rate = torch.from_numpy(sight.cosines), torch.from_numpy(sight.doppler_rate_hz_per_s)
    if channel is not None:
        gain, delay_s, doppler, cosines, rate = map(torch.from_numpy, draw_links(channel, scenario, places))
        gain, delay = gain * _draw_power_spread(scenario, rng), delay_s / scenario.sample_s
        doppler = _as_the_grid_allows(scenario, doppler)
    doppler += scenario.clock_hz * _uniform(clocks, -1, 1, count, 1)
    doppler += scenario.dither_hz * _uniform(clocks, -1, 1, count, 1)
    error = complex_normal(rng, scenario.antennas) * math.sqrt(ANTENNA_GAIN_VARIANCE) * scenario.physical_paths
    rotation = phasor(scenario.antenna_phase_deg / 360 * _uniform(phases, -1, 1, scenario.antennas))
    return Transmission(active, symbols, gain, delay, doppler, cosines, rate, (1 + error) * rotation)


def _uniform(rng: np.random.Generator, low: float, high: float, *shape: int) -> Tensor:
    return torch.from_numpy(rng.uniform(low, high, shape))


def _draw_gains(scenario: Scenario, rng: np.random.Generator) -> Tensor:
    profile, count = PROFILES[scenario.profile], scenario.devices
    rayleigh = 10 ** (torch.tensor(profile.rayleigh_db, dtype=torch.float64) / 10)
    line_of_sight = 10 ** (profile.line_of_sight_db / 10)
    gain = complex_normal(rng, count, len(rayleigh)) * rayleigh.sqrt()
    gain[:, 0] += math.sqrt(line_of_sight) * torch.exp(1j * _uniform(rng, 0, 2 * math.pi, count))
    return gain * _draw_power_spread(scenario, rng) / (rayleigh.sum() + line_of_sight).sqrt()


def _draw_power_spread(scenario: Scenario, rng: np.random.Generator) -> Tensor:
    return 10 ** (scenario.power_spread_db * _uniform(rng, -0.5, 0.5, scenario.devices, 1) / 20)


def _draw_dopplers(scenario: Scenario, rng: np.random.Generator, sight: Sight | None) -> Tensor:
    shape = (scenario.devices, len(scenario.path_offsets))
    doppler = scenario.max_doppler_hz * _uniform(rng, -1, 1, *shape)
    if scenario.physical_paths:
        shared = torch.from_numpy(sight.doppler_hz)[:, None] if sight else doppler[:, :1]
        doppler = shared + PATH_DOPPLER_HZ * _uniform(rng, -1, 1, *shape)
    return _as_the_grid_allows(scenario, doppler)


def _as_the_grid_allows(scenario: Scenario, doppler: Tensor) -> Tensor:
    if scenario.on_grid:
        doppler = (doppler / scenario.doppler_resolution_hz).round() * scenario.doppler_resolution_hz
    return doppler


def _draw_delays(scenario: Scenario, rng: np.random.Generator, sight: Sight | None) -> Tensor:
    latest = scenario.prefix if scenario.max_delay_samples is None else scenario.max_delay_samples
    room = latest - max(scenario.path_offsets)
    fraction = _uniform(rng, 0, 1, scenario.devices, 1)
    first = fraction * room if scenario.physical else (fraction * (room + 1)).floor()
    if sight:
        first = scenario.prefix / 2 + torch.from_numpy(sight.delay_s)[:, None] / scenario.sample_s
    return first + torch.tensor(scenario.path_offsets, dtype=torch.float64)
