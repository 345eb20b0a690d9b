"""`attention`: the layers of `unrolled`, with a denoiser that attends along Doppler and both axes of the array.

The paper's prior treats a tap's entries as independent, given their support. In truth a path is an outer product over
delay, Doppler and the array's two axes, and a device's paths share their direction. So along each axis, a Gram matrix G
gives a soft projection

    P = I - (G^2 / s^2 + I)^-1,

which keeps the directions whose energy is above s. This is self-attention along that axis, with P for the softmax.
The projected r is blended with the paper's posterior mean, by gates that a small network sets for each tap.
"""

import math

import torch
from torch import Tensor, nn

from unfold.dsp.smoothing import smooth_over_delay
from unfold.errors import InputError, require_range
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import centred, phasor, planes, power
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import Posterior, variance_of
from unfold.receivers.mp_gamp.head.heads import HeadConfig
from unfold.receivers.mp_gamp.layer import Denoiser, Messages
from unfold.receivers.mp_gamp.network import DETECTOR_CONSTANTS
from unfold.receivers.mp_gamp.receiver import UnrolledReceiver
from unfold.receivers.stages import Stages

ATTENTION_CONSTANTS = {
    "angle_threshold": Range(3.0, 0.3, 30),  # s along the array's axes, per delay bin and over the noise
    "angle_sharing": Range(0.9, 0, 1),  # the weight of the device's other taps in a tap's Gram matrices
    "doppler_threshold": Range(1.0, 0.1, 12),  # s along Doppler
    "doppler_from_r": Range(0.3, 0, 1),  # its Gram matrix lies between that of the paper's mean and that of r
}
# The projections keep more of a false tap's noise than the paper's prior does. It seldom reaches this floor.
THRESHOLD = Range(3.2, 2.9, 12)
TONES_PER_BIN = 24  # on the grid of Dopplers, in each 1/M: an error of half a step then costs under -28 dB
MAX_SHARPNESS = 1500.0  # at which the softmax still spans two tones, and so interpolates between them
HIDDEN = 16  # of the gates' network


class AttentionReceiver(UnrolledReceiver):
    """`unrolled`, with attention in each layer's denoiser and in the last filter along the delay.

    `blend` is where the gates between the paper's estimate and the attention's start. Near 0, training starts from
    `unrolled`.
    """

    def __init__(
        self, scenario: Scenario, network: NetworkConfig, head: HeadConfig, stages: Stages, blend: float = 0.02
    ) -> None:
        super().__init__(scenario, network, head, stages)
        require_range("model.args.blend", blend, 0, 1)
        if network.denoiser is not None:
            raise InputError("network.denoiser is for model.kind=unrolled: `attention` has a denoiser of its own")
        for layer in self.network.layers:
            layer.add_module("denoiser", AttentionDenoiser(scenario, network, blend))
        starts = {name: value for name, value in network.constants.items() if name in DETECTOR_CONSTANTS}
        self.network.detector_constants = Bounded(DETECTOR_CONSTANTS | {"activity_threshold": THRESHOLD}, starts)
        self.smoother, self.learns_smoothing = ToneSmoother(scenario, blend), True

    def smoothed(self, channel: Tensor, carried: Tensor, energy: Tensor) -> Tensor:
        return self.smoother(channel, carried, energy)


class Gates(nn.Module):
    """From positive features to gates in (0, 1). Untrained, each gate is its entry of `starts`, whatever it sees."""

    def __init__(self, features: int, starts: list[float]) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(features, HIDDEN), nn.Linear(HIDDEN, len(starts))
        with torch.no_grad():
            self.last.weight.zero_()
            self.last.bias.copy_(torch.tensor(starts).logit(1e-6))

    def forward(self, features: list[Tensor]) -> list[Tensor]:
        """Each feature and each gate is [B, S]. The features span decades, so it takes their logarithms."""
        inputs = 0.5 * torch.stack(features, dim=-1).detach().clamp(min=0.0).log1p() - 1
        return list(self.last(self.first(inputs).tanh()).sigmoid().unbind(-1))


