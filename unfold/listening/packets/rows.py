"""From the tracks that leave a view to the rows of `listen`."""

from collections import Counter
from typing import NamedTuple

from torch import Tensor

from unfold.dsp.beams import nearest_direction, restored
from unfold.dsp.grid import grid_of
from unfold.dsp.tuner import Tuner
from unfold.link.array import visible
from unfold.link.payload import to_hex
from unfold.link.scenario import Scenario
from unfold.listening.packets import tuning
from unfold.listening.packets.erasures import refilled
from unfold.numerics import power
from unfold.receivers.packets.decoder import Packets, confidence
from unfold.receivers.packets.report import paths_of
from unfold.receivers.whole.receiver import WholeReceiver
from unfold.sensing.paths.fit import TrackFit
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, only, pick
from unfold.sensing.paths.tuning import PACKET_SYMBOLS
from unfold.sensing.paths.weak_paths import with_weak_paths

# What is counted. The last is a sum, of the sure packets' Dopplers in hertz.
SURE, MISREAD, MISTUNED, OVERLOADED, DOPPLERS = "sure", "misread", "mistuned", "overloaded", "dopplers"


class Packet(NamedTuple):
    """A decoded packet, as `listen` yields it. The fields are the columns of `unfold listen`.

    Attributes:
        time_s: The arrival of the first sample of the first prefix, in seconds from the recording's start.
        device: The index of the device in the codes, from 0.
        payload: The symbols as one number in hex, after `0x`.
        doppler_hz: The Doppler shift in Hz, including the errors of both oscillators.
        cos_z: The direction cosine along the array's z axis.
        cos_y: The direction cosine along the array's y axis.
        ebn0_db: Eb/N0 as received, in dB.
        confidence: The estimated probability that the whole payload is right.
    """

    time_s: float
    device: int
    payload: str
    doppler_hz: float
    cos_z: float
    cos_y: float
    ebn0_db: float
    confidence: float


class Heard(NamedTuple):
    packet: Packet
    track: Tracks  # its strongest path
    counts: Counter[str]


class Context(NamedTuple):
    """Of a view."""

    first: int  # its first sample
    scale: Tensor  # [Na], by which its samples were divided
    noise: Tensor  # [1]
    responses: list[Tensor | None]  # the front end's, for each burst's length that it changed


def is_one_packet(one: Packet, other: Packet, scenario: Scenario) -> bool:
    return one.device == other.device and abs(one.time_s - other.time_s) < PACKET_SYMBOLS * scenario.symbol_s


class RowReader:
    """The last layers of `whole` are not run: each view has refitted these tracks already."""

    def __init__(self, receiver: WholeReceiver, tables: CodeTables, tuner: Tuner) -> None:
        self.receiver, self.tables, self.tuner = receiver, tables, tuner
        self.grid, self.scenario, self.symbols = receiver.grid, tuner.band.scenario, tables.codes.shape[1]
        self.wide_grid = grid_of(self.scenario, receiver.doppler_hz + tuning.CRYSTAL_HZ)

    def read(self, fit: TrackFit, context: Context) -> list[Heard]:
        """Only packets in doubt pay for the search for weak paths, and then for a second look."""
        tracks, packets = fit.tracks, self._packets(fit.tracks)
        devices = packets.device[(packets.device >= 0) & (confidence(packets) < tuning.CERTAIN_CONFIDENCE)]
        doubted = (tracks.device[..., None] == devices).any(-1)
        if doubted.any():
            tracks = with_weak_paths(fit, doubted, self.tables, self.grid, self.receiver.device_slots)
            if (tracks.device >= 0).sum() > (fit.tracks.device >= 0).sum():
                packets = self._packets(tracks)
        heard = self._heard(tracks, packets, context)
        if any(one.packet.confidence < tuning.CERTAIN_CONFIDENCE for one in heard):
            again = self._second_look(fit, doubted, context)
            heard = [self._better(one, again) for one in heard]
        return heard

    def _second_look(self, fit: TrackFit, doubted: Tensor, context: Context) -> list[Heard]:
        """With any gaps filled, and as far off in frequency as a radio's crystal may be.

        A packet is tracked at any multiple of the spacing, but only the right one gives its payload.
        """
        tracks = only(refilled(fit, self.tables, self.wide_grid), doubted)
        return self._heard(tracks, self._packets(tracks), context)

    def _better(self, first: Heard, again: list[Heard]) -> Heard:
        """The second look counts only where it removes the doubt."""
        for second in again:
            removes = second.packet.confidence > tuning.CERTAIN_CONFIDENCE > first.packet.confidence
            if removes and is_one_packet(first.packet, second.packet, self.scenario):
                return second._replace(track=first.track)
        return first

    def _packets(self, tracks: Tracks) -> Packets:
        return self.receiver.read(tracks, self.tables, self.symbols)

    def _heard(self, tracks: Tracks, packets: Packets, context: Context) -> list[Heard]:
        scenario, burst, heard = self.scenario, self.symbols * self.grid.length, []
        paths = paths_of(tracks, packets, context.scale[None], None, self.tables, self.grid, 1)
        energy = power(packets.gains * paths.listed).sum(2) * burst * self.tuner.noise_gain / context.noise
        for slot in paths.listed[0, :, 0].nonzero().flatten().tolist():
            start, track = int(paths.start[0, slot, 0]), pick(tracks, packets.slots[:, slot, :1])
            cosines = paths.cosines[0, slot]
            response = context.responses[min(max(start + burst // 2, 0) // burst, len(context.responses) - 1)]
            if response is not None:
                beam = restored(track.beam, (response * context.scale / context.scale[:, None])[None], self.grid)
                cosines = visible(nearest_direction(beam, self.grid))[0, 0]
            packet = Packet(
                (context.first + start + float(paths.fraction[0, slot, 0])) * scenario.sample_s,
                int(packets.device[0, slot]),
                to_hex(packets.symbol_logits[0, slot].argmax(-1).tolist(), len(scenario.alphabet)),
                float(paths.doppler_cycles[0, slot, 0]) / scenario.symbol_s,
                float(cosines[0]),
                float(cosines[1]),
                10 * float((energy[0, slot] / scenario.packet_bits).log10()),
                float(confidence(packets)[0, slot]),
            )
            heard.append(Heard(packet, track, self._counts(packet, float(packets.level_error[0, slot]))))
        return heard

    def _counts(self, packet: Packet, level_error: float) -> Counter[str]:
        if packet.confidence <= tuning.SURE_CONFIDENCE:
            return Counter({MISREAD: int(level_error > tuning.MISREAD_LEVEL_ERROR)})
        far = abs(packet.doppler_hz) > self.receiver.doppler_hz
        return Counter({SURE: 1, MISTUNED: int(far), DOPPLERS: round(packet.doppler_hz)})
