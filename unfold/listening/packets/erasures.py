"""Amplitudes of a strong packet of which a part is missing: dropped by the recorder, filtered off, or blanked.

Despreading what is left gives each amplitude another gain, and mixes in the others. So the cells that are plainly
missing, by symbol and subcarrier, are filled in from the track's own model, which is EM for least squares on the rest.
"""

import torch
from torch import Tensor

from unfold.listening.packets import tuning
from unfold.numerics import power
from unfold.sensing.paths.amplitudes import Measurement, measured
from unfold.sensing.paths.operator import PathOperator


def refilled(paths: PathOperator, samples: Tensor, held: Tensor) -> tuple[PathOperator, Measurement]:
    """The operator without fading, which has tried to follow the gaps, and its measurement with them filled.

    All tracks are filled together. Dropped samples cut a packet into two, and each lies in the other's gap.
    """
    seen = _own_signal(paths, found := paths.measure(paths.residual(samples, held), held))
    paths = paths.on_tracks(paths.tracks._replace(fading=torch.zeros_like(paths.tracks.fading)))
    found = measured(seen, paths.chips, found.share, torch.zeros_like(held))
    cells, held = torch.fft.fft(seen), found.amplitudes * _gain_where_present(seen, seen - found.left)[:, :, 0]
    for _ in range(tuning.REFILL_STEPS):
        model = torch.fft.fft(paths.chips * found.share[..., None] * held[:, :, None])
        filling = _missing(cells, model) * model
        filled = samples + paths.placement.radiate(torch.fft.ifft(filling * paths.rotation))
        found = paths.measure(paths.residual(filled, held), held)
        cells, held = torch.fft.fft(_own_signal(paths, found)) - filling, found.amplitudes
    lost = (filling * model.conj()).real.sum((2, 3)) / (power(model).sum((2, 3)) + 1e-12)
    return paths, found._replace(
        variance=found.variance / (1 - lost.clamp(0.0, tuning.MAX_REFILLED)[..., None]).square()
    )


def _own_signal(paths: PathOperator, found: Measurement) -> Tensor:
    return found.left + paths.chips * found.share[..., None] * found.amplitudes[:, :, None]


def _gain_where_present(seen: Tensor, model: Tensor) -> Tensor:
    """[B, D, 1, 1]: the model's gain on the symbols that are there, each counted by how much of it is."""
    match, energy = (seen * model.conj()).real.sum(3, keepdim=True), power(model).sum(3, keepdim=True) + 1e-12
    return ((match.square() / energy).sum(2, keepdim=True) / (match.sum(2, keepdim=True) + 1e-12)).clamp(min=1.0)


def _missing(cells: Tensor, model: Tensor) -> Tensor:
    """The share of each cell [B, D, T, M] of the model that is not there, if noise cannot explain that."""
    level = power(model) + 1e-12
    missing = (1 - (cells * model.conj()).real / level).clamp(0.0, 1.0)
    noise = 2 * ((cells * model.conj()).imag.square() / level).mean((2, 3), keepdim=True)  # no gap adds to this
    return missing * (missing.square() * level > tuning.ERASURE_RATIO * noise)
