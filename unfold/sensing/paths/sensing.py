"""The model of real paths as an unfolded receiver uses it: a slot is a track."""

import math

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.dsp.interference.bursts import clean
from unfold.dsp.interference.front_end import is_changed
from unfold.dsp.observation import observe_codes
from unfold.dsp.slots import fixed_shapes, used_first
from unfold.link.array import to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import take
from unfold.sensing.interface import (
    Burst,
    Found,
    Held,
    Placed,
    Search,
    Sensing,
    Slots,
    empty_tap,
    slots_of,
    with_spare,
)
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import tuning
from unfold.sensing.paths.em import PathEm, beamformed, turned
from unfold.sensing.paths.operator import PathOperator, grid_for, in_first_bin, in_time
from unfold.sensing.paths.tables import CodeTables, code_tables
from unfold.sensing.paths.tracking import worth_keeping
from unfold.sensing.paths.tracks import Tracks, energy, is_echo, join, no_tracks, only, pick, strength, tracks_at
from unfold.sensing.taps.sensing import observe_y


class PathSensing(Sensing):
    """On y or on raw samples, as it `reads`."""

    grid: Grid

    def __init__(self, scenario: Scenario, search: Search, slots: int | None, reads: str) -> None:
        super().__init__(scenario, search, slots)
        self.em, self.grid, self.reads_samples = PathEm(scenario), grid_for(scenario, reads), reads == "samples"

    def code_table(self, codes: Tensor) -> Tensor:
        return self.search.code_table(observe_codes(codes)[0])

    def passes(self, searches: int) -> int:
        return 1 if fixed_shapes() else -(-tuning.MAX_SEARCHES // searches)

    def is_cut_short(self, found: Found, count: int) -> bool:
        return False  # the next search finds the rest

    def observe(self, signal: Tensor, codes: Tensor, table: Tensor | None) -> Burst:
        scaled, code_gain = observe_codes(codes)
        if table is None:
            table = self.search.code_table(scaled)
        response: Tensor | None = None
        if self.reads_samples:
            cleaned = clean(signal, self.grid, tuning.CARRIERS)
            y, gain = PathOperator.arrange(cleaned.signal.mT, codes.shape[2], self.grid), cleaned.gain
            if fixed_shapes() or bool(is_changed(cleaned.suppressed).any()):
                response = cleaned.response
        else:
            y, gain = observe_y(signal)
        unit = gain.mean(1, keepdim=True) / (code_gain * math.sqrt(self.grid.length / self.grid.bins))
        return Burst(with_spare(scaled), table, unit, y, gain, code_tables(codes, table), response)

    def no_slots(self, burst: Burst) -> SensingOperator:
        tracks = no_tracks(burst.y[:, 0, 0].mT, tables_of(burst), self.grid)
        return self.on_tracks(burst, tracks, tracks.start)

    def find(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        return self.search(
            burst, to_antennas(in_time(residual.detach(), self.grid), self.array_z), operator, kept, count
        )

    def review(self, burst: Burst, operator: SensingOperator, w: Tensor, priority: Tensor) -> Held:
        if fixed_shapes() or bool((priority > 0).any()):
            return self.refitted(burst, operator, w, priority)
        return Held(slots_of(operator), priority, w, burst.y)

    def refitted(self, burst: Burst, operator: SensingOperator, w: Tensor, priority: Tensor) -> Held:
        """Refit the tracks, and give back to the residual those that are dropped, so that a search can find them."""
        paths, tables, w = path_operator(operator), tables_of(burst), in_first_bin(w)
        with torch.no_grad():
            residual = burst.y - paths.forward(w)
            tracks = only(self.em.refit(paths, residual, w, True, tables), priority > 0)
            kept = self.worth_keeping(tracks, tuning.KEEP_MARGIN_NATS, burst)
            if fixed_shapes() or bool((kept != (paths.tracks.device >= 0)).any()):
                residual = burst.y - paths.forward(w * kept[:, None, None, :, None])
        slots = Slots(operator.taps, operator.phi, operator.offset, only(tracks, kept))
        w = turned(w, paths.tap, paths.tracks, tracks, self.grid)
        return Held(slots, priority.masked_fill(~kept, 0.0), w, residual)

    def place(self, burst: Burst, held: Held, found: Found) -> Placed:
        """Measure each new path alone on the residual."""
        tables, bins, old = tables_of(burst), self.grid.bins, held.slots.tracks
        assert old is not None
        order, scale = used_first(found.score > 0), math.sqrt(burst.codes.shape[1] * self.grid.length / bins)
        device, delay = take(torch.where(found.score > 0, found.device, -1), order), take(found.delay, order)
        with torch.no_grad():
            signature = take(found.signature, order) / scale
            new = tracks_at(device, delay, take(found.f, order), take(found.g, order), signature, tables, self.grid)
            if fixed_shapes() or bool((device >= 0).any()):
                streams = beamformed(held.residual, new.beam, self.grid)
                new = self.em.measure(streams, new, True, True, tables, self.grid)
            tracks = join(only(old, held.priority > 0), only(new, device >= 0))
            kept = self.worth_keeping(tracks, tuning.ROUGH_MARGIN_NATS, burst)
        taps = torch.cat([held.slots.taps, device * bins + delay.round().long() % bins], dim=1)
        priority = torch.cat([held.priority, strength(new)], dim=1).masked_fill(~kept, 0.0)
        slots = Slots(taps, held.slots.phi, held.slots.offset, tracks)
        return Placed(slots, priority, new.beam * (scale * energy(new).sqrt())[..., None])

    def worth_keeping(self, tracks: Tracks, margin: float, burst: Burst) -> Tensor:
        tables = tables_of(burst)
        kept = worth_keeping(tracks, None, torch.ones_like(tables.gain[0]), margin, tables, self.grid)
        return kept & ~is_echo(tracks, energy(tracks), tables, self.grid, burst.y.shape[1])

    def operator(self, burst: Burst, slots: Slots, order: Tensor, used: Tensor) -> SensingOperator:
        tracks = slots.tracks
        assert tracks is not None
        return self.on_tracks(burst, only(pick(tracks, order), used), take(slots.taps, order) % self.grid.bins)

    def refine(self, burst: Burst, operator: SensingOperator, w: Tensor) -> SensingOperator:
        """The direction of the step has no gradient. Its size has."""
        paths = path_operator(operator)
        with torch.no_grad():
            residual = burst.y - paths.forward(w)
        return self.on_tracks(burst, self.em(paths, residual, w.detach(), tables_of(burst)), paths.tap)

    def on_tracks(self, burst: Burst, tracks: Tracks, tap: Tensor) -> SensingOperator:
        paths = PathOperator(tracks, tap, burst.y.shape[1], tables_of(burst), self.grid)
        taps = torch.where(tracks.device >= 0, tracks.device * self.grid.bins + tap, empty_tap(burst))
        phi, offset = burst.y.new_ones(list(taps.shape) + [paths.codes.shape[3]]), burst.y.real.new_zeros(taps.shape)
        return SensingOperator(taps, phi, offset, paths, paths)


def tables_of(burst: Burst) -> CodeTables:
    tables = burst.tables
    assert tables is not None, "this needs the operator `paths` or `samples`"
    return tables


def path_operator(operator: SensingOperator) -> PathOperator:
    paths = operator.paths
    assert paths is not None, "this needs the operator `paths` or `samples`"
    return paths
