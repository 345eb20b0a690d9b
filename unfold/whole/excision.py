"""The front end: remove DC and stray carriers, and give every antenna the same power."""

import torch
from torch import Tensor

from unfold.core.observation import unit_power
from unfold.core.slots import fixed_shapes
from unfold.numerics import centred, phasor, power
from unfold.whole.grid import Grid


def clean(samples: Tensor, grid: Grid, carriers: int) -> tuple[Tensor, Tensor]:
    """From samples [B, time, Na] to a signal [B, Na, time] of unit power, and each antenna's RMS [B, Na].

    Equal powers keep a noisy antenna from drowning the others.
    """
    antennas = samples.shape[2]
    signal, gain = unit_power(samples.mT.flatten(0, 1))
    signal, rms = _levelled(signal.unflatten(0, (-1, antennas)))
    gain, found = gain.view_as(rms) * rms, True
    for _ in range(carriers):
        if found:
            tone, present = find_carrier(signal.detach(), grid)
            found = fixed_shapes() or bool(present.any())
            if found:
                signal, rms = _levelled(without(signal, tone * present[:, None]))
                gain = gain * rms
    return signal, gain


def find_carrier(signal: Tensor, grid: Grid, height: float = 25.0) -> tuple[Tensor, Tensor]:
    """The sharpest spectral line of each burst as a phasor [B, time], and whether it is a carrier.

    A carrier stands in one subcarrier and a device in all, so each bin is held against its like in the others.
    """
    count = signal.shape[2]
    width = max(count // (2 * grid.length), 8)
    size = -(-count // (grid.bins * width)) * grid.bins * width
    spectrum = torch.fft.fft(signal, n=size)
    level = torch.view_as_real(spectrum).square().sum(1).sum(-1).unflatten(1, (grid.bins, -1, width))
    usual = level.mean(-1, keepdim=True).median(1, keepdim=True).values
    ratio, peak = (level / (usual + 1e-6 * count)).flatten(1).max(1, keepdim=True)

    # The phase between the tone's two halves gives the rest of its frequency.
    time = torch.arange(count, device=signal.device)
    coarse = (peak * time % size).to(ratio.dtype) / size
    half = count // 2
    halves = (signal * phasor(-coarse)[:, None])[..., : 2 * half].unflatten(2, (2, half)).sum(-1)
    turn = (halves[..., 1] * halves[..., 0].conj()).sum(1, keepdim=True).angle() / (2 * torch.pi * half)
    return phasor(coarse + turn * time), ratio[:, 0] > height


def without(signal: Tensor, tone: Tensor) -> Tensor:
    """Subtract a tone by least squares. Its amplitude may change linearly, which takes up an error in its frequency."""
    ramp = centred(tone.shape[1], tone.real)
    basis = torch.stack([tone, tone * ramp / ramp.square().mean().sqrt()], dim=1)
    return signal - (signal @ basis.mH / tone.shape[1]) @ basis


def _levelled(signal: Tensor) -> tuple[Tensor, Tensor]:
    signal = signal - signal.mean(2, keepdim=True)
    mean = power(signal.detach()).mean(2)
    alive = mean > 1e-12  # below that, a constant has left only its rounding
    rms = torch.where(alive, mean, 1.0).sqrt()
    return signal * (alive / rms)[..., None], rms
