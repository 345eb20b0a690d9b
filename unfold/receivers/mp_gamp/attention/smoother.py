"""Attention along the delay l, once the symbols are known. There a single path is a tone, at its Doppler."""

import math

import torch
from torch import Tensor, nn

from unfold.dsp.smoothing import smooth_over_delay
from unfold.link.scenario import Scenario
from unfold.numerics import centred, phasor, power
from unfold.receivers.mp_gamp.attention.gates import Gates

TONES_PER_BIN = 24  # on the grid of Dopplers, in each 1/M: an error of half a step then costs under -28 dB
MAX_SHARPNESS = 1500.0  # at which the softmax still spans two tones, and so interpolates between them


class ToneSmoother(nn.Module):
    """A softmax over Doppler gives each tap's posterior mean as one tone. A gate blends that with the Wiener filter,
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
        return (wiener + blend[..., None, None, None] * (one_tone.view(channel.shape) - wiener)) * (0.5 + gain)[
            ..., None, None, None
        ]
