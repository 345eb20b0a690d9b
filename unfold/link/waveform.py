"""The continuous waveform, at any sample rate."""

import math

import torch
from torch import Tensor

from unfold.link.draw import Transmission
from unfold.link.impairments import amplify
from unfold.link.modem import array_response, level_tensor, stretch, to_subcarriers
from unfold.link.scenario import Scenario
from unfold.numerics import phasor


def symbol_rows(subcarriers: Tensor, first: Tensor, steps: Tensor, pace: float, dtype: torch.dtype) -> Tensor:
    """Each OFDM symbol [..., T, M] at the times `first` [..., T] + `pace` * `steps` [..., W] after its prefix.

    A tone is its phase at the first sample times a ramp that all symbols share, so one product gives [..., T, W].
    """
    bins = subcarriers.shape[-1]
    cycles = torch.arange(bins, dtype=first.dtype, device=first.device) / bins
    at_first = phasor(first[..., None] * cycles) / math.sqrt(bins)
    ramps = phasor(cycles[:, None] * pace * steps[..., None, :])
    return (subcarriers * at_first.to(subcarriers.dtype)).to(dtype) @ ramps.to(dtype)


def sample_waveform(scenario: Scenario, frames: Tensor, start: Tensor, step: Tensor, index: Tensor) -> Tensor:
    """s(start + step * index), [..., D, P, time], for frames [..., D, Q, N, M] and whole numbers `index` [time].

    `start` and `step` [D, P] are in the scenario's samples, in double precision. s is zero outside the burst.
    """
    subcarriers, length = to_subcarriers(frames).unsqueeze(-3), scenario.symbol_samples
    count, start, step = subcarriers.shape[-2], start[..., None], step[..., None]
    edges = length * torch.arange(count, dtype=start.dtype, device=start.device)
    first, width = ((edges - start) / step).ceil() - 1, math.ceil(length / float(step.min())) + 3  # spare for rounding
    steps = step * torch.arange(width, device=start.device)
    table = symbol_rows(subcarriers, start + step * first - edges - scenario.prefix, steps, 1.0, frames.dtype)

    symbol = ((start + step * index) / length).floor_().long().clamp_(-1, count) + 1
    origin = torch.arange(count, device=start.device) * width - first.long() + 1
    before = torch.full_like(origin[..., :1], -(2**60))  # outside the burst, read the zero in front of the table
    place = (torch.cat([before, origin, before], dim=-1).gather(-1, symbol) + index).clamp_(min=0)
    padded = torch.nn.functional.pad(table.flatten(-2), (1, 0))
    return padded.gather(-1, place.expand(*padded.shape[:-1], -1))


def path_waveforms(
    scenario: Scenario,
    codes: Tensor,
    sent: Transmission,
    amplitudes: Tensor | None = None,
    phase_noise: Tensor | None = None,
    index: Tensor | None = None,
    rate_hz: float | None = None,
) -> Tensor:
    """What each path of the D active devices brings to the array, [..., D, P, time], in the precision of `codes`.

    Args:
        scenario: The link. Without `backoff_db`, the result is linear in the amplitudes.
        codes: The codebook [U, Q, N, M].
        sent: The devices and their paths. At least one must be active.
        amplitudes: [..., D, M], in place of the levels that were sent.
        phase_noise: [D, time] in cycles, on the samples that each device sends.
        index: The samples wanted, counted from time 0. Unset, those of one burst.
        rate_hz: The rate of `index`. Unset, the scenario's.
    """
    delay, doppler = sent.delay_samples[sent.active], sent.doppler_hz[sent.active]
    symbols, step = codes.shape[1] * codes.shape[2], 1 / (rate_hz * scenario.sample_s) if rate_hz else 1.0
    if amplitudes is None:
        amplitudes = level_tensor(scenario, codes.device)[sent.symbols[sent.active]]
    if index is None:
        index = torch.arange(math.ceil(symbols * scenario.symbol_samples / step), device=codes.device)
    frames = codes[sent.active] * amplitudes.to(codes.dtype)[..., None, None, :]
    pace = stretch(scenario, doppler)
    waveform = amplify(scenario, sample_waveform(scenario, frames, -delay * pace, step * pace, index), symbols)

    elapsed = step * index.double() - delay[..., None]
    chirp = 0.5 * sent.doppler_rate_hz_per_s[sent.active, None, None] * scenario.sample_s**2
    cycles = torch.addcmul(doppler[..., None] * scenario.sample_s, chirp, elapsed).mul_(elapsed)
    cycles = cycles.frac_().to(codes.real.dtype)  # whole turns go first, so that single precision is enough
    if phase_noise is not None:
        sample = elapsed.long().clamp_(0, phase_noise.shape[1] - 1)
        cycles += phase_noise[:, None].expand(-1, delay.shape[1], -1).gather(-1, sample)
    return waveform * phasor(cycles).mul_(sent.gain[sent.active, :, None].to(codes.dtype))


def at_antennas(
    scenario: Scenario,
    codes: Tensor,
    sent: Transmission,
    amplitudes: Tensor | None = None,
    phase_noise: Tensor | None = None,
    index: Tensor | None = None,
) -> Tensor:
    """The samples [time, Na] that `path_waveforms` make. Here `amplitudes` are those of all devices, [U, M]."""
    if not sent.active.any():  # one device still sends at a gain of zero, so that backward works on every burst
        first = torch.arange(len(sent.active), device=codes.device) == 0
        sent, phase_noise = sent._replace(active=first, gain=0 * sent.gain), None
    chosen = None if amplitudes is None else amplitudes[sent.active]
    waveforms = path_waveforms(scenario, codes, sent, chosen, phase_noise, index)
    return waveforms.sum(-2).mT @ array_response(scenario, sent)[sent.active].to(waveforms.dtype)


def envelope(frames: Tensor, oversampling: int = 16) -> Tensor:
    """|s| over the useful parts of frames [..., Q, N, M], between the samples too. The prefixes only repeat them."""
    bins = frames.shape[-1]
    return torch.fft.ifft(to_subcarriers(frames), n=oversampling * bins, norm="forward").abs().flatten(-2) / bins**0.5


def peak_to_average_db(frames: Tensor) -> Tensor:
    """Each packet's peak power over its mean power, before the amplifier."""
    power = envelope(frames).square()
    return 10 * (power.amax(-1) / power.mean(-1)).log10()
