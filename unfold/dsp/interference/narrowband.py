"""Signals that fill few subcarriers at a time: steady, hopping or swept. A floor that is not flat is one of them."""

import math

import torch
from torch import Tensor

from unfold.dsp.interference import tuning
from unfold.dsp.interference.levels import Levels, weights_for


def has_narrowband(ratios: Tensor) -> Tensor:
    """[R]: whether any frequency, or any one cell, of `ratios` [R, T, F] is louder than noise and packets make it."""
    steady = ratios.mean(1)
    shape = (steady / steady.median(1, keepdim=True).values.clamp(min=1.0)).clamp(min=1.0)
    gate = tuning.FLOOR_RIPPLE * (1 + tuning.STEADY_GATE_SIGMAS * _deviation(ratios))
    return (steady.amax(1) > gate) | ((ratios.amax(1) / shape).amax(1) > tuning.CELL_GATE)


def in_calm_frames(ratios: Tensor, level: Tensor) -> Tensor:
    """Without the frames whose own `level` [R, T] is high: the spectrum of an impulse has peaks too."""
    return torch.where((level < tuning.BURST_GATE * level.median(1, keepdim=True).values)[..., None], ratios, 1.0)


def cell_weights(ratios: Tensor) -> Tensor:
    """[R, T, F]. A steady level is measured over all frames, so that a mild one is weighted down too."""
    steady = ratios.median(1, keepdim=True).values
    steady = torch.where(steady > 1 + tuning.STEADY_SIGMAS * _deviation(ratios), steady, 1.0)
    loud = ratios > tuning.CELL_THRESHOLD * steady.clamp(max=tuning.FLOOR_RIPPLE)
    return weights_for(torch.where(loud, torch.maximum(ratios, steady), steady))


def with_loud_bands(ratios: Tensor, levels: Levels, noise: Tensor) -> Tensor:
    """The ratios [R, T, F] of cells that are loud alone or with their whole subcarrier, and 1 for the others.

    The skirts of a burst are too weak to show cell by cell. `noise` [R, T] is what each frame should have.
    """
    bands = levels.bands / (noise + tuning.WEIGHT_MARGIN * tuning.SKIRT_SHARE * levels.combs.mean(2))[..., None]
    bands = torch.where(bands > tuning.BAND_THRESHOLD, bands, 1.0)[..., None]
    cells = torch.where(ratios > tuning.CELL_THRESHOLD, ratios, 1.0).unflatten(2, (bands.shape[2], -1))
    return torch.maximum(cells, bands).flatten(2)


def _deviation(ratios: Tensor) -> float:
    """Of noise's mean over the frames."""
    return 1 / math.sqrt(tuning.CELLS_PER_FRAME * ratios.shape[1])
