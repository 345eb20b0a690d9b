"""The sensing matrix of real paths, without building it."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.amplifier import amplified
from unfold.dsp.grid import Grid, grid_of
from unfold.dsp.observation import observe_codes
from unfold.errors import InputError
from unfold.link.array import to_angles
from unfold.link.scenario import Scenario
from unfold.numerics import phasor, power, rows_of
from unfold.sensing.paths import tuning
from unfold.sensing.paths.amplitudes import Measurement, measured, shifts
from unfold.sensing.paths.placement import Placement, by_period, periods_in
from unfold.sensing.paths.tables import CodeTables, code_tables
from unfold.sensing.paths.tracks import Tracks, best_amplitudes, best_frequency, load, tracks_at


def grid_for(scenario: Scenario, reads: str, doppler_hz: float = tuning.DOPPLER_HZ) -> Grid:
    """y is a link without a prefix, on which a delay is cyclic. Its frequency is sought in steps of 1/Tsym.

    A positive alphabet shows the frequency by the phase along l, so a few steps around that estimate are enough.
    """
    if reads == "samples":
        return grid_of(scenario, max(doppler_hz, scenario.search_doppler_hz))
    widest = math.ceil(scenario.search_doppler_hz * scenario.symbol_s)
    bins, reach = scenario.delay_bins, widest if scenario.complex_alphabet else tuning.NEAR_SHIFTS
    return Grid(bins, bins, bins, 0, 2 * reach + 1, scenario.array_z, scenario.array_y)


class Link(NamedTuple):
    """What all paths of a receiver share, beside the codes."""

    grid: Grid
    doppler_bins: int  # N of W. It is 1 on `beams`
    symbol_samples: int  # of an OFDM symbol with its prefix, also if the grid leaves that out
    positive: bool  # whether all levels are, so that their phase along l shows the frequency


class Seats(NamedTuple):
    """What follows from the paths' starts, frequencies and beams. Most EM steps leave those as they are."""

    placement: Placement
    symbol: Tensor  # [B, S, M], in each delay bin
    delay_bin: Tensor  # [B, S, M], of each symbol
    whole: Tensor  # [B, S, 1, M], the cycles that the start puts on each subcarrier


class SlotSignals(NamedTuple):
    """What each of S slots sees in its own beam, when all the others are subtracted.

    Attributes:
        amplitudes: The unbiased estimate of W in that beam and in Doppler bin 0, `[B, S, M]`.
        noise: Its variance, `[B, S, M]`. It includes the interference that is left in the slot's own comb and beam.
        beams: The beams on the last axis of W, of unit norm, `[B, S, Na]`.
        turns: The amplitudes are a gain times the symbols times one of these J phase ramps, `[B, S, J, M]`. Each is a
            Doppler shift that the slot's own could be mistaken for.
        symbols: The index of the symbol that each amplitude carries, `[B, S, M]`.
        load: The share of the slot's observations that other slots also fit, `[B, S, 1]`.
    """

    amplitudes: Tensor
    noise: Tensor
    beams: Tensor
    turns: Tensor
    symbols: Tensor
    load: Tensor


class _FromPhysics:
    """TorchScript compiles a class's own methods, and could not compile these."""

    @classmethod
    def on_paths(
        cls,
        scenario: Scenario,
        codes: Tensor,
        devices: Tensor,
        delay_samples: Tensor,
        doppler_hz: Tensor,
        reads: Literal["y", "samples"] = "y",
    ) -> Any:
        """Build the operator for chosen paths. Gradients reach the codes, the delays and the Doppler shifts.

        Args:
            scenario: The link.
            codes: The spreading codes `[U, Q, N, M]`. The operator scales each to columns of norm near 1.
            devices: The device of each path, `[B, S]`, or -1 for an empty slot.
            delay_samples: The delay of each path, `[B, S]`. It need not be whole.
            doppler_hz: The Doppler shift of each path, `[B, S]`.
            reads: Whether the operator predicts y, or every sample.
        """
        grid, tables = grid_for(scenario, reads), code_tables(*observe_codes(codes))
        link = Link(grid, codes.shape[2], scenario.symbol_samples, not scenario.complex_alphabet)
        f, g = doppler_hz * scenario.symbol_s, doppler_hz * scenario.sample_s
        tracks = tracks_at(devices, delay_samples, f, g, codes.new_ones(*devices.shape, 1), tables, grid)
        return PathOperator(tracks, delay_samples.round().long() % grid.bins, tables.codes.shape[1], tables, link, None)

    def __call__(self, w: Tensor) -> Tensor:
        return self.forward(w)  # type: ignore[attr-defined]


