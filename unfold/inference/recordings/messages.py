"""Listening for messages."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfold.inference.recordings.listening import Listening, array_keys, band_of
from unfold.io.captures.variables import settings_of
from unfold.io.recordings.recording import Recording
from unfold.link.message.format import MessageFormat
from unfold.link.scenario import Scenario
from unfold.receivers.message.listener import MessageListener

# All that the receiver may take from a recording's notes. A simulated one also stores its noise and its traffic.
KNOWN_KEYS = ("array_z", "array_y", "carrier_hz", "altitude_km", "max_doppler_hz")


def listening_for_messages(
    recording: Recording,
    format: MessageFormat,
    given: Mapping[str, Any],
    *,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    swap_iq: bool = False,
    workers: int = 1,
) -> Listening:
    """The scenario keys `given` outrank the recording's."""
    stored = settings_of(Path(recording.name), recording.notes)
    keys = {key: stored[key] for key in KNOWN_KEYS if key in stored} | dict(given)
    link = Scenario(**keys | array_keys(recording, given))
    listener = MessageListener(format, band_of(recording, link, rate_hz, offset_hz))
    return Listening(recording, listener, swap_iq=swap_iq, workers=workers, antennas=Scenario(**keys).antennas)
