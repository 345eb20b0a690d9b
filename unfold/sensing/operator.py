"""The sensing matrix C as a layer sees it. TorchScript has no inheritance, so it holds a `Matrix` of either kind."""

# mypy: disable-error-code="empty-body, arg-type"

import torch
from torch import Tensor

from unfold.compile.scripted import quiet_torchscript
from unfold.dsp.observation import delay_time, tap_codes
from unfold.errors import InputError
from unfold.numerics import dft_matrix, phasor, power
from unfold.sensing.paths.operator import PathOperator, SlotSignals
from unfold.sensing.taps.matrix import TapMatrix

with quiet_torchscript():

    @torch.jit.interface
    class Matrix:
        """The products of C, for `TapMatrix` and `PathOperator`. `SensingOperator` describes them."""

        def forward(self, w: Tensor) -> Tensor:
            pass

        def adjoint(self, y: Tensor) -> Tensor:
            pass

        def forward_power(self, variance: Tensor) -> Tensor:
            pass

        def adjoint_power(self, precision: Tensor) -> Tensor:
            pass

        def lmmse(self, y: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
            pass

        def mixing(self) -> Tensor:
            pass

        def gram(self) -> Tensor:
            pass

        def dense(self) -> Tensor:
            pass


class SensingOperator:
    """The sensing matrix C, which maps the unknowns W to the received signal y. Build one with `on_taps`.

    For each burst of a batch, with S taps::

        y[n, l, q, j] = sum_s c_s[qN + n, l] phi_s[q] sum_k exp(j 2 pi n k / N) W[k, l, s, j]

    W is the channel multiplied by the symbols, `[B, N, M, S, Na]`, indexed by Doppler k, delay l, tap s and angle j.
    The signal y is in delay-time, `[B, N, M, Q, Na]`, indexed by OFDM symbol n, delay l, frame q and angle j. `arrange`
    converts a capture's y to this layout. `c_s` is the code of tap s in delay-time.

    Each pair of a delay l and an angle j is a separate problem, with `N*Q` observations and `N*S` unknowns. Every
    method is differentiable, and works in TorchScript.

    That is the operator `taps`. On real paths the products are those of a `PathOperator`, and `phi` and `offset` have
    no effect.

    Attributes:
        taps: The tap indices `u*M + l'`, `[B, S]`.
        phi: The phase factor of each tap in each frame, `[B, S, Q]`.
        offset: The shift of each tap's Doppler axis, in bins, `[B, S]`.
        matrix: What computes the products.
        paths: The `PathOperator`, or None on `taps`.
    """

    def __init__(self, taps: Tensor, phi: Tensor, offset: Tensor, matrix: Matrix, paths: PathOperator | None) -> None:
        self.taps = taps
        self.phi = phi
        self.offset = offset
        self.matrix = matrix
        self.paths = paths

    @staticmethod
    def on_taps(
        codes: Tensor, taps: Tensor, phi: Tensor | None = None, offset: Tensor | None = None
    ) -> "SensingOperator":
        """Build the operator for chosen taps.

        Args:
            codes: The spreading codes `[U, Q, N, M]`.
            taps: The tap indices `u*M + l'`, `[B, S]`.
            phi: The phase factor of each tap in each frame, `[B, S, Q]`. The default is 1, which is correct for on-grid
                Doppler shifts.
            offset: The fractional Doppler shift of each tap, in bins, `[B, S]`. A path between two Doppler bins leaks
                into all N bins. The correct offset moves the path into one bin, which suits a sparse prior. The default
                is 0, as in the paper.
        """
        if phi is None:
            phi = codes.new_ones(taps.shape[0], taps.shape[1], codes.shape[1])
        if offset is None:
            offset = codes.real.new_zeros(taps.shape)
        return SensingOperator.in_delay_time(delay_time(codes), taps, phi, offset)

    @staticmethod
    def in_delay_time(codes: Tensor, taps: Tensor, phi: Tensor, offset: Tensor) -> "SensingOperator":
        """Build the operator as `on_taps` does, from codes `[U, Q*N, M]` that are already in delay-time."""
        frames = phi.shape[-1]
        bins = codes.shape[1] // frames
        index = torch.arange(bins, dtype=codes.real.dtype, device=codes.device)
        shift = phasor(offset[..., None, None, None] * index / bins)
        chosen = (tap_codes(codes, taps).unflatten(-1, (frames, bins)) * shift).permute(0, 4, 2, 3, 1).contiguous()
        code_power, dft = power(chosen).transpose(1, 2).flatten(2, 3), dft_matrix(bins, index).conj().resolve_conj()
        return SensingOperator(taps, phi, offset, TapMatrix(chosen, code_power, phi, dft), None)

    @staticmethod
    def arrange(y: Tensor) -> Tensor:
        """Convert a capture's y `[B, Q, N, M, Na]` to the operator's layout `[B, N, M, Q, Na]`.

        The transform is unitary, so white noise stays white.
        """
        return by_frame(delay_time(y), y.shape[1])

    def __call__(self, w: Tensor) -> Tensor:
        return self.forward(w)

    def forward(self, w: Tensor) -> Tensor:
        """Compute `C w`, from `[B, N, M, S, Na]` to `[B, N, M, Q, Na]`."""
        return self.matrix.forward(w)

    def adjoint(self, y: Tensor) -> Tensor:
        """Compute `C^H y`, from `[B, N, M, Q, Na]` to `[B, N, M, S, Na]`."""
        return self.matrix.adjoint(y)

    def forward_power(self, variance: Tensor) -> Tensor:
        """Compute `|C|^2 v` for the variances v of W, as message passing needs. The result is `[B, N, M, Q, Na]`.

        `|C|^2` is the same for every Doppler bin. So `variance` is the sum of v over the Doppler bins, `[B, M, S, Na]`.
        """
        return self.matrix.forward_power(variance)

    def adjoint_power(self, precision: Tensor) -> Tensor:
        """Compute `(|C|^2)^T p` for the precisions p, `[B, N, M, Q, Na]`.

        The result is the same for every Doppler bin, so its shape is `[B, M, S, Na]`.
        """
        return self.matrix.adjoint_power(precision)

    def gram(self) -> Tensor:
        """Return `C C^H` as blocks `[B, N, M, Q, Q]`, since it couples only the frames. Apply it as `gram @ y`."""
        return self.matrix.gram()

    def in_beams(self, residual: Tensor, w: Tensor) -> SlotSignals:
        """Return each slot's own signal and noise in its own beam, given W and its `residual` `y - C w`.

        It needs real paths, on which a slot has one beam.
        """
        return self.real_paths().in_beams(residual, w)

    def last_measured(self) -> SlotSignals:
        """Return `in_beams` for the incoming W at no cost, since the EM step before each layer has measured it."""
        return self.real_paths().last_measured()

    def from_beams(self, amplitudes: Tensor) -> Tensor:
        """Return the W in which each slot has these amplitudes `[B, S, M]`, in its own beam. It undoes `in_beams`."""
        return self.real_paths().from_beams(amplitudes)

    def real_paths(self) -> PathOperator:
        """Return `paths`. It is an error on `taps`."""
        paths = self.paths
        if paths is None:
            raise InputError("this needs real paths, and so another operator than `taps`")
        return paths

    def tap_matrix(self) -> TapMatrix:
        """Return the `matrix` of the operator `taps`, with its `codes`. It is an error on real paths."""
        matrix = self.matrix
        if isinstance(matrix, TapMatrix):
            return matrix
        raise InputError("this needs the operator `taps`")

    def lmmse(self, y: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """Compute `C^H (C C^H + ridge I)^-1 y`, in the shape of W, for a `ridge` `[B, 1, 1, 1, Na]`.

        Also return the eigenvalues of `C C^H`, `[B, N, M, any, 1]`, without a gradient. Some that are zero may be left
        out. On real paths, the product takes a few conjugate-gradient steps, and the eigenvalues are approximate.
        """
        return self.matrix.lmmse(y, ridge)

    def dense(self) -> Tensor:
        """Return the explicit matrix of each delay bin, `[B, M, N*Q, N*S]`. Use it only for small sizes.

        The row index is `n*Q + q`, and the column index is `k*S + s`.
        """
        return self.matrix.dense()

    def mixing(self) -> Tensor:
        """Return the code of each tap multiplied by its `phi`, `[B, N, M, Q, S]`."""
        return self.matrix.mixing()

    def with_phi(self, phi: Tensor) -> "SensingOperator":
        """Return a copy with new phase factors `phi`, `[B, S, Q]`, of unit modulus (line 22 of Algorithm 1)."""
        old = self.tap_matrix()
        return SensingOperator(self.taps, phi, self.offset, TapMatrix(old.codes, old.code_power, phi, old.dft), None)


def on_doppler_grid(channel: Tensor, offset: Tensor) -> Tensor:
    """A channel [B, S, M, N, Na] on shifted Doppler axes, back on the axis that all taps share."""
    bins = channel.shape[3]
    index = torch.arange(bins, dtype=offset.dtype, device=offset.device)
    distance = offset[..., None, None] + index - index[:, None]
    return phasor(distance[..., None] * index / bins).mean(-1)[:, :, None] @ channel


def by_frame(signal: Tensor, frames: int) -> Tensor:
    """From [B, T, M, Na] to the operator's layout."""
    return signal.unflatten(1, (frames, -1)).permute(0, 2, 3, 1, 4).contiguous()


def by_time(signal: Tensor) -> Tensor:
    """From the operator's layout to [B, T, M, Na]."""
    return signal.permute(0, 3, 1, 2, 4).flatten(1, 2)
