"""The antennas' eigen-directions. An interferer fills few of them, and the array needs no calibration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.interference import tuning
from unfold.dsp.slots import slots_needed
from unfold.numerics import phasor


class Directions(NamedTuple):
    """The loudest C eigen-directions of each burst, and one probe of all that are not loud."""

    loud: Tensor  # [B, C] bool: it holds more than noise
    powers: Tensor  # [B, C], over the median direction's
    combiners: Tensor  # [B, C, Na], from the antennas to each direction; zero unless it is loud
    responses: Tensor  # [B, Na, C], and back
    probe: Tensor  # [B, 1, Na]


def eigen_directions(covariance: Tensor, count: int) -> Directions:
    """From the covariance [B, Na, Na] of `count` samples, with unit power on each antenna."""
    antennas = covariance.shape[1]
    finite = torch.view_as_complex(torch.view_as_real(covariance).nan_to_num())  # or `eigh` would raise
    covariance = finite + tuning.RIDGE * torch.eye(antennas, dtype=finite.dtype, device=finite.device)
    # An antenna's own noise is what the others cannot predict of it. Strong signals do not change that.
    scale = torch.linalg.inv_ex(covariance)[0].diagonal(dim1=1, dim2=2).real.clamp(min=1.0).sqrt()
    powers, vectors = torch.linalg.eigh(covariance * scale[:, None] * scale[..., None])
    powers, vectors = powers.flip(1) / powers[:, (antennas - 1) // 2, None], vectors.flip(2)
    loud = powers > loud_ratio(antennas, count)
    slots = slots_needed(loud, max(antennas // 2, 1))
    loud, vectors = loud[:, :slots], (vectors * loud[:, None])[..., :slots]

    index = torch.arange(antennas, dtype=scale.dtype, device=scale.device)
    chirp = phasor(index.square() / (2 * antennas))[:, None]  # it favours no angle
    probe = chirp - vectors @ (vectors.mH @ chirp)
    probe = probe / torch.linalg.vector_norm(probe, dim=1, keepdim=True).clamp(min=1e-6)
    combiners, responses = vectors.mH * scale[:, None], vectors / scale[..., None]
    return Directions(loud, powers[:, :slots], combiners, responses, probe.mH * scale[:, None])


def loud_ratio(antennas: int, count: int) -> float:
    """The power over the median direction's that `count` samples of noise do not give."""
    return 1 + tuning.LOUD_SPREADS * math.sqrt(antennas / count)
