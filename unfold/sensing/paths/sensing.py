"""The model of real paths as an unfolded receiver uses it: a slot is a track."""

import math

import torch
from torch import Tensor, nn

from unfold.dsp.combs import comb_deviation, covariance_by_offset, offsets_of, under_lines
from unfold.dsp.grid import Grid
from unfold.dsp.interference.frames import Numerology
from unfold.dsp.interference.front_end import beyond_carriers, is_changed, only_carriers
from unfold.dsp.observation import observe_codes
from unfold.dsp.slots import fixed_shapes, used_first
from unfold.dsp.tuning import KNOTS
from unfold.link.array import to_angles, to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import power, take
from unfold.sensing.interface import Burst, Found, Held, Placed, Search, Sensing, Slots, empty_tap, slots_of, with_spare
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import tuning
from unfold.sensing.paths.basis import Basis, beam_basis
from unfold.sensing.paths.em import PathEm
from unfold.sensing.paths.operator import Link, PathOperator, Seats, grid_for
from unfold.sensing.paths.placement import by_period, in_time, periods_in
from unfold.sensing.paths.tables import CodeTables, code_tables
from unfold.sensing.paths.tracks import (
    Tracks,
    energy,
    is_echo,
    join,
    only,
    pick,
    siblings,
    strength,
    tracks_at,
    worth_keeping,
)
from unfold.sensing.taps.sensing import observe_y


