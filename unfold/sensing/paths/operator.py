"""The sensing matrix of real paths, without building it."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid, grid_of
from unfold.dsp.observation import symbol_index
from unfold.errors import InputError
from unfold.link.array import to_angles
from unfold.link.scenario import Scenario
from unfold.numerics import along_doppler, dft_matrix, phasor, power
from unfold.sensing.paths import tuning
from unfold.sensing.paths.combining import faded, phase_rotation
from unfold.sensing.paths.tables import CodeTables, code_tables
from unfold.sensing.paths.tracks import Tracks, best_frequency, tracks_at


def grid_for(scenario: Scenario, reads: str) -> Grid:
    """y is a link without a prefix, on which a delay is cyclic. Its frequency is sought in steps of 1/Tsym.

    A positive alphabet shows the frequency by the phase along l, so a few steps around that estimate are enough.
    """
    if reads == "samples":
        return grid_of(scenario, max(tuning.DOPPLER_HZ, scenario.search_doppler_hz))
    widest = math.ceil(scenario.search_doppler_hz * scenario.symbol_s)
    bins, reach = scenario.delay_bins, widest if scenario.complex_alphabet else tuning.NEAR_SHIFTS
    return Grid(bins, bins, bins, 0, reach, scenario.array_z, scenario.array_y)


class SlotSignals(NamedTuple):
    """What each of S slots sees in its own beam, when all the others are subtracted.

    Attributes:
        amplitudes: The unbiased estimate of W in that beam and in Doppler bin 0, `[B, S, M]`.
        noise: Its variance, `[B, S, M]`. It includes the interference that is left in the slot's own comb and beam.
        beams: The beams over the angles, of unit norm, `[B, S, Na]`.
        turns: The amplitudes are a gain times the symbols times one of these K phase ramps, `[B, S, K, M]`. Each is a
            Doppler shift that the slot's own could be mistaken for.
    """

    amplitudes: Tensor
    noise: Tensor
    beams: Tensor
    turns: Tensor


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
        grid, tables = grid_for(scenario, reads), code_tables(codes)
        f, g = doppler_hz * scenario.symbol_s, doppler_hz * scenario.sample_s
        signature = codes.new_ones(*devices.shape, scenario.antennas)
        tracks = tracks_at(devices, delay_samples, f, g, signature, tables, grid)
        return PathOperator(tracks, delay_samples.round().long() % grid.bins, codes.shape[2], tables, grid)

    def __call__(self, w: Tensor) -> Tensor:
        return self.forward(w)  # type: ignore[attr-defined]


class PathOperator(_FromPhysics):
    """The sensing matrix C of real paths, which maps the unknowns W to y or to raw samples. Build one with `on_paths`.

    A slot is one path of one device. It has any delay, a Doppler shift that also acts within an OFDM symbol, and a
    phase that may bend over the burst. W is `[B, N, M, S, Na]`, as for `SensingOperator`. A path that the slot
    describes well lies in Doppler bin 0. Delay bin l holds the symbol `(l - l') mod M`, where l' is the nearest tap.

    The signal is `[B, N, M, P*Q, Na]`. For y, P is 1. For samples, P counts the periods of M samples in an OFDM symbol
    with its prefix, and period p of frame q has the index `p*Q + q`. A first period that is not whole begins with
    zeros. Each angle is a separate problem. Every method is differentiable, and works in TorchScript.

    Attributes:
        tracks: The parameters of each path.
        tap: The nearest tap l' of each path, `[B, S]`.
        codes: The code of each slot in delay-time at its tap, `[B, N, M, Q, S]`.
        code_power: The mean power of each slot's chips, as a view `[B, M, N*Q, S]`.
        dft: The matrix `exp(j 2 pi n k / N)`, `[N, N]`.
    """

    def __init__(self, tracks: Tracks, tap: Tensor, doppler_bins: int, tables: CodeTables, grid: Grid) -> None:
        bins, symbols, periods = grid.bins, tables.codes.shape[1], periods_in(grid)
        like, spare = tables.gain, periods * bins - grid.length
        index = torch.arange(bins, device=tap.device)
        self.tracks = tracks
        self.tap = tap
        self.grid = grid
        self.dft = dft_matrix(doppler_bins, like).conj().resolve_conj()

        # Spreading and the path's delay are one M x M matrix for each symbol: a circulant times the code.
        codes = (
            faded(tracks.device, tracks.fading, tables) * ((tracks.device >= 0) / math.sqrt(symbols))[..., None, None]
        )
        codes = _by_doppler(codes.gather(3, symbol_index(tap, bins)[:, :, None].expand_as(codes)), doppler_bins)
        shift = phasor(((tap - spare - tracks.start)[..., None] * index % bins).to(like.dtype) / bins)
        rotation = _by_doppler(phase_rotation(tracks.phase, tables, grid) * shift[:, :, None], doppler_bins)
        tones = dft_matrix(bins, like)
        circulant = (rotation @ (tones.conj()[:, :, None] * tones[:, None] / bins).flatten(1)).unflatten(
            4, (bins, bins)
        )
        self.spreading = (circulant * codes[..., None, :]).flatten(3, 4)  # [B, S, N, Q*M, M]
        self.codes = codes.permute(0, 2, 4, 3, 1)
        # A delay moves a chip's power to its neighbours in l and in time, so only the mean over the chips holds.
        self.code_power = power(codes).mean((2, 3, 4))[:, None, None].expand(-1, bins, symbols, -1)

        # Each period then gets the path's Doppler ramp. Before the path's delay, it holds the previous symbol.
        sample = (index[:, None] + bins * torch.arange(periods, device=tap.device) - spare)[..., None]
        place = sample - tracks.start[:, None, None]
        place, frequency = torch.stack([place, place + grid.length], dim=1), best_frequency(tracks)
        inside = (sample >= 0) & (place >= 0) & (place < grid.length)
        ramps = phasor(frequency[:, None, None, None] * (place - (grid.span - 1) / 2))
        self.ramps = ramps * (inside * math.sqrt(bins / grid.length))  # [B, 2, M, P, S]

    def forward(self, w: Tensor) -> Tensor:
        """Compute `C w`, from `[B, N, M, S, Na]` to `[B, N, M, P*Q, Na]`."""
        batch, doppler_bins, bins, slots, angles = w.shape
        x = self.spreading @ along_doppler(self.dft, w).permute(0, 3, 1, 2, 4)
        x = x.unflatten(3, (-1, bins)).permute(0, 4, 1, 3, 2, 5).reshape(batch, bins, slots, -1)
        y = self.ramps[:, 0] @ x
        if self.grid.length > bins:
            if self.grid.length % bins > 0:
                x = x.roll(-self.grid.length, 1)
            y[..., angles:] += (self.ramps[:, 1] @ x)[..., :-angles]
        return y.view(batch, bins, -1, doppler_bins, angles).permute(0, 3, 1, 2, 4).contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        """Compute `C^H y`, from `[B, N, M, P*Q, Na]` to `[B, N, M, S, Na]`. Its first step is prefix combining."""
        batch, doppler_bins, bins, _, angles = y.shape
        y, matched = y.permute(0, 2, 3, 1, 4).reshape(batch, bins, self.ramps.shape[3], -1), self.ramps.mH
        x = matched[:, 0] @ y
        if self.grid.length > bins:
            late = matched[:, 1] @ y
            if self.grid.length % bins > 0:
                late = late.roll(self.grid.length, 1)
            x[..., :-angles] += late[..., angles:]
        x = x.view(batch, bins, x.shape[2], -1, doppler_bins, angles).permute(0, 2, 4, 3, 1, 5).flatten(3, 4)
        return along_doppler(self.dft.mH.resolve_conj(), (self.spreading.mH @ x).permute(0, 2, 3, 1, 4))

    def in_beams(self, residual: Tensor, w: Tensor) -> SlotSignals:
        """Return each slot's own signal and noise in its own beam, given W and its `residual` `y - C w`."""
        beams, frequencies = to_angles(self.tracks.beam, self.grid.array_z), self.tracks.frequencies
        matched = (self.adjoint(residual) * beams.conj()[:, None, None]).sum(4)
        norm = power(self.codes).sum((1, 3)) + 1e-9
        amplitudes = (w[:, 0] * beams.conj()[:, None]).sum(3) + matched[:, 0] / norm
        # The path is in Doppler bin 0, so the other bins hold only noise. A wrong symbol elsewhere makes one l loud.
        noise = (power(matched[:, 1:]).mean(1) / norm.square()).mT
        noise = noise.mean(2, keepdim=True) + 0.5 * (noise - noise.mean(2, keepdim=True)).relu() + 1e-12
        index = torch.arange(self.grid.bins, device=w.device)
        return SlotSignals(amplitudes.mT, noise, beams, phasor((frequencies - frequencies[..., :1])[..., None] * index))

    def forward_power(self, variance: Tensor) -> Tensor:
        """Compute `|C|^2 v`, from `[B, M, S, Na]` to `[B, N, M, P*Q, Na]`, as if every entry of a slot had its mean."""
        periods, (_, doppler_bins, bins, frames, _) = self.ramps.shape[3], self.codes.shape
        spread = self.code_power[:, 0, :1] @ variance.mean(1) / periods
        return spread[:, None, None].expand(-1, doppler_bins, bins, periods * frames, -1)

    def adjoint_power(self, precision: Tensor) -> Tensor:
        """Compute the transpose of `forward_power`, from `[B, N, M, P*Q, Na]` to `[B, M, S, Na]`."""
        total = precision.flatten(1, 3).sum(1) / (self.ramps.shape[3] * self.grid.bins)
        return self.code_power[:, :, :1].mT * total[:, None, None]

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
        """Return `codes`."""
        return self.codes

    def gram(self) -> Tensor:
        """Raise an error, since a real path couples the delay bins."""
        raise InputError("`gram` needs the operator `taps`. On real paths use `lmmse`, or `forward` and `adjoint`")

    def dense(self) -> Tensor:
        """Return the explicit matrix, `[B, N*M*P*Q, N*M*S]`. Use it only for small sizes.

        A fractional delay couples the delay bins, so it is one matrix for all of them.
        """
        batch, doppler_bins, bins, _, slots = self.codes.shape
        identity = torch.eye(doppler_bins * bins * slots, dtype=self.dft.dtype, device=self.dft.device)
        return self.forward(identity.view(1, doppler_bins, bins, slots, -1).expand(batch, -1, -1, -1, -1)).flatten(1, 3)

    def eigenvalues(self) -> Tensor:
        """Return S eigenvalues of `C^H C` for each OFDM symbol, `[B, N, S]`, as if the delay bins were not coupled."""
        ramps, chips = self.ramps[:, :, 0].sum(1), self.codes[:, :, 0]
        blocks = (chips.mH @ chips) * (ramps.mH @ ramps)[:, None] * self.dft.shape[0]
        return torch.linalg.eigvalsh(blocks.detach()).clamp(min=0.0)

    @staticmethod
    def arrange(samples: Tensor, doppler_bins: int, grid: Grid) -> Tensor:
        """Convert samples `[B, time, Na]` to the operator's layout. Give it `N` and the operator's `grid`."""
        symbols = to_angles(samples, grid.array_z).unflatten(1, (-1, doppler_bins, grid.length))
        if grid.length % grid.bins > 0:
            symbols = pad(symbols, [0, 0, -grid.length % grid.bins, 0])
        return symbols.unflatten(3, (-1, grid.bins)).permute(0, 2, 4, 3, 1, 5).flatten(3, 4).contiguous()


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each burst and angle, kept above zero."""
    return (a.conj() * b).real.sum((1, 2, 3), keepdim=True) + 1e-12


def in_first_bin(w: Tensor) -> Tensor:
    """W without its other Doppler bins. Layers can use those to fit devices that have no slot, which hides them."""
    return pad(w[:, :1], [0, 0, 0, 0, 0, 0, 0, w.shape[1] - 1])


def periods_in(grid: Grid) -> int:
    return -(-grid.length // grid.bins)


def in_time(y: Tensor, grid: Grid) -> Tensor:
    """From the operator's layout to [B, time, Na], still over the angles."""
    symbols = y.unflatten(3, (periods_in(grid), -1)).permute(0, 4, 1, 3, 2, 5).flatten(3, 4)
    return symbols[:, :, :, -grid.length :].flatten(1, 3)


def _by_doppler(x: Tensor, doppler_bins: int) -> Tensor:
    """From [B, S, T, M] to [B, S, N, Q, M]."""
    return x.unflatten(2, (-1, doppler_bins)).transpose(2, 3).contiguous()
