"""One iteration of Algorithm 1 (MRF-MP-GAMP) as a layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.link.scenario import Scenario
from unfold.numerics import damp, planes
from unfold.plugins import build_part
from unfold.receivers.common.bounded import Bounded, Range
from unfold.receivers.common.observation import NOISE_FLOOR, symbol_index
from unfold.receivers.common.operator import SensingOperator
from unfold.receivers.unrolled import denoiser
from unfold.receivers.unrolled.config import NetworkConfig
from unfold.receivers.unrolled.denoiser import Mixture, Posterior
from unfold.receivers.unrolled.em import update_mixture, update_noise, update_phi
from unfold.receivers.unrolled.gamp import Gaussian, Residual, estimate_noise, input_step, output_step
from unfold.receivers.unrolled.mrf import neighbours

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


class Messages(NamedTuple):
    """What the JCESD and TSE modules remember between iterations."""

    from_symbols: Tensor  # [|A|, B, N, M, S, Na], `pleft` up to a factor per entry
    support: Tensor  # [B, 6, N*Na, S], the log-ratios of xi


class State(NamedTuple):
    """What one iteration hands to the next."""

    operator: SensingOperator
    w: Gaussian
    residual: Residual
    messages: Messages
    mixture: Mixture
    noise_variance: Tensor  # [B, 1, 1, 1, Na]


class Output(NamedTuple):
    """What an iteration believes, before damping."""

    operator: SensingOperator
    observed: Gaussian  # r and tau
    posterior: Posterior
    symbol_logits: Tensor  # [|A|, B, U*M]
    y: Tensor  # [B, N, M, Q, Na], from which it believes that


def part_way(old: State, new: State, step: float) -> State:
    """`new`, with its means moved back toward those of `old`."""
    weight = torch.full_like(new.noise_variance.flatten()[0], step)
    w = Gaussian(damp(old.w.mean, new.w.mean, weight), new.w.variance)
    residual = Residual(damp(old.residual.scaled, new.residual.scaled, weight), new.residual.precision)
    return State(new.operator, w, residual, new.messages, new.mixture, new.noise_variance)


class Denoiser(nn.Module):
    """Lines 11 to 18: from r to the posteriors of W, H and t. All real, so that a compiler can fuse it."""

    levels: Tensor
    source: Tensor
    linked: Tensor

    def __init__(self, scenario: Scenario, config: NetworkConfig) -> None:
        super().__init__()
        self.sweeps = config.sweeps
        starts = {name: value for name, value in config.constants.items() if name in DENOISER_CONSTANTS}
        self.constants = Bounded(DENOISER_CONSTANTS, starts)
        self.register_buffer("levels", torch.tensor(scenario.levels), persistent=False)
        source, linked = neighbours(scenario.doppler_bins, scenario.array_z, scenario.array_y, self.levels.device)
        self.register_buffer("source", source, persistent=False)
        self.register_buffer("linked", linked, persistent=False)
        self.fused: nn.Module | None = None  # a compiled `denoiser.denoise`

    def forward(
        self, real: Tensor, imag: Tensor, tau: Tensor, prior: Tensor, messages: Messages, symbol: Tensor, count: int
    ) -> tuple[Posterior, Messages, Tensor]:
        """A subclass overrides this and calls `denoise`, since TorchScript has no super()."""
        return self.denoise(real, imag, tau, prior, messages, symbol, count)

    def denoise(
        self, real: Tensor, imag: Tensor, tau: Tensor, prior: Tensor, messages: Messages, symbol: Tensor, count: int
    ) -> tuple[Posterior, Messages, Tensor]:
        """Denoise r = real + j imag [B, N, M, S, Na] of variance tau [B, M, S, Na]. Also gives the symbols' logits."""
        inputs = [self.constants.values(), self.levels, self.source, self.linked, real, imag, tau, prior]
        inputs += [messages.from_symbols, messages.support, symbol, real.new_empty(count, 0)]
        out = denoiser.denoise(inputs, self.sweeps) if self.fused is None else self.fused(inputs)
        w_real, w_imag, w_power, h_real, h_imag, h_power, sums, from_symbols, support, logits = out
        posterior = Posterior(w_real, w_imag, w_power, h_real, h_imag, h_power, sums)
        return posterior, Messages(from_symbols, support), logits


class MessagePassingLayer(nn.Module):
    """GAMP, the denoiser with its MRF, and the EM updates, with learnable constants."""

    def __init__(self, scenario: Scenario, config: NetworkConfig) -> None:
        super().__init__()
        self.phi_taps, self.ramp, self.noise_floor = config.phi_taps, config.phi_ramp, NOISE_FLOOR
        starts = {name: value for name, value in config.constants.items() if name not in DENOISER_CONSTANTS}
        self.constants = Bounded(LAYER_CONSTANTS, starts)
        self.denoiser = build_part(Denoiser, config.denoiser, (scenario, config), config.denoiser_args)

    def forward(
        self, y: Tensor, state: State, last: bool = False, latest: Tensor | None = None
    ) -> tuple[State, Output]:
        """A subclass overrides this and calls `step`, since TorchScript has no super()."""
        return self.step(y, state, last, latest)

    def step(self, y: Tensor, state: State, last: bool = False, latest: Tensor | None = None) -> tuple[State, Output]:
        """Iterate once on y [B, N, M, Q, Na]. The `last` layer skips the updates that only a next one would use.

        Given the `latest` mean of W, before damping, y is predicted from that and not from the state's.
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
        phi = update_phi(operator, y, w, state.noise_variance, self.phi_taps, self.ramp, phi_step)
        noise = update_noise(
            state.noise_variance, estimate_noise(fresh, state.noise_variance), noise_pooling, noise_step
        )
        mixture = update_mixture(state.mixture, posterior.sums, devices, pseudo_count, mixture_step)
        w = Gaussian(damp(state.w.mean, w.mean, on_mean), damp(state.w.variance, w.variance, on_variance))
        return State(operator.with_phi(phi), w, residual, messages, mixture, noise.clamp(min=self.noise_floor)), output