class PathOperator(_FromPhysics):
    """The sensing matrix C of real paths, which maps the unknowns W to y or to raw samples. Build one with `on_paths`.

    A slot is one path of one device. It has any delay, a Doppler shift that also acts within an OFDM symbol, and a
    phase that may bend over the burst. W is `[B, N, M, S, Na]`, as for `SensingOperator`. A path that the slot
    describes well lies in Doppler bin 0. Delay bin l holds the symbol `(l - l') mod M`, where l' is the nearest tap.

    The signal is `[B, N, M, P*Q, Na]`. For y, P is 1. For samples, P counts the periods of M samples in an OFDM symbol
    with its prefix, and period p of frame q has the index `p*Q + q`. A first period that is not whole begins with
    zeros. On `beams`, N is 1, the last axis has K beams, and period p of OFDM symbol t has the index `t*P + p`.

    Each angle is a separate problem. Every method is differentiable, and works in TorchScript.

    Attributes:
        tracks: The parameters of each path.
        tap: The nearest tap l' of each path, `[B, S]`.
    """

    def __init__(
        self, tracks: Tracks, tap: Tensor, rows: int, tables: CodeTables, link: Link, seats: Seats | None
    ) -> None:
        grid, symbols = link.grid, tables.codes.shape[1]
        index = torch.arange(grid.bins, device=tap.device)
        self.tracks, self.tap, self.rows, self.tables, self.link, self.grid = tracks, tap, rows, tables, link, grid
        if seats is None:
            placement = Placement(tracks.start, best_frequency(tracks), tracks.beam, symbols, rows, grid)
            symbol, delay_bin = (index - tap[..., None]) % grid.bins, (index + tap[..., None]) % grid.bins
            whole = (placement.within[..., None] * index % grid.bins)[:, :, None].to(tracks.phase.dtype) / grid.bins
            seats = Seats(placement, symbol, delay_bin, whole)
        self.seats, self.placement, self.symbol = seats, seats.placement, seats.symbol
        self.loads: list[Tensor] = []

        size = (tracks.fading @ tables.trends).exp() * (tracks.device >= 0)[..., None]
        self.chips = rows_of(tables.codes, tracks.device.clamp(min=0)) * size[..., None]  # [B, S, T, M]
        cycles = (tracks.phase @ tables.modes.flatten(1)).unflatten(2, (symbols, -1))
        self.rotation = phasor(cycles - seats.whole)  # of each subcarrier

    def on_tracks(self, tracks: Tracks) -> "PathOperator":
        """Return the operator of other tracks in the same signal. Their delay bins are in the order of the symbols."""
        return PathOperator(tracks, torch.zeros_like(tracks.start), self.rows, self.tables, self.link, None)

    def load(self) -> Tensor:
        """Return the share of each slot's observations that other slots also fit, `[B, S, 1]`."""
        if len(self.loads) == 0:
            self.loads.append(load(self.tracks, self.chips.shape[2], self.grid))
        return self.loads[0]

    def periods(self, amplitudes: Tensor) -> Tensor:
        """Return one period of each symbol as received, `[B, S, K, T, M]`, for amplitudes `[B, S, K, T or 1, M]`."""
        periods = torch.fft.ifft(torch.fft.fft(self.chips[:, :, None] * amplitudes) * self.rotation[:, :, None])
        curve = self.tables.amplifier
        return periods if curve is None else amplified(periods, curve)

    def despread(self, periods: Tensor) -> Tensor:
        """Undo the delay and the Doppler shift of periods `[B, S, K, T, M]`. The code times the amplitudes is left."""
        return torch.fft.ifft(torch.fft.fft(periods) * self.rotation.conj()[:, :, None])

    def forward(self, w: Tensor) -> Tensor:
        """Compute `C w`, from `[B, N, M, S, Na]` to `[B, N, M, P*Q, Na]`."""
        bins = self.link.doppler_bins
        amplitudes = w.permute(0, 3, 4, 1, 2)
        amplitudes = amplitudes.gather(4, self.seats.delay_bin[:, :, None, None].expand_as(amplitudes))
        if bins > 1:
            amplitudes = torch.fft.ifft(amplitudes, dim=3, norm="forward").repeat(1, 1, 1, self.rows // bins, 1)
        y = self.placement.radiate_each(self.periods(amplitudes))
        if bins > 1:
            return y.unflatten(3, (-1, bins)).permute(0, 4, 1, 2, 3, 5).contiguous().flatten(3, 4)
        return y.transpose(2, 3).flatten(2, 3)[:, None]

    def adjoint(self, y: Tensor) -> Tensor:
        """Compute `C^H y`, from `[B, N, M, P*Q, Na]` to `[B, N, M, S, Na]`. Its first step is prefix combining."""
        bins, periods = self.link.doppler_bins, periods_in(self.grid)
        if bins > 1:
            y = y.unflatten(3, (periods, -1)).permute(0, 2, 3, 4, 1, 5).flatten(3, 4)
        else:
            y = y[:, 0].unflatten(2, (-1, periods)).transpose(2, 3)
        matched = self.despread(self.placement.combine_each(y)) * self.chips.conj()[:, :, None]
        matched = matched.unflatten(3, (-1, bins)).sum(3)
        if bins > 1:
            matched = torch.fft.fft(matched, dim=3)
        return matched.gather(4, self.symbol[:, :, None, None].expand_as(matched)).permute(0, 3, 4, 1, 2).contiguous()

    def amplitudes_of(self, w: Tensor) -> Tensor:
        """Return W in each slot's own beam and in Doppler bin 0, `[B, S, M]`, in the order of the symbols."""
        return (w[:, 0].transpose(1, 2) @ self.tracks.beam.conj()[..., None])[..., 0].gather(2, self.seats.delay_bin)

    def residual(self, samples: Tensor, amplitudes: Tensor) -> Tensor:
        """Subtract each slot's `amplitudes_of` in its own beam. The samples are in the layout of `Placement`."""
        return samples - self.placement.radiate(self.periods(amplitudes[:, :, None, None])[:, :, 0])

    def measure(self, residual: Tensor, amplitudes: Tensor) -> Measurement:
        """Measure each slot on the `residual` that these amplitudes leave, plus its own signal."""
        length, count = self.grid.length, self.chips.shape[2]
        begins = self.tracks.start[..., None] / length + torch.arange(count, device=residual.device)
        share = (self.rows - begins).clamp(0.0, 1.0) - (-begins).clamp(0.0, 1.0)
        seen = self.despread(self.placement.combine(residual)[:, :, None])[:, :, 0]
        return measured(seen, self.chips, share.to(self.tracks.phase.dtype), amplitudes)

    def in_beams(self, residual: Tensor, w: Tensor) -> SlotSignals:
        """Return each slot's own signal and noise in its own beam, given W and its `residual` `y - C w`."""
        found = self.measure(self.by_period(residual), self.amplitudes_of(w))
        return self.signals(found.amplitudes, found.variance)

    def last_measured(self) -> SlotSignals:
        """Return `in_beams` as the EM step before this layer found it."""
        return self.signals(best_amplitudes(self.tracks), self.tracks.variance)

    def signals(self, amplitudes: Tensor, variance: Tensor) -> SlotSignals:
        """Arrange amplitudes and their variance, which are in the order of the symbols."""
        change = shifts(self.tracks, self.grid, self.link.symbol_samples, self.link.positive)
        turns = phasor(change[..., None] * torch.arange(self.grid.bins, device=change.device))
        amplitudes, variance = amplitudes.gather(2, self.symbol), variance.gather(2, self.symbol)
        return SlotSignals(amplitudes, variance, self.tracks.beam, turns, self.symbol, self.load())

    def from_beams(self, amplitudes: Tensor) -> Tensor:
        """Return the W in which each slot has these amplitudes `[B, S, M]`, in its own beam and in Doppler bin 0."""
        w = (amplitudes.mT[..., None] * self.tracks.beam[:, None])[:, None]
        return pad(w, [0, 0, 0, 0, 0, 0, 0, self.link.doppler_bins - 1]) if self.link.doppler_bins > 1 else w

    def code_power(self) -> Tensor:
        """Return the mean power of each slot's chips, `[B, 1, S]`. A delay mixes them, so only the mean holds."""
        return power(self.chips).mean((2, 3))[:, None]

    def forward_power(self, variance: Tensor) -> Tensor:
        """Compute `|C|^2 v`, from `[B, M, S, Na]` to `[B, N, M, P*Q, Na]`, as if every entry of a slot had its mean."""
        periods, bins = periods_in(self.grid), self.link.doppler_bins
        spread = self.code_power() @ variance.mean(1) / periods
        return spread[:, None, None].expand(-1, bins, self.grid.bins, periods * self.rows // bins, -1)

    def adjoint_power(self, precision: Tensor) -> Tensor:
        """Compute the transpose of `forward_power`, from `[B, N, M, P*Q, Na]` to `[B, M, S, Na]`."""
        total = precision.flatten(1, 3).sum(1) / (periods_in(self.grid) * self.grid.bins)
        return (self.code_power().mT * total[:, None])[:, None].expand(-1, self.grid.bins, -1, -1)

    def lmmse(self, y: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """Compute `C^H (C C^H + ridge I)^-1 y` by a few conjugate-gradient steps, with the `eigenvalues`."""
        left = direction = self.adjoint(y)
        x, energy = torch.zeros_like(left), _inner(left, left)
        for _ in range(tuning.CONJUGATE_GRADIENT_STEPS):
            image = self.adjoint(self.forward(direction)) + ridge * direction
            step = energy / _inner(direction, image)
            x, left = x + step * direction, left - step * image
            before, energy = energy, _inner(left, left)
            direction = left + energy / before * direction
        return x, self.eigenvalues()[:, :, None, :, None].expand(-1, -1, y.shape[2], -1, -1)

    def mixing(self) -> Tensor:
        """Return the code of each slot in delay-time at its tap, `[B, N, M, Q, S]`."""
        chips = self.chips.gather(3, self.symbol[:, :, None].expand_as(self.chips))
        return chips.unflatten(2, (-1, self.link.doppler_bins)).permute(0, 3, 4, 2, 1)

    def gram(self) -> Tensor:
        """Raise an error, since a real path couples the delay bins."""
        raise InputError("`gram` needs the operator `taps`. On real paths use `lmmse`, or `forward` and `adjoint`")

    def dense(self) -> Tensor:
        """Return the explicit matrix, `[B, N*M*P*Q, N*M*S]`. Use it only for small sizes.

        A fractional delay couples the delay bins, so it is one matrix for all of them.
        """
        batch, slots, _, bins = self.chips.shape
        identity = torch.eye(self.link.doppler_bins * bins * slots, dtype=self.chips.dtype, device=self.chips.device)
        columns = identity.view(1, self.link.doppler_bins, bins, slots, -1).expand(batch, -1, -1, -1, -1)
        return self.forward(columns).flatten(1, 3)

    def eigenvalues(self) -> Tensor:
        """Return S eigenvalues of `C^H C` for each Doppler bin, `[B, N, S]`, as if the delay bins were not coupled."""
        ramps, chips = self.placement.ramps[:, 0].unflatten(1, (self.tap.shape[1], -1)).sum(2), self.mixing()[:, :, 0]
        blocks = (chips.mH @ chips) * (ramps.conj() @ ramps.mT)[:, None] * self.link.doppler_bins
        return torch.linalg.eigvalsh(blocks.detach()).clamp(min=0.0)

    def by_period(self, y: Tensor) -> Tensor:
        """Convert a signal from the operator's layout to that of `Placement`."""
        if y.shape[1] == 1:
            return y.reshape(y.shape[0], y.shape[2], self.rows, -1)
        return y.unflatten(3, (periods_in(self.grid), -1)).permute(0, 2, 4, 1, 3, 5).flatten(2, 3).flatten(3)

    def from_periods(self, samples: Tensor) -> Tensor:
        """Undo `by_period`."""
        return _in_layout(samples, self.link.doppler_bins, self.grid)

    @staticmethod
    def arrange(samples: Tensor, doppler_bins: int, grid: Grid) -> Tensor:
        """Convert samples `[B, time, Na]` to the operator's layout. Give it `N` and the operator's `grid`."""
        return _in_layout(by_period(to_angles(samples, grid.array_z), grid), doppler_bins, grid)


def _in_layout(samples: Tensor, doppler_bins: int, grid: Grid) -> Tensor:
    samples = samples.unflatten(3, (periods_in(grid), -1))
    if doppler_bins == 1:
        return samples.flatten(2, 3)[:, None]
    return samples.unflatten(2, (-1, doppler_bins)).permute(0, 3, 1, 4, 2, 5).flatten(3, 4).contiguous()


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each burst and angle, kept above zero."""
    return (a.conj() * b).real.sum((1, 2, 3), keepdim=True) + 1e-12
