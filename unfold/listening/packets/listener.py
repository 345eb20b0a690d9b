"""A receiver as `listen` uses it: the tuner, the front end and the sliding search, on one stretch of a recording."""

from collections import Counter
from collections.abc import Sequence
from types import MappingProxyType

import torch
from torch import Tensor

from unfold.dsp.lag_scan import lag_table
from unfold.dsp.tuner import Tuner
from unfold.errors import InputError, require_range
from unfold.link.band import Band
from unfold.listening.interface import UNEXPLAINED, StreamListener, Stretch
from unfold.listening.packets import tuning
from unfold.listening.packets.rows import DOPPLERS, MISREAD, MISTUNED, OVERLOADED, SURE, is_one_packet
from unfold.listening.packets.rows import Packet as Packet
from unfold.listening.packets.view import PacketView, sure_dopplers
from unfold.receivers.interface import Receiver
from unfold.receivers.readouts.paths import PathReadout
from unfold.receivers.unfolded import UnfoldedReceiver
from unfold.sensing.paths.sensing import PathSensing


class Listener(StreamListener):
    """Finds the packets of a codebook. Those less likely than `min_confidence` to be right are not sure."""

    noun = "packet"
    formats = MappingProxyType(
        dict(zip(Packet._fields, ("z.8f", "d", "s", "z.1f", "z.4f", "z.4f", "z.1f", ".4f"), strict=True))
    )

    def __init__(self, receiver: Receiver, codes: Tensor, band: Band, min_confidence: float = 0.5) -> None:
        require_range("min_confidence", min_confidence, 0, 1)
        if not isinstance(receiver, UnfoldedReceiver):
            raise InputError(
                f"{type(receiver).__name__} cannot listen: that needs an `UnfoldedReceiver` on `beams`, such as soft-ic"
            )
        sensing = receiver.sensing
        if not (isinstance(sensing, PathSensing) and sensing.in_beams):
            raise InputError(
                f"listening needs the operator `beams`, but the model is on `{receiver.operator}`: give NAME@beams"
            )
        if not isinstance(receiver.readout, PathReadout):
            raise InputError(f"listening needs a `PathReadout`, but the model has {type(receiver.readout).__name__}")
        self.receiver, self.band, self.min_confidence = receiver, band, min_confidence
        with torch.no_grad():
            self.tables = sensing.tables(codes.to(receiver.levels.device))
        self.table = lag_table(self.tables.codes, max(effort.lags for effort in tuning.EFFORTS))
        self.doppler_hz = min(sensing.doppler_hz, band.width_hz / 2)
        self.airtime_s = self.lead_s = self.place_s = self.tables.codes.shape[1] * band.scenario.symbol_s
        self.stretch_s = (tuning.STRETCH_HOPS * tuning.HOP_BURSTS - tuning.SPARE_BURSTS) * self.airtime_s - self.lead_s
        self.tail_s = (tuning.HOP_BURSTS + tuning.AHEAD_BURSTS + 1) * self.airtime_s

    packets = StreamListener.rows

    def decoder(self, tuner: Tuner, stretch: Stretch) -> PacketView:
        return PacketView(self.receiver, self.tables, self.table, tuner, stretch)

    def repeats(self, one: Packet, other: Packet) -> bool:
        """A device sends one packet at a time. A part of a packet may give a wrong payload, but has its Doppler."""
        alike = one.payload == other.payload or abs(one.doppler_hz - other.doppler_hz) < tuning.SAME_DOPPLER_HZ
        return (one.device == other.device and alike) or is_one_packet(one, other, self.band.scenario)

    def quality(self, row: Packet) -> tuple[float, float]:
        return round(row.confidence, 2), row.ebn0_db

    def label(self, row: Packet) -> str:
        return f"{row.device}: {row.payload}"

    def is_sure(self, row: Packet) -> bool:
        return row.confidence >= self.min_confidence

    def recent_dopplers(self, rows: Sequence[Packet], time_s: float) -> list[float]:
        return sure_dopplers(list(rows), time_s)

    def cause(self, counts: Counter[str]) -> str:
        if not counts[OVERLOADED] or counts[MISREAD] > counts[SURE]:
            return ""
        return (
            f"the receiver is overloaded: in {counts[OVERLOADED]} parts of the recording, too many packets overlap for "
            "it to find them all. Lower the load, or send messages, which tolerate far more"
        )

    def doubt(self, counts: Counter[str]) -> str:
        centred_hz = (self.band.scenario.spacing_hz - self.band.width_hz) / 2
        offset = f"--offset_hz (now {self.band.offset_hz:g}; {centred_hz:g} if the radio was tuned to mid-band)"
        if counts[MISREAD] > counts[SURE]:
            return (
                f"{counts[MISREAD]} strong packets match a known code, but their symbols do not fit the alphabet. "
                f"Check {offset}, and the alphabet"
            )
        if counts[UNEXPLAINED] > counts[SURE]:
            return (
                f"{counts[UNEXPLAINED]} parts of the recording hold clear signal that no code explains. Too many "
                "packets at once can overload the receiver. If there are few, and no other system uses the band, "
                f"check the codes, --swap_iq, {offset}, and the sample rate"
            )
        return ""

    def advice(self, counts: Counter[str]) -> str:
        if counts[MISTUNED] <= tuning.MISTUNED_SHARE * counts[SURE]:
            return ""
        mean_hz = round(counts[DOPPLERS] / counts[SURE], -3)
        return (
            f"{counts[MISTUNED]} of {counts[SURE]} packets have a Doppler shift above "
            f"{self.doppler_hz:g} Hz, where weak packets are lost. "
            "The radio's crystal or its tuning may have a frequency error. "
            f"Give --offset_hz={self.band.offset_hz + mean_hz:.0f} to centre the packets"
        )
