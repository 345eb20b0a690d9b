"""From device and path slots to what users read: H on taps, and each path in physical units."""

import math

import torch
from torch import Tensor

from unfold.link.array import to_angles, visible
from unfold.numerics import centred, padded, phasor, power
from unfold.receivers.detection import PathReport
from unfold.receivers.refined.signal import AntennaBurst, Devices, beam_toward


def channel_on_taps(
    problem: AntennaBurst, devices: Devices, listed: Tensor, doppler_bins: int, array_z: int, slots: int
) -> tuple[Tensor, Tensor]:
    """`HDDA` for the paths `listed` [B, D, P]: taps [B, slots], strongest first, and H on them."""
    paths, bins = devices.paths, devices.amplitudes.shape[-1]
    first_frame = phasor(paths.f[..., None] * centred(problem.codes.shape[1], paths.f)[:doppler_bins])
    gain = paths.gain * problem.unit.gather(1, devices.identity)[..., None] * listed
    along_delay = gain[..., None] * phasor(paths.g[..., None] * centred(bins, paths.g))
    response = along_delay[..., None] * torch.fft.fft(first_frame, norm="forward")[..., None, :]

    # Paths that share a tap add up in the first of them.
    same = (paths.tap[..., None] == paths.tap[..., None, :]) & listed[..., None, :]
    owner = listed & ~same.tril(-1).any(-1)
    response = ((same & owner[..., None]).to(response.dtype) @ response.flatten(3)).flatten(1, 2)
    rank = torch.where(owner, power(paths.gain), -1.0).flatten(1)
    order = rank.argsort(dim=1, descending=True, stable=True)[:, :slots]

    burst = torch.arange(order.shape[0], device=order.device)[:, None]
    taps = torch.where(owner, devices.identity[..., None] * bins + paths.tap, -1).flatten(1).gather(1, order)
    signature = to_angles(beam_toward(devices.cosines, problem.positions), array_z)[burst, order // listed.shape[2]]
    channel = (response[burst, order][..., None] * signature[:, :, None]).unflatten(2, (bins, doppler_bins))
    return padded(taps, slots, -1), padded(channel, slots, 0)


def describe(
    problem: AntennaBurst, devices: Devices, listed: Tensor, symbol_samples: int, symbol_s: float, slots: int
) -> PathReport:
    """The paths `listed` [B, D, P], in `slots` device slots.

    f gives the Doppler finely, but only modulo 1/Tsym. g, measured over just M samples, picks the multiple; that
    counts as resolved when g's standard error is under a sixth of the step.
    """
    paths, bins = devices.paths, devices.amplitudes.shape[-1]
    cycles = paths.f + (paths.g * symbol_samples - paths.f).round()
    g_error = (6 / ((bins * bins - 1) * paths.strength.clamp(min=1e-6))).sqrt() / (2 * math.pi)
    origin = phasor(-0.5 * (paths.f * (problem.codes.shape[1] - 1) + paths.g * (bins - 1)))
    scale = (
        beam_toward(devices.cosines, problem.positions)[..., :1] * problem.unit.gather(1, devices.identity)[..., None]
    )
    present = listed.any(-1)
    return PathReport(
        padded(torch.where(present, devices.identity, -1), slots, -1),
        padded(visible(devices.cosines) * present[..., None], slots, 0),
        padded(torch.where(listed, paths.tap, -1), slots, -1),
        padded(paths.gain * origin * scale * listed, slots, 0),
        padded(cycles / symbol_s * listed, slots, 0),
        padded(listed & (6 * g_error * symbol_samples < 1), slots, 0),
    )
