"""One iteration of Algorithm 1 (MRF-MP-GAMP) as a layer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.dsp.observation import NOISE_FLOOR, symbol_index
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import damp, planes
from unfold.plugins import build_part
from unfold.receivers.mp_gamp import denoiser
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import Mixture, Posterior
from unfold.receivers.mp_gamp.em import update_mixture, update_noise, update_phi
from unfold.receivers.mp_gamp.gamp import Gaussian, Residual, estimate_noise, first_residual, input_step, output_step
from unfold.receivers.mp_gamp.mrf import neighbours
from unfold.sensing.operator import SensingOperator

# A damping or a step is the weight of the new value. With those, the pooling, the scale and the temperatures at 1,
# and no pseudo-count, a layer is the paper's iteration as printed.
LAYER_CONSTANTS = {
    "residual_damping": Range(0.7, 0, 1.5),
    "precision_damping": Range(0.7, 0, 1),
    "mean_damping": Range(0.7, 0, 1.5),
    "variance_damping": Range(0.7, 0, 1),
    "phi_step": Range(1, 0, 4),
    "noise_step": Range(0.9, 0, 1),
    "noise_pooling": Range(0.2, 0, 1),
    "mixture_step": Range(0.9, 0, 1),
    "pseudo_count": Range(1, 1e-9, 100),
}
DENOISER_CONSTANTS = {
    "variance_scale": Range(1, 0.2, 4),
    "alpha": Range(1.5, -2, 8),
    "beta": Range(0.4, 0, 2),
    "evidence_temperature": Range(0.4, 0, 2),
    "symbol_temperature": Range(1, 0, 3),
}
SMALLEST_LEVEL = 0.05  # H is W over the level, so a level at the origin must not be zero


class Messages(NamedTuple):
    """The messages that a `Denoiser` keeps from one iteration to the next.

    Attributes:
        from_symbols: The messages from the symbols to the entries of W, `[A, B, N, M, S, Na]`. They are `pleft` in the
            paper, up to one factor for each entry.
        support: The messages from each entry's six neighbours in the Markov random field, `[B, 6, N*Na, S]`. They are
            the log-ratios of xi in the paper.
    """

    from_symbols: Tensor
    support: Tensor


class State(NamedTuple):
    """The state that one `MessagePassingLayer` passes to the next.

    Attributes:
        operator: The sensing matrix, with the current phase factors phi.
        w: The damped estimate of W, with `mean` `[B, N, M, S, Na]` and `variance` `[B, M, S, Na]`.
        residual: The `scaled` residual and its `precision`, both `[B, N, M, Q, Na]`. On real paths, the
            precision is `[B, 1, 1, 1, Na]`.
        messages: The messages of the denoiser.
        mixture: The prior of each device's channel, with the `weight`, `mean` and `variance` of K Gaussians. Each is
            `[K, B, devices]`.
        noise_variance: The estimated noise variance at each angle, `[B, 1, 1, 1, Na]`.
    """

    operator: SensingOperator
    w: Gaussian
    residual: Residual
    messages: Messages
    mixture: Mixture
    noise_variance: Tensor


class Output(NamedTuple):
    """The estimates of one `MessagePassingLayer`, before damping.

    Attributes:
        operator: The sensing matrix that the layer used.
        observed: The input of the denoiser. Its `mean` is r, `[B, N, M, S, Na]`, and its `variance` is tau,
            `[B, M, S, Na]`.
        posterior: The posterior moments of W and H.
        symbol_logits: The logits of all symbols, `[A, B, U*M]`.
        y: The received signal that the layer used, `[B, N, M, Q, Na]`.
    """

    operator: SensingOperator
    observed: Gaussian
    posterior: Posterior
    symbol_logits: Tensor
    y: Tensor


def first_state(
    operator: SensingOperator, variance: Tensor, mixture: Mixture, noise_variance: Tensor, levels: int
) -> State:
    """Line 1 of Algorithm 1, for a starting variance [B, M, S, Na] of W."""
    codes = operator.mixing()
    batch, doppler_bins, delay_bins, _, slots = codes.shape
    shape = [batch, doppler_bins, delay_bins, slots, variance.shape[-1]]
    w = Gaussian(codes.new_zeros(shape), variance)
    residual = first_residual(operator, w, noise_variance)
    messages = Messages(
        variance.new_ones([levels] + shape), variance.new_zeros(batch, 6, doppler_bins * shape[4], slots)
    )
    return State(operator, w, residual, messages, mixture, noise_variance)


def mean_of(output: Output) -> Tensor:
    """The posterior mean of W."""
    return torch.complex(output.posterior.w_real, output.posterior.w_imag)


def part_way(old: State, new: State, step: Tensor) -> State:
    """`new`, with the means of each burst moved back toward those of `old`, by its `step` [B]."""
    weight = step.view(-1, 1, 1, 1, 1, 1)
    w = Gaussian(damp(old.w.mean, new.w.mean, weight), new.w.variance)
    residual = Residual(damp(old.residual.scaled, new.residual.scaled, weight), new.residual.precision)
    return State(new.operator, w, residual, new.messages, new.mixture, new.noise_variance)


def magnitudes(levels: Tensor) -> Tensor:
    """The paper's prior gives each entry of H a free phase, so it sees only the magnitudes of a complex alphabet."""
    return levels.abs().clamp(min=SMALLEST_LEVEL) if levels.is_complex() else levels


