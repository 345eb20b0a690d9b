"""The seam between an unfolded receiver and its physics: how it sees a burst, finds paths and keeps them in slots."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.dsp.slots import fixed_shapes, slots_needed, used_first
from unfold.link.array import to_angles
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded, power, take
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, assemble, fields, join

PATHS_PER_DEVICE = 4  # the most that an NTN-TDL profile has
FIRST_COUNT = 32  # the paths that a first search is asked for: the paper's four devices have about twelve


class Burst(NamedTuple):
    """What stays fixed while the layers run. A `Search` and a `Readout` receive it.

    Attributes:
        codes: The codes in delay-time, `[U + 1, Q*N, M]`, with columns of norm near 1. The last code is zero, and empty
            slots use it.
        table: The result of the search's `code_table`.
        unit: The factor from each device's W to the units of the capture, `[B, U]`.
        y: The received signal in the operator's layout, at a mean power near 1.
        gain: The factor from each antenna's signal to the units of the capture, `[B, Na]`.
        tables: What the model of a real path needs of the codes. It is None on `taps`.
        response: How the interference front end bent the beams, `[B, Na, Na]`. It is None if it did not.
        basis: On `beams`, each beam's response on the antennas, `[B, Na, K]`. Otherwise this and the next two are None.
        noise: The noise variance of one sample on one antenna, `[B]`.
        antennas: The signal on all antennas, `[B, Na, time]`.
        layer: The index of the layer that comes next.
    """

    codes: Tensor
    table: Tensor
    unit: Tensor
    y: Tensor
    gain: Tensor
    tables: CodeTables | None
    response: Tensor | None
    basis: Tensor | None = None
    noise: Tensor | None = None
    antennas: Tensor | None = None
    layer: int = 0


class Found(NamedTuple):
    """The C paths that a `Search` proposes for each burst. On `paths` and `samples` they are then measured exactly.

    Attributes:
        device: The index of each path's device, `[B, C]`.
        delay: The delay in samples, `[B, C]`. For a search on y it is modulo M.
        f: The Doppler shift in cycles per OFDM symbol, modulo 1, `[B, C]`.
        g: The Doppler shift in cycles per sample, `[B, C]`.
        signature: The complex gain on each antenna, on the scale of W, `[B, C, Na]`.
        score: The path's energy over its noise, `[B, C]`. A path with a score of 0 gets no slot.
    """

    device: Tensor
    delay: Tensor
    f: Tensor
    g: Tensor
    signature: Tensor
    score: Tensor


class Slots(NamedTuple):
    """All that an operator is built from, for each of S slots."""

    taps: Tensor  # [B, S]; U*M in an empty slot
    phi: Tensor  # [B, S, Q]
    offset: Tensor  # [B, S]
    tracks: Tracks | None


class Held(NamedTuple):
    """The slots as a search meets them."""

    slots: Slots
    priority: Tensor  # [B, S]: an energy over the noise, as a score is. At 0 the slot is dropped
    w: Tensor
    residual: Tensor


class Placed(NamedTuple):
    """The slots that were held, followed by those that were found."""

    slots: Slots
    priority: Tensor  # [B, S + C]
    signature: Tensor  # [B, C, Na]


class Shortlist(NamedTuple):
    """The slots after a search."""

    operator: SensingOperator
    w: Tensor
    variance: Tensor  # [B, M, S, Na], of an entry of W
    order: Tensor  # [B, S]: each slot's index among those before. A larger index is a new slot


class Search(nn.Module):
    """The base class of the searches, which propose paths for the slots. A subclass defines `forward`.

    Args:
        scenario: The link.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()

    def code_table(self, codes: Tensor) -> Tensor:
        """Precompute any tensor from the codes `[U, Q*N, M]`. It is kept for all bursts, as `burst.table`."""
        return codes

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        """Propose new paths.

        Args:
            burst: The codes and their table.
            residual: What the layers leave of the signal on the antennas, `[B, time, Na]`. On `samples` it holds every
                sample. Otherwise it holds the M samples of each OFDM symbol that follow its prefix. On `beams`,
                its last axis and that of the `signature` have the K beams of `burst.basis` in place of the antennas.
            operator: The slots so far.
            kept: Which of those slots stay, `[B, S]`.
            count: The number of paths that is wanted.
        """
        raise NotImplementedError("a search must define `forward`")

    def losses(self, burst: Burst, signal: Tensor, operator: SensingOperator, truth: Truth) -> dict[str, Tensor]:
        """Return scalar losses by name, which train this search's weights. No gradient passes through `Found`.

        Args:
            burst: As in `forward`.
            signal: The `residual` of the first search.
            operator: Its one slot, which is empty.
            truth: What was sent. `truth.paths` has the true paths.
        """
        return {}


