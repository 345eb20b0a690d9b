"""Measure a decoded message's channel, now that all its symbols are known, and subtract it from the view."""

import math

import numpy as np
import torch
from torch import Tensor

from unfold.link.message.format import BINS, SYMBOL_SAMPLES
from unfold.link.message.transmitter import sample_message, to_frames
from unfold.listening.messages import tuning
from unfold.listening.messages.search import PERIODS
from unfold.listening.messages.synchronise import (
    FROM_MID_BAND,
    MID_BAND,
    Synchronised,
    Synchroniser,
    Timing,
    carrier,
    centred_tone,
)
from unfold.listening.messages.tracking import track
from unfold.listening.messages.view import MessageView
from unfold.numerics import power


def measure(synchroniser: Synchroniser, message: Synchronised, symbols: Tensor) -> tuple[Timing, Tensor, Tensor]:
    """Its timing, its unit beam [R], and a sample's gain in that beam in the middle of each half block, [2K]."""
    format, timing = synchroniser.format, message.timing
    known = torch.fft.fft(synchroniser.code.in_delay * symbols[:, None], norm="ortho")
    known = known * (PERIODS * synchroniser.lengths).sqrt()[:, None]
    matched, energy = message.subcarriers * known.conj()[..., None], power(known)
    delay, drift = _residual_delay(matched @ message.beam.conj(), energy, synchroniser.half_s / format.airtime_s)
    gains = (matched * synchroniser.delaying(delay, drift).conj()[..., None]).sum(2) / energy.sum(2, keepdim=True)
    gains, precision = gains.flatten(0, 1), (energy.sum(2) / message.despread.noise.T).flatten()

    strength = message.despread.strength / (PERIODS * format.block_symbols)
    interval_s = format.block_symbols * format.symbol_s / 2
    rough = track((gains @ message.beam.conj())[None], precision[None], strength, interval_s)
    beam = (rough.gain[0].conj() * precision) @ gains
    beam = beam / beam.norm()

    # The chirp that is left joins the timing, so that the gain is slow enough to interpolate.
    chirp = np.array([float(rough.rate) / interval_s**2, float(rough.frequency) / interval_s])
    doppler = np.polyadd(timing.doppler, chirp)
    timing = timing._replace(delay=timing.delay + delay, drift=timing.drift + drift, doppler=doppler)
    return (
        timing,
        beam,
        rough.gain[0] / (beam @ message.beam.conj()) * carrier(-chirp, synchroniser.half_s.flatten().numpy()),
    )


def cancel(view: MessageView, first: int, waveform: Tensor, beam: Tensor) -> None:
    """Subtract samples that begin at `first` from the rows of a beam [R]."""
    waveform = waveform[max(-first, 0) : len(view) - first]
    view.rows[: len(beam), max(first, 0) :][:, : len(waveform)].addmm_(beam[:, None], waveform[None], alpha=-1)


def rebuilt(synchroniser: Synchroniser, timing: Timing, gain: Tensor, symbols: Tensor) -> tuple[int, Tensor]:
    """The message as its beam received it: its first sample in the view, and the samples from there."""
    format, stride = synchroniser.format, round(tuning.GAIN_HOLD_S * synchroniser.format.rate_hz)
    first, pace = math.floor(timing.arrival), format.samples / (format.samples + timing.drift)
    steps = math.ceil((format.samples + timing.drift + 1) / stride)
    waveform = sample_message(to_frames(format, symbols), (first - timing.arrival) * pace, pace, steps * stride)
    time_s = (first - timing.start + (stride - format.samples) / 2 + stride * np.arange(steps)) / format.rate_hz
    delays = timing.delay + timing.drift * time_s / format.airtime_s
    held = _turned(synchroniser, timing, gain, time_s, MID_BAND * delays)
    within = centred_tone(timing.doppler[-1] / format.rate_hz, stride)
    return first, waveform.view(steps, stride).mul_(held[:, None]).mul_(within).flatten()


def sketched(synchroniser: Synchroniser, timing: Timing, gain: Tensor, symbols: Tensor) -> tuple[int, Tensor]:
    """The same, several times as fast: each half block repeats one symbol, and the symbols' edges do not drift."""
    format, code, whole = synchroniser.format, synchroniser.code, round(timing.delay)
    subcarriers = torch.fft.fft(code.in_delay * symbols[:, None]) * synchroniser.delaying(timing.delay, timing.drift)
    within = centred_tone(np.polyval(timing.doppler, synchroniser.half_s.numpy()) / format.rate_hz, SYMBOL_SAMPLES)
    halves = torch.fft.ifft(subcarriers).roll(-whole, 2).repeat(1, 1, PERIODS) * within
    each = code.in_time * _turned(synchroniser, timing, gain, synchroniser.symbol_s.numpy() + whole / format.rate_hz)
    return timing.start + whole, (each[..., None] * code.in_half.T @ halves).flatten()


def _turned(
    synchroniser: Synchroniser, timing: Timing, gain: Tensor, time_s: np.ndarray, cycles: np.ndarray | float = 0.0
) -> Tensor:
    """The gain and the carrier at times from the middle. Whole spacings count from `start`, as in synchronising."""
    cycles = cycles + timing.spacings * (synchroniser.format.samples - 1) / 2 / BINS
    between = np.interp(time_s, synchroniser.half_s.flatten().numpy(), gain.numpy())
    return torch.from_numpy(between).to(torch.complex64) * carrier(timing.doppler, time_s, cycles)


def _residual_delay(matched: Tensor, energy: Tensor, place: Tensor) -> tuple[float, float]:
    """Regress the phase across the subcarriers [K, 2, M] on a delay and its drift. `place` is in message lengths."""
    gain = matched.sum(2, keepdim=True) / energy.sum(2, keepdim=True)
    lever = FROM_MID_BAND - (energy * FROM_MID_BAND).sum(2, keepdim=True) / energy.sum(2, keepdim=True)
    lever = lever * (-math.tau / BINS)
    slope = ((matched * gain.conj()).imag * lever).sum(2).flatten()
    weight = (power(gain) * energy * lever.square()).sum(2).flatten()
    basis = torch.stack([torch.ones_like(slope), place.flatten()])
    delay, drift = (torch.linalg.pinv(basis * weight @ basis.T) @ (basis @ slope)).tolist()
    return delay, drift