class Denoiser(nn.Module):
    """Computes the posteriors of W, H and the symbols from a noisy estimate of W (lines 11 to 18 of Algorithm 1).

    All tensors are real, so that a compiler can fuse the operations.

    Args:
        scenario: The link.
        config: The settings of the layers.
    """

    levels: Tensor
    source: Tensor
    linked: Tensor

    def __init__(self, scenario: Scenario, config: NetworkConfig) -> None:
        super().__init__()
        self.sweeps = config.sweeps
        starts = {name: value for name, value in config.constants.items() if name in DENOISER_CONSTANTS}
        self.constants = Bounded(DENOISER_CONSTANTS, starts)
        self.register_buffer("levels", magnitudes(torch.tensor(scenario.levels)), persistent=False)
        source, linked = neighbours(scenario.doppler_bins, scenario.array_z, scenario.array_y, self.levels.device)
        self.register_buffer("source", source, persistent=False)
        self.register_buffer("linked", linked, persistent=False)
        self.fused: Callable[[int, list[Tensor]], list[Tensor]] | None = None  # a faster `denoiser.denoise`

    def forward(
        self, real: Tensor, imag: Tensor, tau: Tensor, prior: Tensor, messages: Messages, symbol: Tensor, count: int
    ) -> tuple[Posterior, Messages, Tensor]:
        """Call `denoise`. Override this method, and call `denoise` from it, because TorchScript has no `super()`."""
        return self.denoise(real, imag, tau, prior, messages, symbol, count)

    def denoise(
        self, real: Tensor, imag: Tensor, tau: Tensor, prior: Tensor, messages: Messages, symbol: Tensor, count: int
    ) -> tuple[Posterior, Messages, Tensor]:
        """Denoise r, which is modelled as W plus Gaussian noise.

        Args:
            real: The real part of r, `[B, N, M, S, Na]`.
            imag: The imaginary part of r, `[B, N, M, S, Na]`.
            tau: The noise variance of r, `[B, M, S, Na]`.
            prior: The Gaussian mixture of each tap, `[4, K, 1, B, 1, 1, S, Na]`. The first axis has the weight, the
                real and imaginary parts of the mean, and the variance.
            messages: The messages from the previous iteration.
            symbol: The index `u*M + m` of the symbol that each tap carries to each delay bin, `[B, M, S]`.
            count: The number of symbols of all devices together.

        Returns:
            The posterior moments, the new messages, and the symbol logits `[A, B, count]`.
        """
        inputs = [self.constants.values(), self.levels, self.source, self.linked, real, imag, tau, prior]
        inputs += [messages.from_symbols, messages.support, symbol, real.new_empty(count, 0)]
        out = denoiser.denoise(self.sweeps, inputs) if self.fused is None else self.fused(self.sweeps, inputs)
        w_real, w_imag, w_power, h_real, h_imag, h_power, sums, from_symbols, support, logits = out
        posterior = Posterior(w_real, w_imag, w_power, h_real, h_imag, h_power, sums)
        return posterior, Messages(from_symbols, support), logits