class PathSensing(Sensing):
    """For the operators `paths`, `samples` and `beams`. `beams` fixes K for the last.

    The EM step, the search and the readout take each slot in its own beam and in Doppler bin 0. Layers can use the
    rest of W to fit devices that have no slot, which would hide them.
    """

    grid: Grid
    link: Link

    def __init__(
        self,
        scenario: Scenario,
        search: Search,
        slots: int | None,
        operator: str,
        beams: int | None = None,
        has_amplifier: bool = False,
    ) -> None:
        super().__init__(scenario, search, slots)
        self.reads_samples, self.in_beams, self.beams = operator != "paths", operator == "beams", beams
        self.em, self.carriers = PathEm(scenario), tuning.CARRIERS
        self.amplifier = nn.Parameter(torch.zeros(KNOTS, 2)) if has_amplifier else None  # its complex gain, less 1
        self.search_up_to(scenario, tuning.DOPPLER_HZ)

    def search_up_to(self, scenario: Scenario, doppler_hz: float) -> None:
        """Set the largest Doppler shift in raw samples. It is raised if the scenario needs more."""
        self.doppler_hz = max(doppler_hz, scenario.search_doppler_hz)
        self.grid = grid_for(scenario, "samples" if self.reads_samples else "y", doppler_hz)
        bins = 1 if self.in_beams else scenario.doppler_bins
        self.link = Link(self.grid, bins, scenario.symbol_samples, not scenario.complex_alphabet)

    def code_table(self, codes: Tensor) -> Tensor:
        return self.search.code_table(observe_codes(codes)[0])

    def passes(self, searches: int) -> int:
        return 1 if fixed_shapes() else -(-tuning.MAX_SEARCHES // searches)

    def is_cut_short(self, found: Found, count: int) -> bool:
        return False  # the next search finds the rest

    def on_last_axis(self, signature: Tensor) -> Tensor:
        return signature

    def observe(self, signal: Tensor, codes: Tensor, table: Tensor | None) -> Burst:
        tables = self.tables(codes)
        if table is None:
            table = self.search.code_table(tables.codes)
        if not self.reads_samples:
            y, gain = observe_y(signal)
            return Burst(with_spare(tables.codes), table, gain[:, :1] / tables.gain, y, gain, tables, None)
        numerology, samples = Numerology(self.grid.bins, self.grid.length), signal.shape[1]
        cleaned = only_carriers(signal, numerology, self.carriers)
        covariance = covariance_by_offset(cleaned.signal.detach(), self.grid)
        cleaned = beyond_carriers(cleaned, numerology, covariance.mean(1))
        response: Tensor | None = None
        if fixed_shapes() or bool(is_changed(cleaned.suppressed).any()):
            response, covariance = cleaned.response, covariance_by_offset(cleaned.signal.detach(), self.grid)
        basis: Basis | None = None
        if self.in_beams:
            covariance = under_lines(covariance, offsets_of(samples, self.grid, covariance.real)[1])
            basis = beam_basis(covariance, comb_deviation(samples, self.grid), None, self.beams, self.grid)
        return self.of_samples(cleaned.signal, cleaned.gain, response, basis, tables, table)

    def tables(self, codes: Tensor) -> CodeTables:
        scaled, gain = observe_codes(codes)
        curve = self.amplifier
        return code_tables(scaled, gain, None if curve is None else 1 + torch.view_as_complex(curve.detach()))

    def amplifier_losses(self, burst: Burst, operator: SensingOperator, w: Tensor) -> dict[str, Tensor]:
        """The log power that W leaves, which needs no labels. It trains the amplifier's curve and nothing else.

        Any weight that a threshold reads could lower this loss by making the receiver fit noise.
        """
        if self.amplifier is None:
            return {}
        tables, paths = tables_of(burst), operator.real_paths()
        tables = tables._replace(codes=tables.codes.detach(), amplifier=1 + torch.view_as_complex(self.amplifier))
        tracks = Tracks._make(part.detach() for part in paths.tracks)
        left = burst.y.detach() - self.paths(burst._replace(tables=tables), tracks, paths.tap, None).forward(w.detach())
        return {"residual": (power(left).flatten(1).mean(1) + 1e-12).log().mean()}

    def of_samples(
        self,
        signal: Tensor,
        gain: Tensor,
        response: Tensor | None,
        basis: Basis | None,
        tables: CodeTables,
        table: Tensor,
    ) -> Burst:
        """From a signal [B, Na, time] that the front end has cleaned and levelled."""
        grid, codes = self.grid, with_spare(tables.codes)
        unit = gain.mean(1, keepdim=True) / (tables.gain * math.sqrt(grid.length / grid.bins))
        if basis is None:
            y = PathOperator.arrange(signal.mT, self.link.doppler_bins, grid)
            return Burst(codes, table, unit, y, gain, tables, response)
        y = by_period((basis.beams.mH @ signal).mT, grid).view(signal.shape[0], 1, grid.bins, -1, basis.beams.shape[2])
        return Burst(codes, table, unit, y, gain, tables, response, basis.beams, basis.noise, signal)

    def no_slots(self, burst: Burst) -> SensingOperator:
        beam = torch.zeros_like(burst.y[:, 0, 0, :1])
        zero = beam.real[..., 0]
        tracks = tracks_at(zero.long() - 1, zero, zero, zero, beam, tables_of(burst), self.grid)
        return self.on_tracks(burst, tracks, tracks.start)

    def searched(self, residual: Tensor, operator: SensingOperator) -> Tensor:
        signal = in_time(operator.real_paths().by_period(residual), self.grid)
        return signal if self.in_beams else to_antennas(signal, self.array_z)

    def review(self, burst: Burst, operator: SensingOperator, w: Tensor, priority: Tensor) -> Held:
        """Refit the tracks, and give back to the residual those that are dropped, so that a search can find them."""
        if not (fixed_shapes() or bool((priority > 0).any())):
            return Held(slots_of(operator), priority, w, burst.y)
        paths = operator.real_paths()
        samples, held = paths.by_period(burst.y), paths.amplitudes_of(w)
        residual = paths.residual(samples, held)
        tracks, _, turn = self.em(paths, residual, held, True, burst.layer)
        kept = self.worth_keeping(only(tracks, priority > 0), tuning.KEEP_MARGIN_NATS, burst)
        if fixed_shapes() or bool((~kept & (held != 0).any(2)).any()):
            residual = paths.residual(samples, held.detach() * kept[..., None])
        if turn is not None:
            w = w * turn.gather(2, paths.symbol).mT[:, None, :, :, None]
        slots = Slots(operator.taps, operator.phi, operator.offset, only(tracks, kept))
        w = torch.cat([w[:, :1], torch.zeros_like(w[:, 1:])], dim=1)
        return Held(slots, priority.masked_fill(~kept, 0.0), w, paths.from_periods(residual))

    def place(self, burst: Burst, held: Held, found: Found) -> Placed:
        """Measure each new path alone on the residual."""
        tables, bins, old = tables_of(burst), self.grid.bins, held.slots.tracks
        assert old is not None
        if not (fixed_shapes() or bool((found.score > 0).any())):
            return Placed(held.slots, held.priority, old.beam[:, :0])
        signature = found.signature if self.in_beams else to_angles(found.signature, self.array_z)
        device = torch.where(found.score > 0, found.device, -1)
        new = tracks_at(
            device, found.delay.detach(), found.f.detach(), found.g.detach(), signature.detach(), tables, self.grid
        )
        fresh = (device >= 0) & ~is_echo(
            new, found.score, siblings(new, self.grid), tables.codes.shape[1], self.grid, 1
        )
        order = used_first(fresh)
        new, tap = pick(only(new, fresh), order), take(found.delay, order).round().long() % bins
        for steps in range(tuning.FIRST_STEPS):
            paths = self.paths(burst, new, tap, None)
            new = self.em(
                paths,
                paths.by_period(held.residual),
                torch.zeros_like(new.amplitudes[:, :, 0]),
                True,
                burst.layer,
                steps,
            ).tracks
        tracks = join(only(old, held.priority > 0), new)
        kept = self.worth_keeping(tracks, tuning.ROUGH_MARGIN_NATS, burst)
        taps = torch.cat([held.slots.taps, new.device * bins + tap], dim=1)
        priority = torch.cat([held.priority, strength(new).detach()], dim=1).masked_fill(~kept, 0.0)
        slots = Slots(taps, held.slots.phi, held.slots.offset, tracks)
        return Placed(slots, priority, (new.beam * energy(new).sqrt()[..., None]).detach())

    def worth_keeping(self, tracks: Tracks, margin: float, burst: Burst) -> Tensor:
        return worth_keeping(tracks, margin, tables_of(burst), self.grid, self.link.doppler_bins)

    def operator(self, burst: Burst, slots: Slots, order: Tensor, used: Tensor) -> SensingOperator:
        tracks = slots.tracks
        assert tracks is not None
        return self.on_tracks(burst, only(pick(tracks, order), used), take(slots.taps, order) % self.grid.bins)

    def refine(self, burst: Burst, operator: SensingOperator, w: Tensor) -> SensingOperator:
        paths = operator.real_paths()
        held = paths.amplitudes_of(w)
        refit = self.em(paths, paths.residual(paths.by_period(burst.y), held), held, False, burst.layer)
        return self.on_tracks(burst, refit.tracks, paths.tap, refit.seats)

    def paths(self, burst: Burst, tracks: Tracks, tap: Tensor, seats: Seats | None) -> PathOperator:
        rows = burst.y.shape[1] * burst.y.shape[3] // periods_in(self.grid)
        return PathOperator(tracks, tap, rows, tables_of(burst), self.link, seats)

    def on_tracks(self, burst: Burst, tracks: Tracks, tap: Tensor, seats: Seats | None = None) -> SensingOperator:
        paths = self.paths(burst, tracks, tap, seats)
        taps = torch.where(tracks.device >= 0, tracks.device * self.grid.bins + tap, empty_tap(burst))
        phi, offset = burst.y.new_ones(list(taps.shape) + [1]), burst.y.real.new_zeros(taps.shape)
        return SensingOperator(taps, phi, offset, paths, paths)  # type: ignore[arg-type]


def tables_of(burst: Burst) -> CodeTables:
    tables = burst.tables
    assert tables is not None, "this needs real paths"
    return tables


def basis_of(burst: Burst) -> Tensor:
    basis = burst.basis
    assert basis is not None, "this needs the operator `beams`"
    return basis