class AttentionDenoiser(Denoiser):
    """With `blend` near 0 it starts as the paper's denoiser."""

    def __init__(self, scenario: Scenario, config: NetworkConfig, blend: float) -> None:
        super().__init__(scenario, config)
        self.array_y, self.array_z = scenario.array_y, scenario.array_z
        self.attention = Bounded(ATTENTION_CONSTANTS)
        self.gates = Gates(5, [blend, 0.5, 0.25])

    def forward(
        self, real: Tensor, imag: Tensor, tau: Tensor, prior: Tensor, messages: Messages, symbol: Tensor, count: int
    ) -> tuple[Posterior, Messages, Tensor]:
        paper, messages, logits = self.denoise(real, imag, tau, prior, messages, symbol, count)
        bins, device = tau.shape[1], symbol[:, 0] // tau.shape[1]
        same_device = (device[..., None] == device[:, None]).to(tau.dtype)
        deviation = tau.mean((1, 3)).sqrt()[:, None, None, :, None]
        r, mean = _by_tap(real, imag, deviation), _by_tap(paper.w_real, paper.w_imag, deviation)

        projected, leverage = self.project(r, mean, same_device)
        energy = power(projected).sum((2, 3, 4)) / bins
        disagreement = power(mean - projected).sum((2, 3, 4)) / bins
        of_device = (same_device @ energy[..., None])[..., 0]
        features = [energy, of_device, power(mean).sum((2, 3, 4)) / bins, disagreement, leverage.sum((2, 3))]
        blend, gain, spread = [gate[:, None, None, :, None] for gate in self.gates(features)]

        own_real, own_imag = planes(projected.permute(0, 2, 3, 1, 4))
        scale = (0.5 + gain) * deviation
        w_real, w_imag = paper.w_real.lerp(own_real * scale, blend), paper.w_imag.lerp(own_imag * scale, blend)
        # GAMP's variance is tau times the denoiser's divergence, and a projection's is its diagonal.
        own_variance = 4 * spread * tau[:, None] * leverage.transpose(1, 2)[:, :, None]
        variance = variance_of(paper.w_real, paper.w_imag, paper.w_power).lerp(own_variance, blend)
        w_power = torch.addcmul(torch.addcmul(variance, w_real, w_real), w_imag, w_imag)

        # H is W over the symbol, so it moves with W.
        inverse = (logits.softmax(0) / self.levels[:, None, None]).sum(0).gather(1, symbol.flatten(1)).view_as(symbol)
        inverse = inverse[:, None, :, :, None]
        h_real, h_imag = paper.h_real.lerp(w_real * inverse, blend), paper.h_imag.lerp(w_imag * inverse, blend)
        h_power = paper.h_power.lerp(w_power * inverse.square(), blend)
        return Posterior(w_real, w_imag, w_power, h_real, h_imag, h_power, paper.sums), messages, logits

    def project(self, r: Tensor, mean: Tensor, same_device: Tensor) -> tuple[Tensor, Tensor]:
        """r [B, S, N, M, Na], with noise of unit variance, after the projections; and their diagonal [B, S, N, Na]."""
        angle_threshold, sharing, doppler_threshold, from_r = self.attention()
        bins = r.shape[3]
        of_mean = mean.flatten(3) @ mean.flatten(3).mH

        # The direction, from the Doppler bins that the paper's denoiser found occupied.
        occupied = diagonal(of_mean) / (diagonal(of_mean) + bins)
        rows = (r * occupied[..., None, None]).flatten(2, 3)
        gram = less_noise(rows.mT @ rows.conj(), bins * occupied.square().sum(-1))
        own = torch.eye(same_device.shape[1], dtype=sharing.dtype, device=r.device)
        gram = own.lerp(same_device, sharing).to(gram.dtype) @ gram.flatten(2)
        gram = gram.unflatten(2, (self.array_y, self.array_z, self.array_y, self.array_z))
        along_y = soft_projection(gram.diagonal(0, 3, 5).sum(-1), bins * angle_threshold)
        along_z = soft_projection(gram.diagonal(0, 2, 4).sum(-1), bins * angle_threshold)
        angles = (along_y[:, :, :, None, :, None] * along_z[:, :, None, :, None, :]).flatten(4).flatten(2, 3)
        in_beam = (r.flatten(2, 3) @ angles.mT).view(r.shape).flatten(3)

        # The Doppler, from what lies in that direction.
        of_r = less_noise(in_beam @ in_beam.mH, bins * power(angles).sum((2, 3)))
        doppler = soft_projection(of_mean + from_r * (of_r - of_mean), bins * doppler_threshold)
        leverage = diagonal(doppler)[..., None] * diagonal(angles)[:, :, None]
        return (doppler @ in_beam).view(r.shape), leverage.clamp(min=0.0)


