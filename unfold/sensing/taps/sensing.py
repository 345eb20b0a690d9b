"""The paper's model as an unfolded receiver uses it: a slot is a tap, with a phase for each frame."""

import math

import torch
from torch import Tensor

from unfold.dsp.observation import delay_time, observe_codes, unit_power
from unfold.dsp.slots import fixed_shapes
from unfold.link.array import to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import phasor, take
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
from unfold.sensing.operator import SensingOperator, by_frame, by_time
from unfold.sensing.taps.acquisition import ADMIT_ABOVE, Acquisition


class TapSearch(Search):
    """The search of the operator `taps`. It runs `Acquisition`, and admits the taps that noise is unlikely to explain.

    Args:
        scenario: The link.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.acquisition, self.admit_above = Acquisition(scenario), ADMIT_ABOVE
        self.go_on_above = ADMIT_ABOVE

    def code_table(self, codes: Tensor) -> Tensor:
        """Compute the lag products of the codes."""
        return self.acquisition.code_table(codes)

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        """Propose the `count` likeliest taps that are not kept, and more for as long as most are admitted."""
        bins, empty = burst.codes.shape[2], empty_tap(burst)
        signal, known = residual.unflatten(1, (-1, bins)), torch.where(kept, operator.taps, empty)
        taps, score, f, g, signature = self.acquisition(
            signal, burst.codes[:-1], burst.table, known, count, self.go_on_above
        )
        return Found(taps // bins, (taps % bins).to(f.dtype), f, g, signature, score * (score > self.admit_above))


class TapSensing(Sensing):
    """`acquires_phi` and `centres` are false for the paper's start: phi = 1, on one Doppler axis for all taps."""

    def __init__(
        self, scenario: Scenario, search: Search, slots: int | None, acquires_phi: bool = True, centres: bool = True
    ) -> None:
        super().__init__(scenario, search, slots)
        self.acquires_phi, self.centres = acquires_phi, centres and acquires_phi
        if slots is not None and isinstance(search, TapSearch):
            search.go_on_above = math.inf  # under a limit, a search is one round, as it must be in a .pt2

    def capacity(self, burst: Burst) -> int:
        """By default every tap may have a slot. `torch.export` computes them all, so it has 32 for every 40 devices."""
        slots = self.slots
        if slots is None:
            exported = max(self.first_count, 4 * burst.unit.shape[1] // 5)
            return min(exported, empty_tap(burst)) if fixed_shapes() else empty_tap(burst)
        return slots if slots > 0 else empty_tap(burst)

    def is_cut_short(self, found: Found, count: int) -> bool:
        """A search that gives more than it was asked for has gone on by itself."""
        return found.score.shape[1] == count and bool((found.score > 0).all(1).any())

    def code_table(self, codes: Tensor) -> Tensor:
        return self.search.code_table(observe_codes(codes)[0])

    def observe(self, signal: Tensor, codes: Tensor, table: Tensor | None) -> Burst:
        codes, code_gain = observe_codes(codes)
        if table is None:
            table = self.search.code_table(codes)
        y, gain = observe_y(signal)
        return Burst(with_spare(codes), table, gain[:, :1] / code_gain, y, gain, None, None)

    def no_slots(self, burst: Burst) -> SensingOperator:
        y = burst.y
        taps = torch.full([y.shape[0], 1], empty_tap(burst), dtype=torch.long, device=y.device)
        phi = y.new_ones(y.shape[0], 1, y.shape[3])
        return SensingOperator.in_delay_time(burst.codes, taps, phi, y.real.new_zeros(taps.shape))

    def searched(self, residual: Tensor, operator: SensingOperator) -> Tensor:
        return to_antennas(by_time(residual).flatten(1, 2), self.array_z)

    def review(self, burst: Burst, operator: SensingOperator, w: Tensor, priority: Tensor) -> Held:
        return Held(slots_of(operator), priority, w, burst.y - operator.forward(w.detach()))

    def place(self, burst: Burst, held: Held, found: Found) -> Placed:
        old, new = held.slots, self.slots_for(burst, found)
        taps, phi = torch.cat([old.taps, new.taps], dim=1), torch.cat([old.phi, new.phi], dim=1)
        priority = torch.cat([held.priority, found.score], dim=1)
        # A user's search may propose a tap twice, or one that is held.
        repeated = ((taps[..., None] == taps[:, None]) & (priority > 0)[:, None]).tril(-1).any(2)
        slots = Slots(taps, phi, torch.cat([old.offset, new.offset], dim=1), None)
        return Placed(slots, priority.masked_fill(repeated, 0.0), found.signature)

    def slots_for(self, burst: Burst, found: Found) -> Slots:
        """phi (`phiq`) and the offset come from each path's Doppler, in bins."""
        _, doppler_bins, delay_bins, frames, _ = burst.y.shape
        taps, doppler = found.device * delay_bins + found.delay.round().long() % delay_bins, found.f * doppler_bins
        phi = phasor((doppler % 1)[..., None] * torch.arange(frames, device=taps.device))
        offset = doppler - doppler.round() if self.centres else torch.zeros_like(doppler)
        return Slots(taps, phi if self.acquires_phi else torch.ones_like(phi), offset, None)

    def operator(self, burst: Burst, slots: Slots, order: Tensor, used: Tensor) -> SensingOperator:
        taps = torch.where(used, take(slots.taps, order), empty_tap(burst))
        return SensingOperator.in_delay_time(burst.codes, taps, take(slots.phi, order), take(slots.offset, order))


def observe_y(y: Tensor) -> tuple[Tensor, Tensor]:
    """A capture's y at unit power in the operator's layout, and the gain [B, Na] that was taken out."""
    scaled, rms = unit_power(y)
    return by_frame(delay_time(scaled), y.shape[1]), rms[:, None].expand(-1, y.shape[4])
