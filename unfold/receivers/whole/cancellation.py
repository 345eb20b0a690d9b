"""The layers of one cancellation stage. They refit only the tracks that overlap what its search saw."""

import torch
from torch import Tensor, nn

from unfold.dsp.grid import Grid
from unfold.dsp.slots import fixed_shapes, used_first
from unfold.numerics import power, take
from unfold.receivers.whole.layer import TrackingLayer
from unfold.sensing.paths import tuning
from unfold.sensing.paths.combs import Combs
from unfold.sensing.paths.fit import TrackFit, waveforms_in
from unfold.sensing.paths.products import with_waveforms
from unfold.sensing.paths.tables import CodeTables, burst_samples
from unfold.sensing.paths.tracks import Tracks, combs_of, join, only, pick


class CancellationStage(nn.Module):
    def __init__(self, layers: int, realigns: bool) -> None:
        super().__init__()
        margins = [tuning.KEEP_MARGIN_NATS] * layers
        if realigns:  # its tracks are new
            margins[0] = tuning.ROUGH_MARGIN_NATS
        self.layers = nn.ModuleList(TrackingLayer(realigns, margin) for margin in margins)

    def forward(self, signal: Tensor, fit: TrackFit, chosen: Tensor | None, tables: CodeTables, grid: Grid) -> TrackFit:
        """Refit the tracks `chosen` [B, D], or all for None. The others stay as they are, and stay subtracted."""
        used = fit.tracks.device >= 0
        if chosen is None or (not fixed_shapes() and bool((chosen | ~used).all())):
            return self.refit(signal, fit, None, tables, grid)
        chosen = chosen & used
        order = used_first(chosen)
        some = only(pick(fit.tracks, order), take(chosen, order))
        waveforms = waveforms_in(fit.waveforms, order) * (some.device >= 0)[..., None]
        theirs = with_waveforms(fit.residual, some.beam, waveforms, some, burst_samples(tables, grid))
        part = self.refit(
            theirs, TrackFit(some, waveforms, fit.residual), only(fit.tracks, used & ~chosen), tables, grid
        )
        slots = torch.arange(chosen.shape[1], device=chosen.device)
        back = torch.where(chosen, chosen.shape[1] + chosen.cumsum(1) - 1, slots)
        waveforms = waveforms_in(torch.cat([fit.waveforms, part.waveforms], dim=1), back)
        return TrackFit(pick(join(fit.tracks, part.tracks), back), waveforms, part.residual)

    def refit(self, signal: Tensor, fit: TrackFit, others: Tracks | None, tables: CodeTables, grid: Grid) -> TrackFit:
        for layer in self.layers:
            fit = layer(signal, fit, others, tables, grid)
        return fit


def disturbed(tracks: Tracks, combs: Combs, sigmas: Tensor, grid: Grid) -> Tensor:
    """[B, D]: whether one of the residual's combs, `sigmas` [B, C] high, shows on a track's lines and in its beam.

    It is either a new track that pulled this one's fit, or this one's own residue.
    """
    own = combs_of(tracks)
    cycles = (own.frequency[..., None] - combs.frequency[:, None]) * grid.bins
    lines = 1 / (1 + (2 * (cycles - cycles.round()) * grid.span / grid.bins).square())  # the envelope of sinc^2
    return own.used & ((lines * power(own.beam @ combs.beam.mH) * sigmas[:, None]).amax(2) > tuning.DISTURBED_SIGMAS)
