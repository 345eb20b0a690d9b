"""The few unknowns of each device, and the signal that they stand for.

    y~[l, n', antenna] = sum_u a(theta_u) * sum_paths h * exp(j 2 pi (f n' + g l)) * c~_u[n', m] * t_u[m]

with m = (l - l') mod M. Time, delay and antenna positions count from their centres, which makes the errors of h, f, g
and the direction nearly independent, so each can take its own Newton step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.observation import NOISE_FLOOR, symbol_index
from unfold.link.array import steering
from unfold.numerics import centred, phasor, power, rows_of, take


class AntennaBurst(NamedTuple):
    """What stays fixed while the layers run."""

    y: Tensor  # [B, M*T, Na], on the antennas
    codes: Tensor  # [U*M, T]
    code_energy: Tensor  # [U*M]
    positions: Tensor  # [Na, 2], from the array's centre
    unit: Tensor  # [B, U]
    table: Tensor  # the acquisition's code table


class PathSlots(NamedTuple):
    """P path slots in each of D device slots: all [B, D, P]."""

    used: Tensor  # bool
    tap: Tensor  # l'
    f: Tensor  # cycles per OFDM symbol
    g: Tensor  # cycles per sample
    gain: Tensor  # complex
    strength: Tensor  # energy over the noise and interference in the device's beam


class Devices(NamedTuple):
    """D device slots. One with no used path is empty, and adds nothing to the signal."""

    identity: Tensor  # [B, D], u
    cosines: Tensor  # [B, D, 2]
    amplitudes: Tensor  # [B, D, M], the soft symbols
    symbol_logits: Tensor  # [B, D, M, |A|]
    paths: PathSlots


class Rendered(NamedTuple):
    """The devices' signal in parts, and what it leaves of y."""

    carriers: Tensor  # [B, D, P, M, T], each path's code, rotating with f
    phase_ramp: Tensor  # [B, D, P, M], its rotation with g
    symbols: Tensor  # [B, D, P, M], the soft symbol that it carries to each l
    code_energy: Tensor  # [B, D, P, M]
    waveform: Tensor  # [B, D, M*T]
    beam: Tensor  # [B, D, Na], of unit norm
    residual: Tensor  # [B, M*T, Na]


def beam_toward(cosines: Tensor, positions: Tensor) -> Tensor:
    return steering(cosines, positions) / math.sqrt(positions.shape[0])


def render(problem: AntennaBurst, devices: Devices) -> Rendered:
    paths, bins = devices.paths, devices.amplitudes.shape[-1]
    symbol = symbol_index(paths.tap, bins)
    row = devices.identity[..., None, None] * bins + symbol
    turn = phasor(paths.f[..., None, None] * centred(problem.codes.shape[1], paths.f))
    carriers = rows_of(problem.codes, row) * turn
    phase_ramp = phasor(paths.g[..., None] * centred(bins, paths.g))
    symbols = devices.amplitudes.gather(2, symbol.flatten(2)).view_as(symbol)
    waveform = (carriers * (paths.gain[..., None] * phase_ramp * symbols)[..., None]).sum(2).flatten(2)
    beam = beam_toward(devices.cosines, problem.positions)
    residual = torch.baddbmm(problem.y, waveform.mT, beam, alpha=-1)
    return Rendered(carriers, phase_ramp, symbols, problem.code_energy[row], waveform, beam, residual)


def listen(rendered: Rendered, floor: float = NOISE_FLOOR) -> tuple[Tensor, Tensor]:
    """The residual in each device's beam, [B, D, M, T], and its power [B, D, 1]: that device's noise."""
    heard = rendered.beam.conj().resolve_conj() @ rendered.residual.mT
    return heard.unflatten(2, (rendered.phase_ramp.shape[-1], -1)), power(heard).mean(-1, keepdim=True) + floor


def joined(first: Devices, second: Devices) -> Devices:
    """The slots of `first`, followed by those of `second`."""
    return _from_tensors([torch.cat([one, two], dim=1) for one, two in zip(_tensors(first), _tensors(second))])  # noqa: B905


def select(devices: Devices, slots: Tensor) -> Devices:
    """The `slots` [B, D]."""
    return _from_tensors([take(one, slots) for one in _tensors(devices)])


def detached(devices: Devices) -> Devices:
    """Searches make discrete choices, so no gradient needs to pass through them."""
    return _from_tensors([one.detach() for one in _tensors(devices)])


def with_paths(devices: Devices, paths: PathSlots) -> Devices:
    return Devices(devices.identity, devices.cosines, devices.amplitudes, devices.symbol_logits, paths)


def _tensors(devices: Devices) -> list[Tensor]:
    return [devices.identity, devices.cosines, devices.amplitudes, devices.symbol_logits, *devices.paths]


def _from_tensors(parts: list[Tensor]) -> Devices:
    identity, cosines, amplitudes, logits, used, tap, f, g, gain, strength = parts
    return Devices(identity, cosines, amplitudes, logits, PathSlots(used, tap, f, g, gain, strength))
