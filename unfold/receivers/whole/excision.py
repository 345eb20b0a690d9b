"""The front end: remove DC and stray carriers, and give every antenna the same power."""

import torch
from torch import Tensor

from unfold.numerics import centred, phasor
from unfold.receivers.common.slots import fixed_shapes
from unfold.receivers.whole import tuning
from unfold.receivers.whole.grid import Grid


def clean(samples: Tensor, grid: Grid, carriers: int) -> tuple[Tensor, Tensor]:
    """From samples [B, time, Na] to a signal [B, Na, time] of unit power, and each antenna's RMS [B, Na].

    Equal powers keep a noisy antenna from drowning the others.
    """
    pairs, peak = at_unit_peak(samples.mT.contiguous())
    signal, rms = _levelled(torch.view_as_complex(pairs))
    gain, found = peak * rms, True
    for _ in range(carriers):
        if found:
            line, size, present = sharpest_line(signal.detach(), grid)
            found = fixed_shapes() or bool(present.any())
            if found:
                signal, rms = _levelled(without(signal, tone_near(signal.detach(), line, size) * present[:, None]))
                gain = gain * rms
    return signal, gain


def at_unit_peak(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Each row of a signal [..., time] as real pairs within 1, whose squares cannot overflow; and its peak, or 1."""
    pairs = torch.view_as_real(signal.resolve_conj())
    peak = torch.maximum(pairs.detach().amax((-2, -1)), -pairs.detach().amin((-2, -1)))
    peak = torch.where(peak > 0, peak, 1.0)
    return pairs / peak[..., None, None], peak


def sharpest_line(signal: Tensor, grid: Grid) -> tuple[Tensor, int, Tensor]:
    """The sharpest spectral line of each burst: its bin [B, 1] in an FFT, the FFT's size, and whether it is a carrier.

    A carrier stands in one subcarrier and a device in all, so each bin is held against its like in the others.
    """
    count = signal.shape[2]
    width = max(count // (2 * grid.length), tuning.MIN_FLOOR_BINS)
    size = -(-count // (grid.bins * width)) * grid.bins * width
    squares = torch.view_as_real(torch.fft.fft(signal, n=size)).square_().sum(1)
    level = (squares[..., 0] + squares[..., 1]).unflatten(1, (grid.bins, -1, width))
    usual = level.mean(-1, keepdim=True).median(1, keepdim=True).values
    ratio, peak = (level / (usual + 1e-6 * count)).flatten(1).max(1, keepdim=True)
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


def without(signal: Tensor, tone: Tensor) -> Tensor:
    """Subtract a tone by least squares. Its amplitude may change linearly, which takes up an error in its frequency."""
    ramp = centred(tone.shape[1], tone.real)
    basis = torch.stack([tone, tone * ramp / ramp.square().mean().sqrt()], dim=1)
    return signal - (signal @ basis.mH / tone.shape[1]) @ basis


def _levelled(signal: Tensor) -> tuple[Tensor, Tensor]:
    signal = signal - signal.mean(2, keepdim=True)
    pairs = torch.view_as_real(signal)
    mean = pairs.detach().square().sum((2, 3)) / signal.shape[2]
    alive = mean > 1e-12  # below that, a constant has left only its rounding
    rms = torch.where(alive, mean, 1.0).sqrt()
    return torch.view_as_complex(pairs * (alive / rms)[..., None, None]), rms
