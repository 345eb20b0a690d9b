"""The readout of the operator `taps`, and the check of any result on it."""

import torch
from torch import Tensor

from unfold.dsp.observation import NOISE_FLOOR, symbol_index
from unfold.dsp.smoothing import smooth_over_delay, tap_amplitudes, tap_pattern
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import padded, power
from unfold.receivers.confidence import Evidence, fit_heard, leftover_share, tempered
from unfold.receivers.detection import Beliefs
from unfold.receivers.losses import SILENCE_MARGIN, activity_loss, log_nmse, symbol_loss
from unfold.receivers.readouts.interface import Reading, Readout
from unfold.sensing.interface import FIRST_COUNT, Burst
from unfold.sensing.operator import SensingOperator, on_doppler_grid

READOUT_CONSTANTS = {
    # On the matched filter's SNR for a symbol. Noise seldom reaches the floor, which training cannot trade away.
    "activity_threshold": Range(6.2, 5.8, 12),
    "activity_slope": Range(8, 1, 24),
    "symbol_temperature": Range(1.3, 0.5, 6),
    "smoothing_noise": Range(0.1, 0.005, 1),  # of the Wiener filter along l, relative to a tap's power
}
LEAST_COHERENCE = 0.7  # a path at the threshold has about 0.9, and 16 random phases about 0.3


