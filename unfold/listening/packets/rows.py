"""From the tracks that leave a view to the rows of `listen`."""

from collections import Counter
from typing import NamedTuple, cast

from torch import Tensor

from unfold.dsp.beams import nearest_direction, restored
from unfold.dsp.tuner import Tuner
from unfold.link.array import visible
from unfold.link.payload import to_hex
from unfold.link.scenario import Scenario
from unfold.listening.packets import tuning
from unfold.listening.packets.erasures import refilled
from unfold.numerics import power
from unfold.receivers.packets.beliefs import complex_levels
from unfold.receivers.packets.decoder import Packets, confidence
from unfold.receivers.packets.report import paths_of
from unfold.receivers.readouts.paths import PathReadout
from unfold.receivers.unfolded import UnfoldedReceiver
from unfold.sensing.interface import Burst
from unfold.sensing.paths.measuring import for_readout
from unfold.sensing.paths.operator import PathOperator, grid_for
from unfold.sensing.paths.sensing import PathSensing, basis_of
from unfold.sensing.paths.tracks import Tracks, pick
from unfold.sensing.paths.tuning import PACKET_SYMBOLS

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
    level_error: float


class Context(NamedTuple):
    """Of a view."""

    first: int  # its first sample
    scale: Tensor  # [Na], by which its samples were divided
    noise: Tensor  # [1]
    responses: list[Tensor | None]  # the front end's, for each burst's length that it changed


def is_one_packet(one: Packet, other: Packet, scenario: Scenario) -> bool:
    return one.device == other.device and abs(one.time_s - other.time_s) < PACKET_SYMBOLS * scenario.symbol_s


class RowReader:
    def __init__(self, receiver: UnfoldedReceiver, tuner: Tuner) -> None:
        self.readout, sensing = cast(PathReadout, receiver.readout), cast(PathSensing, receiver.sensing)
        self.levels, self.tuner = complex_levels(receiver.levels), tuner
        self.scenario, self.doppler_hz, self.em = tuner.band.scenario, sensing.doppler_hz, sensing.em
        self.wide_grid = grid_for(self.scenario, "samples", self.doppler_hz + tuning.CRYSTAL_HZ)

    def read(
        self, burst: Burst, paths: PathOperator, residual: Tensor, held: Tensor, context: Context
    ) -> tuple[list[Heard], Tensor]:
        """The packets of these tracks, and the tracks' responses [S, Na]. Only packets in doubt get a second look.

        That look fills any gaps, and goes as far off in frequency as a radio's crystal may be. A packet is tracked at
        any multiple of the spacing, but only the right one gives its payload.
        """
        symbols, slots = paths.chips.shape[2], held.shape[1]
        tracks, packets = self.readout.heard(burst, paths, residual, held, self.levels, symbols)
        heard, beams = self._heard(paths, tracks, packets, context), tracks.beam[:, :slots]
        in_basis = (paths.tracks.beam.conj() * (beams @ basis_of(burst).conj())).sum(2, keepdim=True)
        responses = beams / in_basis.abs().clamp(min=0.5)
        if any(one.packet.confidence < tuning.CERTAIN_CONFIDENCE for one in heard):
            samples = paths.residual(residual, -held)
            tracks, packets = self._widely(paths, samples, held, responses)
            if any(one.counts[MISREAD] for one in heard):
                paths, held = self._retuned(paths, samples, packets)
                tracks, packets = self._widely(paths, samples, held, responses)
            again = self._heard(paths, tracks, packets, context)
            heard = [self._better(one, again) for one in heard]
        return heard, responses[0]

    def _widely(self, paths: PathOperator, samples: Tensor, held: Tensor, responses: Tensor) -> tuple[Tracks, Packets]:
        tracks = for_readout(*refilled(paths, samples, held), responses, self.wide_grid)
        return tracks, self.readout.packets(tracks, self.levels, paths.tables, paths.grid, paths.chips.shape[2])

    def _retuned(self, paths: PathOperator, samples: Tensor, packets: Packets) -> tuple[PathOperator, Tensor]:
        """Refit the tracks at the frequencies of their packets. A wrong multiple has biased their delays."""
        frequencies, listed = paths.tracks.frequencies.clone(), packets.slots >= 0
        frequencies[0, packets.slots[listed], 0] = packets.frequencies[listed]
        paths = paths.on_tracks(paths.tracks._replace(frequencies=frequencies))
        held = paths.measure(samples, 0 * paths.tracks.amplitudes[:, :, 0]).amplitudes
        for _ in range(tuning.RETUNING_STEPS):
            paths = paths.on_tracks(self.em(paths, paths.residual(samples, held), held, False, 0).tracks)
            held = paths.tracks.amplitudes[:, :, 0]
        return paths, held

    def _better(self, first: Heard, again: list[Heard]) -> Heard:
        """The second look counts only where it removes the doubt, or lessens one that noise cannot have caused."""
        is_strong = first.packet.ebn0_db > tuning.STRONG_EBN0_DB
        for second in sorted(again, key=lambda one: -one.packet.confidence):
            fits = is_strong and second.level_error < tuning.MISREAD_LEVEL_ERROR
            bar = first.packet.confidence if fits else tuning.CERTAIN_CONFIDENCE
            removes = second.packet.confidence > bar and first.packet.confidence < tuning.CERTAIN_CONFIDENCE
            if removes and is_one_packet(first.packet, second.packet, self.scenario):
                return second._replace(track=first.track)
        return first

    def _heard(self, operator: PathOperator, tracks: Tracks, packets: Packets, context: Context) -> list[Heard]:
        scenario, burst, heard = self.scenario, operator.chips.shape[2] * operator.grid.length, []
        paths = paths_of(tracks, packets, context.scale[None], None, operator.tables, operator.link, 1)
        energy = power(packets.gains * paths.listed).sum(2) * operator.grid.bins * self.tuner.noise_gain / context.noise
        confidences = confidence(packets)[0].tolist()
        for slot in paths.listed[0, :, 0].nonzero().flatten().tolist():
            start, track = int(paths.start[0, slot, 0]), pick(tracks, packets.slots[:, slot, :1])
            cosines = paths.cosines[0, slot]
            response = context.responses[min(max(start + burst // 2, 0) // burst, len(context.responses) - 1)]
            if response is not None:
                beam = restored(track.beam, (response * context.scale / context.scale[:, None])[None], operator.grid)
                cosines = visible(nearest_direction(beam, operator.grid))[0, 0]
            packet = Packet(
                (context.first + start + float(paths.fraction[0, slot, 0])) * scenario.sample_s,
                int(packets.device[0, slot]),
                to_hex(packets.symbol_logits[0, slot].argmax(-1).tolist(), len(scenario.alphabet)),
                float(paths.doppler_cycles[0, slot, 0]) / scenario.symbol_s,
                float(cosines[0]),
                float(cosines[1]),
                10 * float((energy[0, slot] / scenario.packet_bits).log10()),
                confidences[slot],
            )
            level_error = float(packets.level_error[0, slot])
            heard.append(Heard(packet, track, self._counts(packet, level_error), level_error))
        return heard

    def _counts(self, packet: Packet, level_error: float) -> Counter[str]:
        if packet.confidence <= tuning.SURE_CONFIDENCE:
            return Counter({MISREAD: int(level_error > tuning.MISREAD_LEVEL_ERROR)})
        far = abs(packet.doppler_hz) > self.doppler_hz
        return Counter({SURE: 1, MISTUNED: int(far), DOPPLERS: round(packet.doppler_hz)})
