"""One refinement of every device's paths, symbols and direction, all from one residual."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.dsp.scale_fit import fit_scale
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import centred, damp, power
from unfold.receivers.refined.signal import AntennaBurst, Devices, PathSlots, Rendered, listen, render

LAYER_CONSTANTS = {
    "path_threshold": Range(13, 6, 24),
    "path_temperature": Range(1.5, 0.3, 6),
    "gain_step": Range(0.9, 0, 1.5),
    "f_step": Range(0.9, 0, 1.5),
    "g_step": Range(0.9, 0, 1.5),
    "direction_step": Range(0.9, 0, 1.5),
    "symbol_step": Range(0.85, 0, 1.2),
    "symbol_temperature": Range(1.2, 0.3, 6),
}


class Matched(NamedTuple):
    """Each path's matched filter on the residual: all [B, D, P, M]."""

    error: Tensor
    error_in_time: Tensor  # weighted by n', for the derivative in f
    own: Tensor  # with the path's own signal put back


def match(rendered: Rendered, heard: Tensor, gain: Tensor) -> Matched:
    time = centred(heard.shape[-1], heard.real)
    weights = torch.stack([torch.ones_like(time), time], dim=1).to(heard.dtype)
    sums = (
        (rendered.carriers * heard.conj().resolve_conj()[:, :, None]) @ weights * rendered.phase_ramp[..., None]
    ).conj()
    error = sums[..., 0]
    return Matched(error, sums[..., 1], error + gain[..., None] * (rendered.symbols * rendered.code_energy))


def newton_step(correlation: Tensor, energy: Tensor, count: int) -> Tensor:
    """The Gauss-Newton step of a frequency seen over `count` centred samples, kept inside its main lobe."""
    curvature = 2 * math.pi * max(count * count - 1, 1) / 12
    return (correlation.imag / (curvature * energy)).clamp(-0.3 / count, 0.3 / count)


def symbol_amplitudes(matched: Matched, rendered: Rendered, gain: Tensor, tap: Tensor) -> tuple[Tensor, Tensor]:
    """Combine the paths into each symbol's least-squares amplitude [B, D, M], and the energy behind it."""
    bins = matched.own.shape[-1]
    delay = (torch.arange(bins, device=tap.device) + tap[..., None]) % bins
    combined = (matched.own * gain.conj()[..., None]).real.gather(3, delay).sum(2)
    energy = (power(gain)[..., None] * rendered.code_energy).gather(3, delay).sum(2) + 1e-9
    return combined / energy, energy


def soft_symbols(logits: Tensor, amplitude: Tensor, energy: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The symbols' means [B, D, M], and the scale [B, D, 1] that then fits the amplitudes best (an EM step)."""
    probabilities = logits.exp()
    mean, square = probabilities @ levels, probabilities @ levels.square()
    scale = (energy * amplitude * mean).sum(-1, keepdim=True) / (energy * square).sum(-1, keepdim=True)
    return mean, scale.clamp(0.25, 4.0)


class RefinementLayer(nn.Module):
    """Devices and paths step together rather than in turn: their codes are nearly orthogonal, and steps are damped."""

    levels: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.array_z, self.array_y = scenario.array_z, scenario.array_y
        self.max_g = 1.05 * scenario.max_doppler_hz * scenario.sample_s + 1e-3
        self.constants = Bounded(LAYER_CONSTANTS)
        self.register_buffer("levels", torch.tensor(scenario.levels), persistent=False)

    def forward(self, problem: AntennaBurst, devices: Devices) -> Devices:
        threshold, softness, gain_step, f_step, g_step, direction_step, symbol_step, temperature = self.constants()
        paths, rendered = devices.paths, render(problem, devices)
        heard, noise = listen(rendered)
        matched = match(rendered, heard, paths.gain)
        bins, times = heard.shape[2], heard.shape[3]

        # Gains by least squares; a path that noise could have made fades out.
        energy = (rendered.symbols.square() * rendered.code_energy).sum(-1) + 1e-9
        fitted = (matched.own * rendered.symbols).sum(-1) * (paths.used / energy)
        path_energy = power(fitted) * energy + 1e-9
        strength = path_energy / noise * paths.used
        kept = fitted * torch.sigmoid(((strength - threshold) / softness).clamp(-20.0, 20.0))

        weighted = fitted.conj()[..., None] * rendered.symbols
        f = paths.f + f_step * newton_step((weighted * matched.error_in_time).sum(-1), path_energy, times)
        g = paths.g + g_step * newton_step((weighted * matched.error * centred(bins, f)).sum(-1), path_energy, bins)

        amplitude, symbol_energy = symbol_amplitudes(matched, rendered, kept, paths.tap)
        logits = fit_scale(amplitude, 0.5 * temperature * noise / symbol_energy, self.levels)
        soft, scale = soft_symbols(logits, amplitude, symbol_energy, self.levels)
        amplitudes = damp(devices.amplitudes / scale, soft, symbol_step)
        gain = damp(paths.gain, kept, gain_step) * scale

        cosines = devices.cosines + direction_step * self.turn(problem, rendered)
        paths = PathSlots(paths.used, paths.tap, f, g.clamp(-self.max_g, self.max_g), gain, strength)
        return Devices(devices.identity, cosines, amplitudes, logits, paths)

    def path_threshold(self) -> Tensor:
        return self.constants.get("path_threshold")

    def turn(self, problem: AntennaBurst, rendered: Rendered) -> Tensor:
        """The step of each device's two cosines. A cosine is twice a frequency across the array."""
        across = (rendered.waveform.conj().resolve_conj() @ rendered.residual) * rendered.beam.conj()
        moments = across @ problem.positions.to(across.dtype)
        energy = power(rendered.waveform).sum(-1) + 1e-9
        along_z = newton_step(moments[..., 0], energy, self.array_z)
        return 2 * torch.stack([along_z, newton_step(moments[..., 1], energy, self.array_y)], dim=-1)
