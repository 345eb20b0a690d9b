"""The two largest products of a layer. In a view of a recording, each track touches only its own packet's samples."""

import torch
from torch import Tensor

from unfold.dsp.slots import fixed_shapes
from unfold.sensing.paths.tracks import Tracks


def with_waveforms(signal: Tensor, beam: Tensor, waveforms: Tensor, tracks: Tracks, burst: int) -> Tensor:
    """A signal [B, Na, time] plus each waveform [B, D, time] in its `beam` [B, D, Na]."""
    if not _is_view(signal, burst):
        return torch.baddbmm(signal, beam.mT, waveforms)
    total = signal.clone()
    for slot, first, end in _supports(tracks, burst):
        total[0, :, first:end].addcmul_(beam[0, slot, :, None], waveforms[0, slot, first:end])
    return total


def correlations(signal: Tensor, waveforms: Tensor, tracks: Tracks, burst: int) -> Tensor:
    """Of each antenna's signal with each waveform, [B, D, Na]."""
    if not _is_view(signal, burst):
        return waveforms.conj().resolve_conj() @ signal.mT  # conjugating the signal would copy it, and it is larger
    result = torch.zeros_like(tracks.beam)
    for slot, first, end in _supports(tracks, burst):
        result[0, slot] = (signal[0, :, first:end] @ waveforms[0, slot, first:end, None].conj().resolve_conj())[:, 0]
    return result


def _is_view(signal: Tensor, burst: int) -> bool:
    return not fixed_shapes() and signal.shape[0] == 1 and signal.shape[2] > burst


def _supports(tracks: Tracks, burst: int) -> list[tuple[int, int, int]]:
    """Each used slot, with its first sample and its end."""
    devices: list[int] = tracks.device[0].tolist()
    starts: list[int] = tracks.start[0].tolist()
    supports: list[tuple[int, int, int]] = []
    for slot, start in enumerate(starts):
        if devices[slot] >= 0:
            supports.append((slot, max(start, 0), max(start + burst, 0)))
    return supports
