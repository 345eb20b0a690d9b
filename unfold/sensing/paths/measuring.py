"""The last look at the tracks, for a readout: under each Doppler shift, and on the real antennas."""

from torch import Tensor

from unfold.dsp.beams import toward_plane_wave
from unfold.dsp.grid import Grid
from unfold.link.array import to_antennas
from unfold.numerics import power
from unfold.sensing.interface import Burst
from unfold.sensing.paths import tuning
from unfold.sensing.paths.amplitudes import Measurement, shifts, under_shifts
from unfold.sensing.paths.operator import PathOperator
from unfold.sensing.paths.tracks import Tracks


def for_readout(paths: PathOperator, found: Measurement, response: Tensor, grid: Grid) -> Tracks:
    """The tracks as they were `found`, with a row for each shift that this grid's Doppler range holds.

    `response` [B, S, Na] is from `on_antennas`. Its norm joins the amplitudes.
    """
    device, start, phase, fading, _, frequencies, _, _ = paths.tracks
    change = shifts(paths.tracks, grid, paths.link.symbol_samples, paths.link.positive)
    amplitudes = under_shifts(found, paths.chips, paths.tracks, change, paths.grid)[0]
    order = (power(amplitudes.detach()) @ found.norm.detach()[..., None]).argsort(dim=2, descending=True, stable=True)
    change, amplitudes = change.gather(2, order[..., 0]), amplitudes.gather(2, order.expand_as(amplitudes))
    size = (power(response).sum(2, keepdim=True) + 1e-12).sqrt()
    amplitudes, variance = amplitudes * size[..., None], found.variance * size.square().clamp(min=1.0)
    return Tracks(device, start, phase, fading, response / size, frequencies + change, amplitudes, variance)


def on_antennas(burst: Burst, paths: PathOperator, found: Measurement) -> Tensor:
    """Each track's response [B, S, Na] to its amplitudes. What lies outside the basis of `beams` is measured here."""
    basis, antennas, beam = burst.basis, burst.antennas, paths.tracks.beam
    if basis is None or antennas is None:
        return to_antennas(beam, paths.grid.array_z)
    amplitudes, beam = found.amplitudes.detach(), beam.detach()
    periods = paths.periods(amplitudes[:, :, None, None])[:, :, 0].detach()
    match = (paths.placement.waveforms(periods).detach() @ antennas.detach().mH).conj()
    response = match / ((power(amplitudes) * found.norm.detach()).sum(2, keepdim=True) + 1e-15)
    response = response + (beam - response @ basis.conj()) @ basis.mT
    variance = tuning.BEAM_DOUBT / ((power(amplitudes) / found.variance.detach()).sum(2) + 1)
    direction = toward_plane_wave(response, variance, paths.grid)
    return direction * (response * direction.conj()).sum(2, keepdim=True)
