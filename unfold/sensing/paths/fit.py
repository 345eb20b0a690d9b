"""Tracks with their waveforms, subtracted from a signal."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.numerics import rows_of
from unfold.sensing.paths.combining import render
from unfold.sensing.paths.products import with_waveforms
from unfold.sensing.paths.tables import CodeTables, burst_samples
from unfold.sensing.paths.tracks import Tracks, no_tracks


class TrackFit(NamedTuple):
    """The tracks found so far, and what they leave of the signal."""

    tracks: Tracks
    waveforms: Tensor  # [B, D, time]
    residual: Tensor  # [B, Na, time]


def empty_fit(signal: Tensor, tables: CodeTables, grid: Grid) -> TrackFit:
    return TrackFit(no_tracks(signal, tables, grid), signal.new_zeros(signal.shape[0], 1, signal.shape[2]), signal)


def subtract(signal: Tensor, tracks: Tracks, tables: CodeTables, grid: Grid) -> TrackFit:
    waveforms = render(tracks, tables, grid, signal.shape[2])
    return TrackFit(
        tracks, waveforms, with_waveforms(signal, -tracks.beam, waveforms, tracks, burst_samples(tables, grid))
    )


def waveforms_in(waveforms: Tensor, slots: Tensor) -> Tensor:
    """`take`, for rows that are long."""
    first = waveforms.shape[1] * torch.arange(slots.shape[0], device=slots.device)
    return rows_of(waveforms.flatten(0, 1), slots + first[:, None])
