"""The search of one cancellation stage: find combs in the residual, acquire their devices, and admit them as tracks."""

import math

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.dsp.slots import fixed_shapes, used_first
from unfold.numerics import padded, take
from unfold.sensing.paths import tuning
from unfold.sensing.paths.acquisition import acquire, running_sums
from unfold.sensing.paths.combs import Combs, CombSurvey, among, find_combs, unchanged
from unfold.sensing.paths.fit import TrackFit, waveforms_in
from unfold.sensing.paths.tables import CodeTables, noise_peak
from unfold.sensing.paths.tracks import Tracks, combs_of, energy, from_hits, is_echo, join, only, pick


class CombSearch:
    """Searches a batch of bursts whose start is known, stage after stage. `noise` [B] is its latest estimate."""

    def __init__(self, tables: CodeTables, grid: Grid, combs: int, sigmas: float, slots: int, noise: Tensor) -> None:
        self.tables = tables
        self.grid = grid
        self.combs = combs
        self.sigmas = sigmas
        self.slots = slots
        self.noise = noise
        self.tried = torch.jit.annotate(CombSurvey | None, None)

    def run(self, fit: TrackFit, searching: Tensor) -> tuple[TrackFit, Tensor, CombSurvey]:
        """The fit with new tracks in the bursts `searching` [B], which tracks those are [B, D], and the combs seen."""
        survey = find_combs(fit.residual.detach(), combs_of(fit.tracks), self.grid, self.combs, self.sigmas)
        self.noise = torch.where(searching, survey.noise, self.noise)
        fit, new = self.examine(fit, survey, searching)
        return fit, new, survey

    def examine(self, fit: TrackFit, survey: CombSurvey, searching: Tensor) -> tuple[TrackFit, Tensor]:
        """Search the clear combs first. Weak ones are mostly noise and need more lags.

        A comb that was searched on all the lags, and has not changed since, holds nothing new.
        """
        new, combs, tried = torch.zeros_like(fit.tracks.device, dtype=torch.bool), survey.combs, self.tried
        spent = torch.zeros_like(combs.used) if tried is None else unchanged(survey, tried)
        for sigmas, lags in [(tuning.CLEAR_SIGMAS, tuning.CLEAR_LAGS), (-math.inf, tuning.LAGS)]:
            chosen = (survey.sigmas > sigmas) & combs.used & ~spent & (searching & ~new.any(1))[:, None]
            if fixed_shapes() or bool(chosen.any()):
                few = among(combs, chosen)
                sums = running_sums(fit.residual.detach(), few, self.grid)
                fit, new = self.admit(fit, new, self.acquire_tracks(sums, self.starts(few), few, lags))
            if lags == tuning.LAGS:
                spent = spent | chosen
        self.tried = CombSurvey(Combs(spent, combs.frequency, combs.beam), survey.sigmas, survey.noise)
        return fit, new

    def starts(self, combs: Combs) -> Tensor:
        """The middles [B, C, S] of equal parts of the prefix, within which every delay lies."""
        halves = 2 * tuning.STARTS_PER_SYMBOL
        middles = torch.arange(1, halves, 2, device=combs.used.device) * (self.grid.length - self.grid.bins) // halves
        return middles.expand(combs.used.shape[0], combs.used.shape[1], -1)

    def acquire_tracks(self, sums: Tensor, starts: Tensor, combs: Combs, lags: int) -> Tracks:
        hits = acquire(sums, starts, combs, self.tables, self.grid, lags)
        chances = max(starts.shape[2] / tuning.STARTS_PER_SYMBOL, 1.0)  # each symbol's starts give noise another
        threshold = noise_peak(self.tables, math.log(chances))
        return from_hits(hits, combs.beam, threshold, self.tables, self.grid, tuning.HITS_PER_COMB * self.combs)

    def admit(self, fit: TrackFit, new: Tensor, found: Tracks) -> tuple[TrackFit, Tensor]:
        """Give free slots to the tracks found, unless they are known; and add them to those marked `new` [B, D]."""
        tracks, before = join(fit.tracks, found), new.shape[1]
        old = torch.arange(tracks.device.shape[1], device=new.device) < before
        echo = is_echo(tracks, energy(tracks), self.tables, self.grid)
        used = (tracks.device >= 0) & (old | ~echo)
        order = used_first(used, self.slots)
        waveforms = waveforms_in(fit.waveforms, order.clamp(max=before - 1)) * (order < before)[..., None]
        new = take(used & padded(new, used.shape[1], 1), order)
        return TrackFit(pick(only(tracks, used), order), waveforms, fit.residual), new