class ToneSmoother(nn.Module):
    """Attention along the delay l, once the symbols are known. There a single path is a tone, at its Doppler.

    A softmax over Doppler gives each tap's posterior mean as one tone. A gate blends that with the Wiener filter,
    which assumes only a largest Doppler, and so also serves two paths on one tap.
    """

    def __init__(self, scenario: Scenario, blend: float) -> None:
        super().__init__()
        self.max_g, self.max_sharpness = scenario.search_doppler_hz * scenario.sample_s, MAX_SHARPNESS
        self.step = 1 / (TONES_PER_BIN * scenario.delay_bins)
        self.tones = 2 * math.ceil(min(self.max_g, 0.5) / self.step) + 3
        self.gates = Gates(2, [blend, 0.5])

    def forward(self, channel: Tensor, amplitudes: Tensor, energy: Tensor) -> Tensor:
        """A channel [B, S, M, N, Na] whose l carried `amplitudes` [B, S, M], and each tap's energy over its noise."""
        bins, rows = channel.shape[2], channel.flatten(3)
        weight = amplitudes.square() / amplitudes.square().sum(-1, keepdim=True)
        tones = phasor(torch.outer(centred(bins, weight), centred(self.tones, weight) * self.step))  # [M, G]
        unit = rows.detach() / (torch.view_as_real(rows.detach()).abs().amax((2, 3, 4))[..., None, None] + 1e-30)
        weighted = unit * weight[..., None]
        explained = ((weighted @ weighted.mH @ tones) * tones.conj()).real.sum(2)
        share = explained / ((power(unit).sum(-1) * weight).sum(-1, keepdim=True) + 1e-12)
        energy = energy.detach()
        attention = (share * (energy / (1 + energy / self.max_sharpness))[..., None]).softmax(-1)
        one_tone = ((tones * attention[:, :, None]) @ tones.mH * weight[:, :, None]) @ rows
        blend, gain = self.gates([energy / bins, (1 - share.amax(-1)) * energy / bins])
        wiener = smooth_over_delay(channel, amplitudes, self.max_g)
        blended = wiener + blend[..., None, None, None] * (one_tone.view(channel.shape) - wiener)
        return blended * (0.5 + gain)[..., None, None, None]


def soft_projection(gram: Tensor, threshold: Tensor) -> Tensor:
    """P of Hermitian matrices [..., n, n]."""
    square = gram @ gram
    # Single precision could not invert a wider range. Directions 25 dB below the strongest are dropped.
    scale = threshold.square() + 1e-5 * diagonal(square).sum(-1)[..., None, None]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return identity - torch.linalg.inv_ex(square / scale + identity)[0]


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).real


def less_noise(gram: Tensor, floor: Tensor) -> Tensor:
    """Gram matrices [B, S, n, n] without the `floor` [B, S] that white noise adds to their diagonal."""
    return gram - floor[..., None, None] * torch.eye(gram.shape[-1], dtype=floor.dtype, device=floor.device)


def _by_tap(real: Tensor, imag: Tensor, deviation: Tensor) -> Tensor:
    """From two parts [B, N, M, S, Na] to [B, S, N, M, Na], over the noise's deviation."""
    return torch.complex(real / deviation, imag / deviation).permute(0, 3, 1, 2, 4).contiguous()