class MessagePassingLayer(nn.Module):
    """One iteration of the paper's Algorithm 1, with trainable constants.

    The layer runs the linear step of generalised approximate message passing (GAMP), and then the `Denoiser`. It then
    updates phi, the noise variance and the prior by expectation maximisation (EM).

    Args:
        scenario: The link.
        config: The settings of the layers.
    """

    def __init__(self, scenario: Scenario, config: NetworkConfig) -> None:
        super().__init__()
        self.phi_taps, self.ramp, self.noise_floor = config.phi_taps, config.phi_ramp, NOISE_FLOOR
        starts = {name: value for name, value in config.constants.items() if name not in DENOISER_CONSTANTS}
        self.constants = Bounded(LAYER_CONSTANTS, starts)
        self.denoiser = build_part(Denoiser, config.denoiser, (scenario, config), config.denoiser_args)
        self.checkpointing = config.checkpointing

    def __call__(self, *arguments: Any, **keywords: Any) -> tuple[State, Output]:
        if self.checkpointing and torch.is_grad_enabled():
            return checkpoint(super().__call__, *arguments, use_reentrant=False, **keywords)
        return super().__call__(*arguments, **keywords)

    def forward(
        self, y: Tensor, state: State, last: bool = False, latest: Tensor | None = None
    ) -> tuple[State, Output]:
        """Call `step`. Override this method, and call `step` from it, because TorchScript has no `super()`."""
        return self.step(y, state, last, latest)

    def step(self, y: Tensor, state: State, last: bool = False, latest: Tensor | None = None) -> tuple[State, Output]:
        """Run one iteration.

        Args:
            y: The received signal in delay-time, `[B, N, M, Q, Na]`.
            state: The state from the previous layer.
            last: Whether this is the last layer. The last layer skips the updates, and returns `state` unchanged.
            latest: The undamped mean of W, `[B, N, M, S, Na]`. If given, y is predicted from it instead of `state.w`.

        Returns:
            The state for the next layer, and the estimates of this layer.
        """
        constants = self.constants()
        on_g, on_precision, on_mean, on_variance = constants[:4]
        phi_step, noise_step, noise_pooling, mixture_step, pseudo_count = constants[4:]
        operator, bins = state.operator, y.shape[2]
        devices = operator.taps // bins

        predictor = state.w if latest is None else Gaussian(latest, state.w.variance)
        fresh = output_step(operator, y, predictor, state.residual.scaled, state.noise_variance)
        residual = Residual(
            damp(state.residual.scaled, fresh.scaled, on_g),
            damp(state.residual.precision, fresh.precision, on_precision),
        )
        observed = input_step(operator, state.w.mean, residual)

        real, imag = planes(observed.mean)
        posterior, messages, logits = self.denoiser(
            real,
            imag,
            observed.variance,
            denoiser.pack(state.mixture, devices, y.shape[-1]),
            state.messages,
            symbol_index(operator.taps, bins).mT,
            state.mixture.weight.shape[-1] * bins,
        )
        output = Output(operator, observed, posterior, logits, y)
        if last:
            return state, output

        variance = denoiser.variance_of(posterior.w_real, posterior.w_imag, posterior.w_power)
        w = Gaussian(torch.complex(posterior.w_real, posterior.w_imag), variance.sum(1) / variance.shape[1])
        if operator.paths is None:  # a real path has an EM step of its own
            phi = update_phi(operator, y, w, state.noise_variance, self.phi_taps, self.ramp, phi_step)
            operator = operator.with_phi(phi)
        noise = update_noise(
            state.noise_variance, estimate_noise(fresh, state.noise_variance), noise_pooling, noise_step
        )
        mixture = update_mixture(state.mixture, posterior.sums, devices, pseudo_count, mixture_step)
        w = Gaussian(damp(state.w.mean, w.mean, on_mean), damp(state.w.variance, w.variance, on_variance))
        return State(operator, w, residual, messages, mixture, noise.clamp(min=self.noise_floor)), output