class TapReadout(Readout):
    """The readout of `taps`: an energy detector, a matched filter with one gain for each device, and `hrefine`.

    Args:
        scenario: The link.
        slots: The least number of taps in the result, so that ordinary bursts have one shape. The default is 32.
    """

    def __init__(self, scenario: Scenario, slots: int | None = None) -> None:
        super().__init__(scenario)
        self.constants, self.slots = Bounded(READOUT_CONSTANTS), slots or FIRST_COUNT
        self.max_g = scenario.max_doppler_hz * scenario.sample_s

    def forward(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Call `read`. Override this method, and call `read` from it, because TorchScript has no `super()`."""
        return self.read(burst, operator, w, levels)

    def read(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Read a batch of bursts. The arguments are those of `Readout.forward`."""
        activity, symbols = self.logits(burst.y, operator, w, levels, burst.unit.shape[1])
        taps, channel = self.channel(operator, w, levels[symbols.argmax(-1)], burst.unit)
        slots = max(self.slots, taps.shape[1])
        return Reading(Beliefs(activity, symbols, padded(taps, slots, -1), padded(channel, slots, 0)))

    def losses(
        self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth
    ) -> dict[str, Tensor]:
        """Return the losses `nmse`, `symbols` and `activity`."""
        activity, symbols, _, _ = self(burst, operator, w, levels).beliefs
        return {
            "nmse": self.channel_loss(burst, operator, w, levels, truth),
            "symbols": symbol_loss(symbols, truth, truth.active & (activity > 0)),
            "activity": activity_loss(activity + SILENCE_MARGIN * ~truth.active, truth),
        }

    def channel_loss(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth) -> Tensor:
        """Use the symbols that were sent. The decided ones would give the layers no gradient toward them."""
        return log_nmse(*self.channel(operator, w, levels[truth.symbols], burst.unit), truth)

    def logits(
        self, y: Tensor, operator: SensingOperator, w: Tensor, levels: Tensor, devices: int
    ) -> tuple[Tensor, Tensor]:
        """Return the logits of the activity, `[B, U]`, and of the symbols, `[B, U, M, A]`."""
        threshold, slope, temperature, _ = self.constants()
        evidence, snr = matched_filter(y, operator, w, devices)
        symbols = fit_heard(evidence.amplitude, temperature * evidence.variance, levels)
        return slope * (snr / threshold + 1e-3).log(), symbols

    def channel(self, operator: SensingOperator, w: Tensor, amplitudes: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the taps and H in the capture's units, given the symbols' amplitudes `[B, U, M]`."""
        used = operator.taps < unit.shape[1] * w.shape[2]
        taps = torch.where(used, operator.taps, -1)
        carried = tap_amplitudes(taps, amplitudes)
        scale = (unit.gather(1, taps.clamp(min=0) // w.shape[2]) * used)[..., None] / carried
        channel = on_doppler_grid(w.transpose(1, 3), operator.offset) * scale[..., None, None]
        return taps, smooth_over_delay(channel, carried, self.max_g, self.constants.get("smoothing_noise"))


def checked(reading: Reading, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
    """Any head's or readout's result on `taps`, made no surer than the signal allows. See `tempered`.

    A device whose taps hold only what cancelling the others left is silent. One without a slot is left as it is.
    """
    # On validation bursts, false devices had an SNR under 1.9, and on the paper's tasks true ones had over 9.
    least_snr, slope = 3.0, 8.0
    evidence, snr = matched_filter(burst.y.detach(), operator, w.detach(), burst.unit.shape[1])
    own, held = reading.beliefs, snr > 1e-6
    activity = torch.where(
        held, own.activity_logits.minimum(slope * (snr.detach() / least_snr).log()), own.activity_logits
    )
    symbols = torch.where(held[..., None, None], tempered(own.symbol_logits, evidence, levels), own.symbol_logits)
    beliefs = Beliefs(activity, symbols, own.taps, own.channel)
    return Reading(beliefs, reading.confidence_logits, reading.paths, reading.overloaded)


def matched_filter(
    y: Tensor, operator: SensingOperator, w: Tensor, devices: int, floor: float = NOISE_FLOOR
) -> tuple[Evidence, Tensor]:
    """Each device's amplitudes, and their SNR [B, U] against all that could pass for a device."""
    residual, bins = y - operator.forward(w), y.shape[2]
    residual_power = power(residual).mean((1, 2, 3), keepdim=True)
    precision = (residual_power + floor).reciprocal().expand(y.shape)
    weight = operator.adjoint_power(precision)[:, None]
    # A prior shrinks low symbols most. With the residual put back, the amplitudes are unbiased.
    unbiased = w * weight + operator.adjoint(residual * precision)
    w, unbiased, weight = _by_tap(w), _by_tap(unbiased), _by_tap(weight.expand(w.shape))

    profile = power(w).mean(2, keepdim=True)
    pattern = tap_pattern(w, profile)
    amplitudes = (unbiased * pattern.conj()).sum(-1)
    matched, information = (power(amplitudes) + 1e-12).sqrt(), (power(pattern) * weight).sum(-1)
    incoherent = incoherence(amplitudes) * (matched.square() / (information + 1e-4)).mean(2, keepdim=True)
    doubt = (noise_in_beam(residual * precision.sqrt(), pattern, precision) + incoherent).detach()

    per_tap = torch.stack([matched, information, matched / doubt, information / doubt]).flatten(2)
    index = symbol_index(operator.taps, bins).flatten(1).expand_as(per_tap)
    totals = per_tap.new_zeros(4, y.shape[0], (devices + 1) * bins).scatter_add(2, index, per_tap)
    matched, information, sure, sure_information = totals.unflatten(2, (-1, bins))[:, :, :devices].unbind()

    by_angle = profile[:, :, 0].unflatten(2, (y.shape[1], -1)).sum(2) / (y.shape[1] * y.shape[3])
    owner = (operator.taps // bins)[..., None].expand_as(by_angle)
    own_power = by_angle.new_zeros(y.shape[0], devices + 1, y.shape[4]).scatter_add(1, owner, by_angle)[:, :devices]
    leftover, information = leftover_share(residual_power.flatten(1), own_power), information + 1e-4
    snr = (sure.square() / (sure_information + 1e-4)).mean(-1)
    return Evidence(matched / information, 0.5 / information, leftover), snr


def noise_in_beam(whitened: Tensor, pattern: Tensor, precision: Tensor) -> Tensor:
    """The residual's power in each tap's beam [B, S, 1], over that of white noise, and at least 1.

    What cancelling a strong device leaves is not white. It lies in that device's beam, and would pass for a device.
    """
    rows = whitened.flatten(1, 3)
    beams = pattern.reshape(rows.shape[0], -1, rows.shape[2]) * precision[:, 0, 0, :1].sqrt()
    heard = ((beams.conj() @ (rows.mT @ rows.conj()) / rows.shape[1]) * beams).real
    return (heard.reshape(pattern.shape).sum(-1) / (power(beams).reshape(pattern.shape).sum(-1) + 1e-12)).clamp(min=1.0)


def incoherence(amplitudes: Tensor, least: float = LEAST_COHERENCE) -> Tensor:
    """The share [B, S, 1] of a tap that counts as noise. It is 0 if its amplitudes [B, S, M] turn along l as one tone.

    Layers that fit y too closely move some of a strong device to other taps, with random phases and no residual.
    """
    tone = power(torch.fft.fft(amplitudes, n=4 * amplitudes.shape[2])).amax(2, keepdim=True)
    return (1 - tone / (least * amplitudes.abs().sum(2, keepdim=True).square() + 1e-30)).relu()


def _by_tap(x: Tensor) -> Tensor:
    """From [B, N, M, S, Na] to [B, S, M, N*Na]."""
    return x.transpose(1, 3).flatten(3)
