"""OTFS modulation and demodulation, and what a path does to a waveform."""

import torch
from torch import Tensor

from unfold.link.array import antenna_positions, steering, to_angles, to_antennas
from unfold.link.draw import Transmission
from unfold.link.scenario import Scenario
from unfold.numerics import phasor


def level_tensor(scenario: Scenario, device: torch.device | None = None) -> Tensor:
    """The alphabet at unit mean power, in double precision."""
    return torch.tensor(
        scenario.levels, dtype=torch.complex128 if scenario.complex_alphabet else torch.float64, device=device
    )


def spread(scenario: Scenario, codes: Tensor, symbols: Tensor) -> Tensor:
    """X^DD [..., Q, N, M]: the codes times the amplitudes of the symbol indices [..., M]."""
    return codes * level_tensor(scenario, codes.device)[symbols][..., None, None, :]


def to_subcarriers(frames: Tensor) -> Tensor:
    """The ISFFT (`xx`), from [..., Q, N, M] to the subcarriers of each OFDM symbol, [..., QN, M]."""
    return torch.fft.fft(torch.fft.ifft(frames, dim=-2, norm="ortho"), dim=-1, norm="ortho").flatten(-3, -2)


def stretch(scenario: Scenario, doppler_hz: Tensor) -> Tensor:
    """How much faster than it was sent a path's waveform arrives."""
    return 1 + scenario.dilation * doppler_hz / scenario.carrier_hz


def doppler_phasor(doppler_hz: Tensor, rate_hz_per_s: Tensor, elapsed_s: Tensor) -> Tensor:
    """A path's rotation at time t, given t - tau."""
    return phasor(doppler_hz * elapsed_s + 0.5 * rate_hz_per_s * elapsed_s**2)


def array_response(scenario: Scenario, sent: Transmission) -> Tensor:
    """Each device's gain on each antenna, [U, Na]."""
    positions = antenna_positions(scenario.array_z, scenario.array_y, sent.cosines)
    return steering(sent.cosines, positions) * sent.antenna_gain


def useful_parts(scenario: Scenario, samples: Tensor) -> Tensor:
    """The OFDM symbols of samples [..., time, Na] without their prefixes, as a view [..., Q, N, M, Na]."""
    return samples.unflatten(-2, (-1, scenario.doppler_bins, scenario.symbol_samples))[..., scenario.prefix :, :]


def useful_parts_to_y(scenario: Scenario, useful: Tensor) -> Tensor:
    # The OFDM demodulator's DFT over the useful part and the SFFT's inverse DFT over subcarriers cancel.
    return to_angles(torch.fft.fft(useful, dim=-3, norm="ortho"), scenario.array_z)


def y_to_useful_parts(scenario: Scenario, y: Tensor) -> Tensor:
    return torch.fft.ifft(to_antennas(y, scenario.array_z), dim=-3, norm="ortho")


def demodulate(scenario: Scenario, samples: Tensor) -> Tensor:
    """Remove the prefixes from raw samples, and transform them to the delay-Doppler-angle domain.

    Args:
        scenario: The link.
        samples: Complex samples `[..., time, Na]` that start at the first sample of the burst.

    Returns:
        The signal `y` `[..., Q, N, M, Na]`.
    """
    return useful_parts_to_y(scenario, useful_parts(scenario, samples))
