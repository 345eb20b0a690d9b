"""The readout of the operators `paths` and `samples`."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.observation import symbol_index
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import phasor, power
from unfold.receivers.packets.beliefs import beliefs_of, by_device, complex_levels, packet_losses
from unfold.receivers.packets.decoder import PacketDecoder, Packets, with_symbols
from unfold.receivers.packets.head import AmplitudeHead
from unfold.receivers.packets.report import describe, paths_of
from unfold.receivers.readouts.interface import Reading, Readout
from unfold.sensing.interface import Burst
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import tuning
from unfold.sensing.paths.em import PathEm
from unfold.sensing.paths.operator import in_first_bin
from unfold.sensing.paths.sensing import path_operator, tables_of
from unfold.sensing.paths.tracking import worth_keeping
from unfold.sensing.paths.tracks import only

PATHS_PER_DEVICE = 4  # the most that an NTN-TDL profile has
LEAST_TAPS = 96  # of the reported channel. A fractional delay reaches every tap, and the strongest are listed


class PathReadout(Readout):
    """The readout of `paths` and `samples`. It takes any alphabet, and reports each device's paths.

    Each slot is measured on the residual plus its own signal, so the shrinkage of a prior does not bias it. Slots that
    hold noise, or residue of a stronger path, are dropped. A device's paths are then combined, and demapped.

    Args:
        scenario: The link.
        slots: The largest number of devices in a burst.
        head_widths: The widths of a complex ResNet that corrects the amplitudes of each packet. Untrained, it changes
            nothing. With `[]` the head has no ResNet, and with None there is no head.
    """

    def __init__(self, scenario: Scenario, slots: int | None = None, head_widths: Sequence[int] | None = None) -> None:
        super().__init__(scenario)
        slots = slots or 320
        self.em, self.decoder = PathEm(scenario), PacketDecoder(slots, PATHS_PER_DEVICE)
        self.head = None if head_widths is None else AmplitudeHead(tuple(head_widths))
        self.taps, self.symbol_s, self.symbol_samples = (
            max(slots, LEAST_TAPS),
            scenario.symbol_s,
            scenario.symbol_samples,
        )

    def forward(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Call `read`. Override this method, and call `read` from it, because TorchScript has no `super()`."""
        return self.read(burst, operator, w, levels)

    def read(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Read a batch of bursts. The arguments are those of `Readout.forward`."""
        paths, tables, levels = path_operator(operator), tables_of(burst), complex_levels(levels)
        grid, devices, w = paths.grid, tables.codes.shape[0], in_first_bin(w)
        tracks = self.em.refit(paths, burst.y - paths.forward(w), w, False, tables)
        whole = torch.ones_like(tables.gain[0])
        tracks = only(tracks, worth_keeping(tracks, None, whole, tuning.KEEP_MARGIN_NATS, tables, grid))
        # Noise has as many chances in y as in the samples, since the search on y also tries every frequency.
        onsets, margin = self.symbol_samples // grid.length, tuning.ONE_PERIOD_NATS if grid.span == grid.bins else 0.0
        packets = self.decoder(tracks, levels, tables, grid, onsets, margin)
        if self.head is not None:
            packets = corrected(packets, self.head(packets, tables.codes[packets.device]), levels)
        found = paths_of(tracks, packets, burst.gain, burst.response, tables, grid, w.shape[1], self.symbol_samples)
        report, delays = describe(found, packets, grid, self.symbol_s, self.decoder.devices, self.decoder.paths)
        confidence = by_device(packets.device, packets.confidence_logits, devices, 0.0)
        beliefs = beliefs_of(packets, found, devices, grid, self.taps)
        return Reading(beliefs, confidence, report, delays if grid.length == self.symbol_samples else None)

    def losses(
        self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth
    ) -> dict[str, Tensor]:
        """Return `belief_losses`, the cross-entropy of the `confidence`, and the `channel_loss` as `w`."""
        reading = self(burst, operator, w, levels)
        losses = packet_losses(reading.beliefs, reading.confidence_logits, levels, truth)
        return losses if levels.requires_grad else losses | {"w": self.channel_loss(burst, operator, w, levels, truth)}

    def channel_loss(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth) -> Tensor:
        """Return the mean log NMSE of W itself. The reported channel is measured anew, and hardly depends on W."""
        with torch.no_grad():
            target = ideal_w(burst, operator, w, complex_levels(levels), truth)
        energy = power(target).flatten(1).sum(1)
        ratios = power(w - target).flatten(1).sum(1)[energy > 0] / energy[energy > 0]
        return (ratios + 1e-9).log().sum() / max(len(ratios), 1)


def ideal_w(burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth) -> Tensor:
    """W on these slots if the symbols were known: each is its symbols times one response, by joint least squares."""
    slots, bins = operator.taps.shape[1], w.shape[2]
    symbols = (
        pad(truth.symbols, [0, 0, 0, 1], value=-1).flatten(1).gather(1, symbol_index(operator.taps, bins).flatten(1))
    )
    sent = (levels[symbols] * (symbols >= 0)).unflatten(1, (slots, bins)).mT
    # A slot may be a multiple of the spacing off in Doppler, which turns the phase along l.
    matched = (w + operator.adjoint(burst.y - operator.forward(w)))[:, 0] * sent.conj()[..., None]
    turns = power(torch.fft.fft(matched, dim=1)).sum(3).argmax(1, keepdim=True)
    sent = sent * phasor(turns * torch.arange(bins, device=w.device)[:, None] / bins)
    alone = pad(torch.diag_embed(sent)[:, None], [0, 0, 0, 0, 0, 0, 0, w.shape[1] - 1])
    columns = operator.forward(alone).flatten(1, 3)
    gram = columns.mH @ columns + 1e-3 * torch.eye(slots, device=w.device)
    return alone @ torch.linalg.solve(gram, columns.mH @ burst.y.flatten(1, 3))[:, None, None]


def corrected(packets: Packets, by_head: tuple[Tensor, Tensor], levels: Tensor) -> Packets:
    """Add what the head changes to the demapper's logits, which also weigh the other gains and Doppler shifts."""
    mean = power(packets.amplitudes).mean(2, keepdim=True) + 1e-12
    amplitudes, variance = by_head[0] * mean.sqrt(), by_head[1] * mean
    floor = tuning.HEAD_VARIANCE_FLOOR
    before = power(packets.amplitudes[..., None] - levels) / (
        packets.variance.clamp(max=1e6 * mean.detach())[..., None] + floor
    )
    after = power(amplitudes[..., None] - levels) / (variance[..., None] + floor)
    return with_symbols(packets, (packets.symbol_logits + before - after).log_softmax(-1))
