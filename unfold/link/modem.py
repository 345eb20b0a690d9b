"""The link sample by sample: OTFS modulation, the time-varying channel, and demodulation."""

import math

import torch
from torch import Tensor

from unfold.link.array import antenna_positions, phasor, steering, to_angles
from unfold.link.draw import Transmission
from unfold.link.scenario import Scenario


def spread(scenario: Scenario, codes: Tensor, symbols: Tensor) -> Tensor:
    """X^DD [..., Q, N, M]: the codes times the amplitudes of the symbol indices [..., M]."""
    levels = torch.tensor(scenario.levels, dtype=torch.float64, device=codes.device)
    return codes * levels[symbols][..., None, None, :]


def to_subcarriers(frames: Tensor) -> Tensor:
    """The ISFFT (`xx`), from [..., Q, N, M] to the subcarriers of each OFDM symbol, [..., QN, M]."""
    return torch.fft.fft(torch.fft.ifft(frames, dim=-2, norm="ortho"), dim=-1, norm="ortho").flatten(-3, -2)


def modulate(scenario: Scenario, frames: Tensor, delay_samples: float = 0.0) -> Tensor:
    """The samples s(t - tau) of one device's frames [Q, N, M]. The delay need not be whole."""
    subcarriers = to_subcarriers(frames)
    count = len(subcarriers) * scenario.symbol_samples
    time = torch.arange(count, dtype=torch.float64, device=frames.device) - delay_samples
    symbol = (time / scenario.symbol_samples).floor().long()
    in_body = time - symbol * scenario.symbol_samples - scenario.prefix
    tones = phasor(in_body[:, None] * torch.arange(scenario.delay_bins, device=frames.device) / scenario.delay_bins)
    return (subcarriers[symbol.clamp(min=0)] * tones).sum(-1) * (time >= 0) / math.sqrt(scenario.delay_bins)


def doppler_phasor(doppler_hz: Tensor, rate_hz_per_s: Tensor, elapsed_s: Tensor) -> Tensor:
    """A path's rotation at time t, given t - tau."""
    return phasor(doppler_hz * elapsed_s + 0.5 * rate_hz_per_s * elapsed_s**2)


def array_response(scenario: Scenario, sent: Transmission) -> Tensor:
    """Each device's gain on each antenna, [U, Na]."""
    positions = antenna_positions(scenario.array_z, scenario.array_y, sent.cosines)
    return steering(sent.cosines, positions) * sent.antenna_gain


def propagate(scenario: Scenario, codes: Tensor, sent: Transmission) -> Tensor:
    """The noiseless samples [time, Na] that the antennas receive."""
    frames, response = spread(scenario, codes, sent.symbols), array_response(scenario, sent)
    count = codes.shape[1] * scenario.doppler_bins * scenario.symbol_samples
    time = torch.arange(count, dtype=torch.float64, device=codes.device)
    samples = response.new_zeros(count, scenario.antennas)
    for device in sent.active.nonzero().flatten():
        paths = zip(sent.gain[device], sent.delay_samples[device], sent.doppler_hz[device], strict=True)
        for gain, delay, doppler in paths:
            rotation = doppler_phasor(doppler, sent.doppler_rate_hz_per_s[device], (time - delay) * scenario.sample_s)
            samples += torch.outer(gain * rotation * modulate(scenario, frames[device], float(delay)), response[device])
    return samples


def demodulate(scenario: Scenario, samples: Tensor) -> Tensor:
    """From samples [..., time, Na] to y [..., Q, N, M, Na] in the delay-Doppler-angle domain."""
    body = samples.unflatten(-2, (-1, scenario.doppler_bins, scenario.symbol_samples))[..., scenario.prefix :, :]
    # The OFDM demodulator's DFT over the body and the SFFT's inverse DFT over subcarriers cancel.
    return to_angles(torch.fft.fft(body, dim=-3, norm="ortho"), scenario.array_z)
