"""Remove DC and stray carriers, and give every antenna the same power. A carrier is subtracted, so no band is lost."""

import torch
from torch import Tensor

from unfold.dsp.interference import tuning
from unfold.dsp.interference.frames import Numerology, any_row
from unfold.numerics import centred, phasor, power, power_of_two


def without_carriers(samples: Tensor, numerology: Numerology, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """From samples [B, time, Na] to a signal [B, Na, time] of unit power, each antenna's RMS [B, Na], and the count of
    carriers [B]. Equal powers keep a noisy antenna from drowning the others.
    """
    pairs, peak = at_unit_peak(samples.mT.contiguous())
    signal, rms = levelled(torch.view_as_complex(pairs))
    gain, count = peak * rms, torch.zeros_like(peak[:, 0])
    for _ in range(most):
        line, size, present = sharpest_line(signal.detach(), numerology)
        if not any_row(present):
            break
        tone = tone_near(signal.detach(), line, size)
        present = present & is_steady(signal.detach(), tone)
        if not any_row(present):
            break
        signal, rms = levelled(without(signal, tone * present[:, None]))
        gain, count = gain * rms, count + present
    return signal, gain, count


def at_unit_peak(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Each row of a signal [..., time] as real pairs within 1, whose squares cannot overflow; and its peak, or 1."""
    pairs = torch.view_as_real(signal.resolve_conj())
    peak = torch.maximum(pairs.detach().amax((-2, -1)), -pairs.detach().amin((-2, -1)))
    peak = torch.where(peak > 0, peak, 1.0)
    return pairs / peak[..., None, None], peak


def sharpest_line(signal: Tensor, numerology: Numerology) -> tuple[Tensor, int, Tensor]:
    """The sharpest spectral line of each burst: its bin [B, 1] in an FFT, the FFT's size, and whether it is a carrier.

    A carrier stands in one subcarrier and a device in all, so each bin is held against its like in the others.
    """
    count = signal.shape[2]
    width = power_of_two(max(count // (2 * numerology.length), tuning.MIN_FLOOR_BINS))  # about half a comb's line
    step = numerology.bins * width * max(power_of_two(count // (numerology.bins * width)) // 8, 1)
    size = -(-count // step) * step  # it has only small factors
    squares = torch.view_as_real(torch.fft.fft(_probes(signal), n=size)).square_().sum(1)
    level = (squares[..., 0] + squares[..., 1]).unflatten(1, (numerology.bins, -1, width))
    nearby = level.mean(-1, keepdim=True)
    sharp = level > tuning.CARRIER_SHARE * width * nearby
    usual = nearby.median(1, keepdim=True).values
    ratio, peak = (level * sharp / (usual + 1e-6 * count)).flatten(1).max(1, keepdim=True)
    return peak, size, ratio[:, 0] > tuning.CARRIER_RATIO


def tone_near(signal: Tensor, line: Tensor, size: int) -> Tensor:
    """The tone [B, time] in a bin. The phase between its two halves gives the rest of its frequency."""
    count = signal.shape[2]
    time = torch.arange(count, device=signal.device)
    coarse = (line * time % size).to(signal.real.dtype) / size
    half = count // 2
    halves = (signal * phasor(-coarse)[:, None])[..., : 2 * half].unflatten(2, (2, half)).sum(-1)
    fine = (halves[..., 1] * halves[..., 0].conj()).sum(1, keepdim=True).angle() / (2 * torch.pi * half)
    return phasor(coarse + fine * time)


def is_steady(signal: Tensor, tone: Tensor) -> Tensor:
    """[B]: whether the signal holds this tone from its start to its end."""
    part = torch.arange(tone.shape[1], device=tone.device) * tuning.CARRIER_PARTS // tone.shape[1]
    parts = tone.conj()[..., None] * (part[:, None] == torch.arange(tuning.CARRIER_PARTS, device=tone.device))
    level = power(signal @ parts).sum(1)
    return level.amin(1) > tuning.STEADY_SHARE * level.amax(1)


def without(signal: Tensor, tone: Tensor) -> Tensor:
    """Subtract a tone by least squares. Its amplitude may change linearly, which takes up an error in its frequency."""
    ramp = centred(tone.shape[1], tone.real)
    basis = torch.stack([tone, tone * ramp / ramp.square().mean().sqrt()], dim=1)
    return signal - (signal @ basis.mH / tone.shape[1]) @ basis


def levelled(signal: Tensor) -> tuple[Tensor, Tensor]:
    """A signal [B, Na, time] without DC and at unit power, and the RMS [B, Na] that was taken out."""
    signal = signal - _dc(signal)
    pairs = torch.view_as_real(signal)
    mean = torch.linalg.vector_norm(pairs.detach().flatten(2), dim=2).square() / signal.shape[2]
    alive = mean > 1e-12  # below that, a constant has left only its rounding
    rms = torch.where(alive, mean, 1.0).sqrt()
    return torch.view_as_complex(pairs * (alive / rms)[..., None, None]), rms


def _probes(signal: Tensor) -> Tensor:
    """A few orthogonal sums of the antennas, which favour no angle. They show a carrier as well as all antennas do."""
    antennas = signal.shape[1]
    index = torch.arange(antennas, dtype=signal.real.dtype, device=signal.device)
    return (phasor((index - index[: tuning.CARRIER_PROBES, None]).square() / (2 * antennas)) / antennas**0.5) @ signal


def _dc(signal: Tensor) -> Tensor:
    """The quiet parts count most. A strong packet's own mean, subtracted throughout, would be a carrier beside it."""
    count = min(tuning.DC_PARTS, signal.shape[2])
    parts = signal[..., : signal.shape[2] // count * count].unflatten(2, (count, -1))
    means, pairs = parts.mean(3), torch.view_as_real(parts.detach()).flatten(3)
    total = torch.linalg.vector_norm(pairs, dim=3).square() / parts.shape[3]
    variance = (total - power(means.detach())).clamp(min=0.0) + tuning.RIDGE * total.mean(2, keepdim=True)
    weights = 1 / (variance + 1e-20)
    return (means * (weights / weights.sum(2, keepdim=True))).sum(2, keepdim=True)
