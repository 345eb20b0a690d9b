"""The receiver of messages, as `listen` uses it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from unfold.dsp.tuner import Tuner
from unfold.dsp.tuning import DOPPLER_MEMORY_S
from unfold.errors import InputError, require_range
from unfold.link.band import Band
from unfold.link.budget import spot_of
from unfold.link.channels import MAX_DOPPLER_RATE_HZ_PER_S
from unfold.link.message.coding import require_libraries
from unfold.link.message.format import MessageFormat
from unfold.listening.interface import UNEXPLAINED, StreamListener, Stretch
from unfold.listening.messages import tuning
from unfold.listening.messages.report import Message
from unfold.listening.messages.search import StartSearch
from unfold.listening.messages.sliding import Rates, SlidingReceiver
from unfold.listening.messages.tally import CLEAR_FAILURES, DECODED, DRIFTING, FAILED
from unfold.listening.messages.view import SLOT, Layout


class MessageListener(StreamListener):
    """Of the band's scenario it reads only the array, the carrier, the orbit's height and the largest Doppler."""

    noun = "message"
    link_flags = "--format.spacing_hz and the other --format keys"
    formats: ClassVar[Mapping[str, str]] = {
        "time_s": "z.8f",
        "message": "s",
        "doppler_hz": "z.1f",
        "doppler_rate_hz_per_s": "z.1f",
        "cos_z": "z.4f",
        "cos_y": "z.4f",
        "cn0_dbhz": "z.1f",
    }

    def __init__(self, format: MessageFormat, band: Band, rates: Sequence[float] | None = None) -> None:
        """`rates` are the lowest and the highest Doppler rate to search, in Hz/s. Unset, the orbit gives them."""
        format.require_waveform(band.scenario)
        require_libraries()
        self.format, self.band, self.airtime_s = format, band, format.airtime_s
        spot = spot_of(band.scenario)
        self.doppler_hz = min(max(band.scenario.search_doppler_hz, spot.horizon_doppler_hz), format.rate_hz / 2)
        overhead = spot.steepest_rate_hz_per_s
        self.rates = tuning.STEEPEST_RATE * overhead, -tuning.RISING_RATE * overhead
        if rates is not None:
            self.rates = _checked(rates, format)

        # A stretch ends with a step, and sees the whole of every message that overlaps one of its own.
        layout, slot_s = Layout(format), SLOT / format.rate_hz
        self.lead_s, self.tail_s = layout.message * slot_s, (layout.slots - layout.hop + 1) * slot_s
        self.place_s = layout.hop * slot_s
        self.stretch_s = (tuning.STRETCH_HOPS * layout.hop - layout.silent) * slot_s - self.lead_s

    def decoder(self, tuner: Tuner, stretch: Stretch) -> SlidingReceiver:
        return SlidingReceiver(self.format, self.rates, tuner, stretch)

    def repeats(self, one: Message, other: Message) -> bool:
        """Two devices may send the same bytes at once, but hardly at the same Doppler."""
        apart_s = other.time_s - one.time_s
        if one.message != other.message or abs(apart_s) > tuning.REPEAT_AIRTIMES * self.airtime_s:
            return False
        # Dropped samples hide some of the drift. Each copy has seen a part of the message, so their rates differ too.
        spread = other.doppler_rate_hz_per_s - one.doppler_rate_hz_per_s
        moved_hz = other.doppler_hz - one.doppler_hz + spread * self.airtime_s / 2
        allowed_hz = (
            tuning.SAME_DOPPLER_HZ + abs(one.doppler_rate_hz_per_s * apart_s) + abs(spread) * self.airtime_s / 2
        )
        return abs(apart_s) * self.format.rate_hz < tuning.ECHO_SAMPLES or abs(moved_hz) < allowed_hz

    def quality(self, row: Message) -> float:
        return row.cn0_dbhz

    def label(self, row: Message) -> str:
        return row.message

    def recent_dopplers(self, rows: Sequence[Message], time_s: float) -> list[float]:
        return [row.doppler_hz for row in rows if time_s - row.time_s < DOPPLER_MEMORY_S]

    def doubt(self, counts: Counter[str]) -> str:
        keys = f"Check that the devices use this format ({self.format.flags(every=True)})"
        keys += f", and that their drift is within --doppler_rate_hz_per_s (now {_as_flag(*self.rates)})"
        if counts[CLEAR_FAILURES] > counts[DECODED]:
            return f"{counts[CLEAR_FAILURES]} strong messages were found, but failed their CRC. {keys}"
        if counts[UNEXPLAINED] > counts[DECODED]:
            return (
                f"{counts[UNEXPLAINED]} parts of the recording hold clear signal, but no message that passes its CRC. "
                f"{keys}. Also check --swap_iq, --offset_hz (now {self.band.offset_hz:g}) and the sample rate"
            )
        return ""

    def advice(self, counts: Counter[str]) -> str:
        rates = [float(name.removeprefix(DRIFTING)) for name in +counts if name.startswith(DRIFTING)]
        if not rates:
            return ""
        room = max(abs(rate) for rate in rates) * (tuning.STEEPEST_RATE - 1)
        wider = _as_flag(min(self.rates[0], min(rates) - room), max(self.rates[1], max(rates) + room))
        return (
            f"the frequency of a message drifts by {max(rates, key=abs):.0f} Hz/s, which is outside the search of "
            f"{_as_flag(*self.rates)}, so weaker ones like it may be lost. Give --doppler_rate_hz_per_s='{wider}'"
        )

    def totals(self, written: int, counts: Counter[str]) -> str:
        return f"{written + counts[FAILED]} messages found, {written} decoded and {counts[FAILED]} failed"


def _checked(rates: Sequence[float], format: MessageFormat) -> Rates:
    if np.shape(rates) != (2,):
        raise InputError(f"doppler_rate_hz_per_s must be two numbers, [LOW,HIGH], found {rates!r}")
    low, high = np.asarray(rates).tolist()
    require_range("the lowest doppler_rate_hz_per_s", low, -MAX_DOPPLER_RATE_HZ_PER_S, MAX_DOPPLER_RATE_HZ_PER_S)
    require_range("the highest doppler_rate_hz_per_s", high, low, MAX_DOPPLER_RATE_HZ_PER_S)
    if high - low > (widest := tuning.MOST_RATES * StartSearch(format, (0, 0)).rate_resolution):
        raise InputError(f"doppler_rate_hz_per_s spans {high - low:g} Hz/s, but this format's limit is {widest:.0f}")
    return low, high


def _as_flag(low: float, high: float) -> str:
    return f"[{math.floor(low)},{math.ceil(high)}]"
