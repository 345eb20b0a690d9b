"""The receiver of messages, as `listen` uses it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import ClassVar

from unfold.dsp.tuner import Tuner
from unfold.link.band import Band
from unfold.link.budget import spot_of
from unfold.link.message import libraries
from unfold.link.message.format import RATE_HZ, MessageFormat, require_waveform
from unfold.receivers.listening import UNEXPLAINED, StreamListener, Stretch
from unfold.receivers.message import tuning
from unfold.receivers.message.report import Message, recent_dopplers
from unfold.receivers.message.sliding import MessageStages, SlidingReceiver
from unfold.receivers.message.tally import CLEAR_FAILURES, DECODED, FAILED
from unfold.receivers.message.view import SLOT, Layout


class MessageListener(StreamListener):
    """Of the band's scenario it reads only the array, the carrier, the orbit's height and the largest Doppler."""

    noun = "message"
    formats: ClassVar[Mapping[str, str]] = {
        "time_s": "z.8f",
        "message": "s",
        "doppler_hz": "z.1f",
        "doppler_rate_hz_per_s": "z.1f",
        "cos_z": "z.4f",
        "cos_y": "z.4f",
        "cn0_dbhz": "z.1f",
    }

    def __init__(self, format: MessageFormat, band: Band) -> None:
        require_waveform(band.scenario)
        libraries.require()
        self.format, self.band, self.airtime_s = format, band, format.airtime_s
        horizon_hz = spot_of(band.scenario).horizon_doppler_hz
        self.doppler_hz = min(max(band.scenario.search_doppler_hz, horizon_hz), RATE_HZ / 2)

        # A stretch ends with a step, and sees the whole of every message that overlaps one of its own.
        layout, slot_s = Layout.of(format), SLOT / RATE_HZ
        self.lead_s, self.tail_s = layout.message * slot_s, (layout.slots - layout.hop + 1) * slot_s
        self.stretch_s = (tuning.STRETCH_HOPS * layout.hop - layout.silent) * slot_s - self.lead_s

    messages = StreamListener.rows

    def decoder(self, tuner: Tuner, stretch: Stretch) -> SlidingReceiver:
        return SlidingReceiver(MessageStages.of(self.format, self.band.scenario, self.doppler_hz), tuner, stretch)

    def repeats(self, one: Message, other: Message) -> bool:
        """Two devices may send the same bytes at once, but hardly at the same Doppler."""
        apart_s = other.time_s - one.time_s
        if one.message != other.message or abs(apart_s) > tuning.REPEAT_AIRTIMES * self.airtime_s:
            return False
        moved_hz = other.doppler_hz - one.doppler_hz - one.doppler_rate_hz_per_s * apart_s
        return abs(apart_s) < tuning.ECHO_S or abs(moved_hz) < tuning.SAME_DOPPLER_HZ

    def quality(self, row: Message) -> float:
        return row.cn0_dbhz

    def label(self, row: Message) -> str:
        return row.message

    def recent_dopplers(self, rows: Sequence[Message], time_s: float) -> list[float]:
        return recent_dopplers(rows, time_s)

    def doubt(self, counts: Counter[str]) -> str:
        keys = f"Check that the devices use this format ({self.format.flags(every=True)})"
        if counts[CLEAR_FAILURES] > counts[DECODED]:
            return f"{counts[CLEAR_FAILURES]} strong messages were found, but failed their CRC. {keys}"
        if counts[UNEXPLAINED] > counts[DECODED]:
            return (
                f"{counts[UNEXPLAINED]} parts of the recording hold clear signal, but no message that passes its CRC. "
                f"{keys}. Also check --swap_iq, --offset_hz (now {self.band.offset_hz:g}) and the sample rate"
            )
        return ""

    def totals(self, written: int, counts: Counter[str]) -> str:
        return f"{written + counts[FAILED]} messages found, {written} decoded and {counts[FAILED]} failed"
