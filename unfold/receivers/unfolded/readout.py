"""From an estimate of W to who sent, their symbols and their channel."""

import torch
from torch import Tensor, nn

from unfold.dsp.observation import NOISE_FLOOR, symbol_index
from unfold.dsp.scale_fit import fit_scale
from unfold.dsp.smoothing import smooth_over_delay, tap_amplitudes
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power
from unfold.sensing.operator import SensingOperator, on_doppler_grid

READOUT_CONSTANTS = {
    # On the matched filter's SNR for a symbol. Noise seldom reaches the floor, which training cannot trade away.
    "activity_threshold": Range(6.2, 5.8, 12),
    "activity_slope": Range(8, 1, 24),
    "symbol_temperature": Range(1.3, 0.5, 6),
    "smoothing_noise": Range(0.1, 0.005, 1),  # of the Wiener filter along l, relative to a tap's power
}


class Readout(nn.Module):
    """An energy detector, a matched filter with one gain fitted to each device, and the paper's `hrefine`."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.constants = Bounded(READOUT_CONSTANTS)
        self.max_g, self.noise_floor = scenario.max_doppler_hz * scenario.sample_s, NOISE_FLOOR

    def forward(
        self, y: Tensor, operator: SensingOperator, w: Tensor, levels: Tensor, devices: int
    ) -> tuple[Tensor, Tensor]:
        """The logits of activity [B, U] and of the symbols [B, U, M, |A|]. Empty slots belong to the device U."""
        threshold, slope, temperature, _ = self.constants()
        residual, bins = y - operator.forward(w), y.shape[2]
        precision = (power(residual).mean((1, 2, 3), keepdim=True) + self.noise_floor).reciprocal().expand(y.shape)
        weight = operator.adjoint_power(precision)[:, None]
        # A prior shrinks low symbols most. With the residual put back, the amplitudes are unbiased.
        unbiased = w * weight + operator.adjoint(residual * precision)
        w, unbiased, weight = _by_tap(w), _by_tap(unbiased), _by_tap(weight.expand(w.shape))

        # A path looks the same at every l but for a factor. One power iteration from its peak finds that pattern.
        profile = power(w).mean(2, keepdim=True)
        pattern = w.gather(3, profile.argmax(-1, keepdim=True).expand(-1, -1, bins, -1)).mH @ w
        pattern = (
            pattern * ((profile.sum(-1, keepdim=True) + 1e-12) / (power(pattern).sum(-1, keepdim=True) + 1e-12)).sqrt()
        )
        matched = (power((unbiased * pattern.conj()).sum(-1)) + 1e-12).sqrt()
        per_tap = torch.stack([matched, (power(pattern) * weight).sum(-1)]).flatten(2)
        index = symbol_index(operator.taps, bins).flatten(1).expand_as(per_tap)
        totals = per_tap.new_zeros(2, y.shape[0], (devices + 1) * bins).scatter_add(2, index, per_tap)
        matched, information = totals.unflatten(2, (-1, bins))[:, :, :devices].unbind()

        information = information + 1e-4
        symbols = fit_scale(matched / information, 0.5 * temperature / information, levels)
        return slope * ((matched.square() / information).mean(-1) / threshold + 1e-3).log(), symbols

    def channel(self, operator: SensingOperator, w: Tensor, amplitudes: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The taps [B, S] and H [B, S, M, N, Na] in the capture's units, given the symbols' amplitudes [B, U, M]."""
        used = operator.taps < unit.shape[1] * w.shape[2]
        taps = torch.where(used, operator.taps, -1)
        carried = tap_amplitudes(taps, amplitudes)
        scale = (unit.gather(1, taps.clamp(min=0) // w.shape[2]) * used)[..., None] / carried
        channel = on_doppler_grid(w.transpose(1, 3), operator.offset) * scale[..., None, None]
        return taps, smooth_over_delay(channel, carried, self.max_g, self.constants.get("smoothing_noise"))


def _by_tap(x: Tensor) -> Tensor:
    """From [B, N, M, S, Na] to [B, S, M, N*Na]."""
    return x.transpose(1, 3).flatten(3)
