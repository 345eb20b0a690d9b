"""The planar array. Antenna nz + Nz*ny and angle az + Nz*ay are related by a unitary 2-D DFT."""

import math

import torch
from torch import Tensor

from unfold.numerics import in_unit_disc, phasor


def antenna_positions(array_z: int, array_y: int, like: Tensor) -> Tensor:
    """(nz, ny) of every antenna, [Na, 2], with the type and device of the real tensor `like`."""
    index = torch.arange(array_z * array_y, device=like.device)
    return torch.stack([index % array_z, index // array_z], dim=-1).to(like.dtype)


def steering(cosines: Tensor, positions: Tensor) -> Tensor:
    """The response [..., Na] of antennas half a wavelength apart to directional cosines [..., 2]."""
    return phasor(0.5 * cosines @ positions.T)


def visible(cosines: Tensor) -> Tensor:
    """The real direction nearest to estimated cosines [..., 2], in which the response has period 2.

    Along z the cosine is seldom negative, so that cut lies beyond 1.
    """
    along_z, along_y = cosines.unbind(-1)
    return in_unit_disc(torch.stack([(along_z + 0.75) % 2 - 0.75, (along_y + 1) % 2 - 1], dim=-1))


def to_angles(x: Tensor, array_z: int) -> Tensor:
    """Take the last axis from antennas to angles."""
    return x @ _dft(x, array_z)


def to_antennas(x: Tensor, array_z: int) -> Tensor:
    """Take the last axis from angles to antennas."""
    return x @ _dft(x, array_z).conj()


def _dft(x: Tensor, array_z: int) -> Tensor:
    # At these sizes one product is faster than two strided FFTs.
    antennas = x.shape[-1]
    array_y = antennas // array_z
    index = antenna_positions(array_z, array_y, x.real)
    z, y = index[:, 0], index[:, 1]
    return phasor(-torch.outer(z, z) / array_z - torch.outer(y, y) / array_y) / math.sqrt(antennas)