class Sensing(nn.Module):
    """An operator with its search and its EM step. Every unfolded receiver keeps its slots through this class.

    The slots grow with what the searches find, up to `slots`. At 0, every path of the first search has a slot.
    """

    def __init__(self, scenario: Scenario, search: Search, slots: int | None) -> None:
        super().__init__()
        self.search, self.slots, self.array_z = search, slots, scenario.array_z
        self.paths_per_device, self.first_count = PATHS_PER_DEVICE, FIRST_COUNT
        self.keeps_all = slots == 0

    def capacity(self, burst: Burst) -> int:
        """The most slots that a burst may use. By default, its devices cannot fill them."""
        slots = self.slots
        if slots is None:
            return max(self.paths_per_device * (burst.codes.shape[0] - 1), self.first_count)
        return slots if slots > 0 else empty_tap(burst)

    def proposals(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, first: bool) -> Found:
        """Run the search, asking for twice as many while the search has as many to offer as it was asked for."""
        capacity, slots = self.capacity(burst), self.slots
        count = capacity if fixed_shapes() or slots is not None else self.first_count
        count = count if first else max(count // 3, 1)
        signal = self.searched(residual.detach(), operator)
        tries: list[Found] = []
        while True:  # with one call of the search, since TorchScript copies all its code for each
            tries = [self.search(burst, signal, operator, kept, count)]
            if fixed_shapes() or slots is not None or count >= capacity or not self.is_cut_short(tries[0], count):
                break
            count = min(2 * count, capacity)
        return tries[0]

    def is_cut_short(self, found: Found, count: int) -> bool:
        return bool(((found.score > 0).sum(1) >= count).any())

    def passes(self, searches: int) -> int:
        """How often layers with so many searches may run, while their last search still finds a device."""
        return 1

    def code_table(self, codes: Tensor) -> Tensor:
        """All that `observe` can keep for the codes [U, Q, N, M]."""
        raise NotImplementedError

    def observe(self, signal: Tensor, codes: Tensor, table: Tensor | None) -> Burst:
        raise NotImplementedError

    def no_slots(self, burst: Burst) -> SensingOperator:
        """The operator of one empty slot."""
        raise NotImplementedError

    def searched(self, residual: Tensor, operator: SensingOperator) -> Tensor:
        """From the operator's layout to that of `Search.forward`."""
        raise NotImplementedError

    def search_losses(self, signal: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        if type(self.search).losses is Search.losses:
            return {}
        burst = self.observe(signal, codes, None)
        operator = self.no_slots(burst)
        return self.search.losses(burst, self.searched(burst.y, operator), operator, truth)

    def review(self, burst: Burst, operator: SensingOperator, w: Tensor, priority: Tensor) -> Held:
        raise NotImplementedError

    def place(self, burst: Burst, held: Held, found: Found) -> Placed:
        raise NotImplementedError

    def operator(self, burst: Burst, slots: Slots, order: Tensor, used: Tensor) -> SensingOperator:
        """The operator on the slots `order` [B, S], emptied where not `used`."""
        raise NotImplementedError

    def on_last_axis(self, signature: Tensor) -> Tensor:
        """The signature that `place` gives, as the last axis of W has it."""
        return to_angles(signature, self.array_z)

    def refine(self, burst: Burst, operator: SensingOperator, w: Tensor) -> SensingOperator:
        """The EM step after a layer."""
        return operator

    def of_rows(self, burst: Burst, operator: SensingOperator, rows: Tensor) -> SensingOperator:
        """The operator of the bursts `rows` [R] of a batch. `burst` has only those."""
        slots = slots_in_rows(operator, rows)
        order = torch.arange(slots.taps.shape[1], device=rows.device).expand_as(slots.taps)
        return self.operator(burst, slots, order, slots.taps < empty_tap(burst))

    def merged(
        self,
        burst: Burst,
        chosen: Tensor,
        first: tuple[SensingOperator, Tensor],
        second: tuple[SensingOperator, Tensor],
        rows: Tensor,
    ) -> tuple[SensingOperator, Tensor]:
        """The `first` operator and W for the bursts `chosen` [B]. The others are the `rows` [B] of the `second`."""
        old, new = slots_of(first[0]), slots_in_rows(second[0], rows)
        tracks, others = old.tracks, new.tracks
        if tracks is not None and others is not None:
            tracks = join(tracks, others)
        parts = [
            torch.cat(pair, dim=1) for pair in [[old.taps, new.taps], [old.phi, new.phi], [old.offset, new.offset]]
        ]
        is_first = torch.arange(parts[0].shape[1], device=chosen.device) < old.taps.shape[1]
        used = (is_first == chosen[:, None]) & (parts[0] < empty_tap(burst))
        order = used_first(used)
        w, used = take(torch.cat([first[1], second[1][rows]], dim=3).transpose(1, 3), order), take(used, order)
        operator = self.operator(burst, Slots(parts[0], parts[1], parts[2], tracks), order, used)
        return operator, (w * used[..., None, None, None]).transpose(1, 3).contiguous()

    def search_again(
        self,
        burst: Burst,
        operator: SensingOperator,
        w: Tensor,
        variance: Tensor,
        priority: Tensor,
        first: bool = False,
    ) -> Shortlist:
        """Drop the slots of no `priority` [B, S], and search what the others leave for paths that they hid."""
        held = self.review(burst, operator, w, priority)
        found = self.proposals(burst, held.residual, operator, held.priority > 0, first)
        return self.admit(burst, held, variance, found)

    def admit(self, burst: Burst, held: Held, variance: Tensor, found: Found) -> Shortlist:
        """Give the slots to the old and new paths of highest priority. A new one starts at the power that was found."""
        slots, priority, signature = self.place(burst, held, found)
        count = found.score.shape[1] if self.keeps_all else slots_needed(priority > 0, self.capacity(burst))
        order = priority.argsort(dim=1, descending=True, stable=True)[:, :count]
        used = take(priority, order) > 0
        fresh = power(self.on_last_axis(signature))[:, :, None] / held.w.shape[1]
        variance = torch.cat([variance.transpose(1, 2), fresh.expand(-1, -1, variance.shape[1], -1)], dim=1)
        variance = (take(variance, order) * used[..., None, None]).transpose(1, 2).contiguous()
        w = take(padded(held.w.transpose(1, 3), priority.shape[1], 0), order) * used[..., None, None, None]
        return Shortlist(self.operator(burst, slots, order, used), w.transpose(1, 3).contiguous(), variance, order)


def slots_of(operator: SensingOperator) -> Slots:
    paths = operator.paths
    return Slots(operator.taps, operator.phi, operator.offset, None if paths is None else paths.tracks)


def slots_in_rows(operator: SensingOperator, rows: Tensor) -> Slots:
    taps, phi, offset, tracks = slots_of(operator)
    if tracks is not None:
        tracks = assemble([part[rows] for part in fields(tracks)])
    return Slots(taps[rows], phi[rows], offset[rows], tracks)


def empty_tap(burst: Burst) -> int:
    """The tap of the spare device, whose code is zero. With it, no step of a layer needs a mask."""
    return (burst.codes.shape[0] - 1) * burst.codes.shape[2]


def has_new_device(burst: Burst, before: Tensor, after: Tensor) -> Tensor:
    """[B]: whether the taps `after` [B, S] a search name a device that those `before` it did not."""
    bins = burst.codes.shape[2]
    known = ((after // bins)[..., None] == (before // bins)[:, None]).any(2)
    return (~known & (after < empty_tap(burst))).any(1)


def with_spare(codes: Tensor) -> Tensor:
    return torch.cat([codes, torch.zeros_like(codes[:1])])


def no_w(burst: Burst) -> Tensor:
    """W of one empty slot."""
    batch, doppler_bins, delay_bins, _, angles = burst.y.shape
    return burst.y.new_zeros(batch, doppler_bins, delay_bins, 1, angles)


def before_layer(burst: Burst, layer: int) -> Burst:
    codes, table, unit, y, gain, tables, response, basis, noise, antennas, _ = burst
    return Burst(codes, table, unit, y, gain, tables, response, basis, noise, antennas, layer)


def in_rows(burst: Burst, rows: Tensor) -> Burst:
    """The bursts `rows` [R] of a batch."""
    codes, table, unit, y, gain, tables, response, basis, noise, antennas, layer = burst
    response, basis = _if_any(response, rows), _if_any(basis, rows)
    noise, antennas = _if_any(noise, rows), _if_any(antennas, rows)
    return Burst(codes, table, unit[rows], y[rows], gain[rows], tables, response, basis, noise, antennas, layer)


def _if_any(x: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if x is None else x[rows]


def rescaled(burst: Burst, gain: Tensor) -> Burst:
    """The same burst, with each y divided by its `gain` [B]."""
    codes, table, unit, y, antenna_gain, tables, response, _, _, _, _ = burst
    gain = gain[:, None]
    return Burst(codes, table, unit * gain, y / gain[..., None, None, None], antenna_gain * gain, tables, response)
