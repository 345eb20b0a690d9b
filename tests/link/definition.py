"""The link sample by sample, as its equations state it. The package's faster routes are tested against it."""

import math

import torch
from torch import Tensor

from unfold.link.draw import Transmission
from unfold.link.impairments import amplify
from unfold.link.modem import array_response, doppler_phasor, spread, stretch, to_subcarriers
from unfold.link.scenario import Scenario
from unfold.numerics import phasor


def modulate(scenario: Scenario, frames: Tensor, delay_samples: float = 0.0, pace: float = 1.0) -> Tensor:
    """The samples s((t - tau) * pace) of one device's frames [Q, N, M]. The delay need not be whole."""
    subcarriers = to_subcarriers(frames)
    count = len(subcarriers) * scenario.symbol_samples
    time = (torch.arange(count, dtype=torch.float64, device=frames.device) - delay_samples) * pace
    symbol = (time / scenario.symbol_samples).floor().long()
    in_useful_part = time - symbol * scenario.symbol_samples - scenario.prefix
    tones = phasor(
        in_useful_part[:, None] * torch.arange(scenario.delay_bins, device=frames.device) / scenario.delay_bins
    )
    inside = symbol.clamp(0, len(subcarriers) - 1)
    return (subcarriers[inside] * tones).sum(-1) * (symbol == inside) / math.sqrt(scenario.delay_bins)


def propagate(scenario: Scenario, codes: Tensor, sent: Transmission) -> Tensor:
    """The samples [time, Na] that the antennas receive from the devices, without noise or phase noise."""
    frames, response = spread(scenario, codes, sent.symbols), array_response(scenario, sent)
    count = codes.shape[1] * scenario.doppler_bins * scenario.symbol_samples
    time = torch.arange(count, dtype=torch.float64, device=codes.device)
    samples = response.new_zeros(count, scenario.antennas)
    for device in sent.active.nonzero().flatten():
        paths = zip(sent.gain[device], sent.delay_samples[device], sent.doppler_hz[device], strict=True)
        for gain, delay, doppler in paths:
            rotation = doppler_phasor(doppler, sent.doppler_rate_hz_per_s[device], (time - delay) * scenario.sample_s)
            waveform = modulate(scenario, frames[device], float(delay), float(stretch(scenario, doppler)))
            waveform = amplify(scenario, waveform, codes.shape[1] * scenario.doppler_bins)
            samples += torch.outer(gain * rotation * waveform, response[device])
    return samples
