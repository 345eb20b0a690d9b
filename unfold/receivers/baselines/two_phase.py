"""The paper's two estimating baselines: activity and channel from Q pilot frames, then symbols from a data frame."""

from dataclasses import asdict
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.compile.kernels import kernel_for
from unfold.dsp.observation import NOISE_FLOOR, Observation, observe, weakest_angles
from unfold.dsp.residual_power import trusted_share
from unfold.errors import InputError
from unfold.link.scenario import Scenario
from unfold.numerics import along_doppler, damp, planes, power
from unfold.receivers.baselines.schemes import ConvSbl, Gmmv
from unfold.receivers.detection import Beliefs, Detection, with_whole_channel
from unfold.receivers.interface import Receiver
from unfold.receivers.mp_gamp.gamp import Gaussian, Residual, estimate_noise, first_residual, input_step, output_step
from unfold.sensing.operator import SensingOperator, by_frame


class PilotEstimate(NamedTuple):
    """Of one burst, on all U*M taps, in the operator's layout."""

    h: Gaussian
    tau: Tensor  # [1, M, S, Na], the noise and interference on an entry
    noise_variance: Tensor  # [1, 1, M or 1, 1, Na or 1]
    dft: Tensor


class TwoPhaseReceiver(Receiver):
    """Takes y and codes of Q + 1 frames, the last of which carries the data."""

    reads = "two_phase"

    def __init__(self, scenario: Scenario, scheme: Gmmv | ConvSbl) -> None:
        super().__init__(scenario)
        if not scenario.on_grid or scenario.physical_paths:
            raise InputError("the two-phase receivers do not model fractional Doppler: set --scenario.on_grid=true")
        self.scheme, self.settings, self.compiled = scheme, asdict(scheme), False

    def compile_kernels(self) -> None:
        self.compiled = True

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        each = [self.second_phase(self.first_phase(burst[None], codes)).tensors() for burst in y]
        return Detection.from_tensors({name: torch.cat([one[name] for one in each]) for name in each[0]})

    def first_phase(self, y: Tensor, codes: Tensor) -> tuple[Observation, PilotEstimate]:
        (_, frames, doppler_bins, _), seen = codes.shape, observe(y, codes)
        signal = by_frame(seen.signal[:, :-doppler_bins], frames - 1)
        return seen, self.estimate(signal, seen.codes[:, :-doppler_bins])

    def second_phase(self, first: tuple[Observation, PilotEstimate]) -> Detection:
        """A device is active if it stands out from the noise, and has a share of the energy of one of unit gain."""
        seen, pilots = first
        count, (_, doppler_bins, bins, _, _) = len(seen.codes), pilots.h.mean.shape
        # A device's strongest tap: over all M taps, the noise that a dense prior fits would add up to a false alarm.
        scheme, energy = self.scheme, power(pilots.h.mean).sum(1)
        activity = (energy / pilots.tau).sum((1, 3)).view(1, count, bins).amax(-1) - scheme.activity_threshold * bins
        if scheme.energy_threshold and not self.scenario.power_spread_db:  # it needs a compensated gain
            gain = energy.mean((1, 3)).view(1, count, bins).amax(-1) * seen.unit.square()
            activity = activity.minimum(4 * (gain / scheme.energy_threshold + 1e-3).log())
        logits, devices = self.levels.new_zeros(1, count, bins, len(self.levels)), activity[0].gt(0).nonzero()[:, 0]
        if len(devices):
            system = data_system(pilots, devices, seen.signal[0, -doppler_bins:], seen.codes[devices, -doppler_bins:])
            logits[0, devices] = scheme.detector(*system, self.levels, scheme.detector_damping).unflatten(0, (-1, bins))
        channel = pilots.h.mean.transpose(1, 3) * seen.unit.repeat_interleave(bins, dim=1)[..., None, None, None]
        taps = torch.arange(count * bins, device=channel.device)[None]
        return with_whole_channel(Beliefs(activity, logits, taps, channel))

    def estimate(self, y: Tensor, codes: Tensor) -> PilotEstimate:
        """If GAMP diverges, it starts again in smaller steps. What still diverges is scaled to fit."""
        for step in (1.0, 0.5, 0.25):
            pilots, share = self.attempt(y, codes, step * self.scheme.damping)
            if share == 1:
                return pilots
        return pilots._replace(h=pilots.h._replace(mean=(share * pilots.h.mean).nan_to_num()))

    def attempt(self, y: Tensor, codes: Tensor, damping: float) -> tuple[PilotEstimate, Tensor]:
        """GAMP with the baseline's prior, until H changes by less than 1e-5 of its energy."""
        _, doppler_bins, bins, frames, angles = y.shape
        taps = torch.arange(len(codes) * bins, device=y.device)[None]
        operator = SensingOperator.in_delay_time(
            codes, taps, y.new_ones(*taps.shape, frames), y.real.new_zeros(taps.shape)
        )
        column_power = power(y).mean((1, 3), keepdim=True)
        noise = weakest_angles(column_power.mean(2).flatten(1), NOISE_FLOOR).view(1, 1, 1, 1, 1)
        variance = torch.maximum(column_power - noise, 0.1 * noise) * frames / taps.shape[1]
        h = Gaussian(
            y.new_zeros(1, doppler_bins, bins, taps.shape[1], angles), variance[:, 0].repeat(1, 1, taps.shape[1], 1)
        )
        scheme, coupling = self.scheme, (self.scenario.array_z, self.scheme.common_support)
        constants, *prior = scheme.start(variance, h.mean.shape)
        residual, weight, latest = first_residual(operator, h, noise), noise.new_tensor(damping), h.mean
        for iteration in range(scheme.iterations):
            predictor = h._replace(mean=latest) if scheme.predict_undamped else h
            fresh = output_step(operator, y, predictor, residual.scaled, noise)
            residual = Residual(*(damp(old, new, weight) for old, new in zip(residual, fresh, strict=True)))
            r, tau = input_step(operator, h.mean, residual)
            inputs = [*planes(r), tau[:, None], constants, *prior]
            kernel = kernel_for(scheme.denoise, coupling, inputs) if self.compiled else None
            real, imag, variance, *prior = kernel(inputs) if kernel else scheme.denoise(coupling, inputs)
            previous, latest = h.mean, torch.complex(real, imag)
            h = Gaussian(damp(previous, latest, weight), damp(h.variance, variance, weight))
            noise = estimate_noise(fresh, noise).clamp(min=NOISE_FLOOR)
            noise = noise if scheme.noise_by_column else noise.mean((2, 4), keepdim=True)
            # From a flat prior, H hardly moves at first: that is not yet convergence.
            if iteration >= 30 and _energy(h.mean - previous) <= 1e-5 * _energy(previous):
                break
        return PilotEstimate(h, tau, noise, operator.tap_matrix().dft), trusted_share(y, y - operator.forward(h.mean))


def data_system(pilots: PilotEstimate, devices: Tensor, y: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened matrix [N*M*Na, D*M] and observation of the data frame y [N, M, Na], for codes [D, N, M].

    The channel estimate's own uncertainty counts as noise.
    """
    doppler_bins, bins, _ = y.shape
    index = torch.arange(bins, device=y.device)
    taps = devices[:, None] * bins + (index[:, None, None] - index) % bins  # [l, D, m]
    response = along_doppler(pilots.dft, pilots.h.mean)[0][:, index[:, None, None], taps]  # [N, l, D, m, Na]
    uncertainty = pilots.h.variance[0, index[:, None, None], taps] * doppler_bins
    noise = pilots.noise_variance[0, :, :, 0] + torch.einsum("dnm,ldmj->nlj", power(codes), uncertainty)
    matrix = torch.einsum("dnm,nldmj->nljdm", codes, response) * noise.rsqrt()[..., None, None]
    return matrix.flatten(0, 2).flatten(1), (y * noise.rsqrt()).flatten()


def _energy(z: Tensor) -> Tensor:
    pairs = torch.view_as_real(z).flatten()
    return pairs @ pairs
