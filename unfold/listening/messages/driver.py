"""Listening for messages."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unfold.errors import InputError
from unfold.io.captures.variables import settings_of
from unfold.io.recordings.source import NAMESPACE, Recording
from unfold.link.message.format import MessageFormat
from unfold.listening.driver import Listening, array_keys, band_of
from unfold.listening.messages.listener import MessageListener

# All that the receiver may take from a recording's notes. A simulated one also stores its noise and its traffic.
KNOWN_KEYS = ("array_z", "array_y", "carrier_hz", "altitude_km", "max_doppler_hz")
FORMAT_NOTE = "message_format"


def listening_for_messages(
    recording: Recording,
    format_keys: Mapping[str, Any],
    given: Mapping[str, Any],
    *,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    swap_iq: bool = False,
    workers: int = 1,
    doppler_rate_hz_per_s: Sequence[float] | None = None,
) -> Listening:
    """The `format_keys` and the scenario keys `given` outrank the recording's."""
    format = MessageFormat.of(**stored_format(recording) | dict(format_keys))
    stored = settings_of(Path(recording.name), recording.notes)
    keys = {key: stored[key] for key in KNOWN_KEYS if key in stored} | dict(given)
    link = format.link(**keys | array_keys(recording, given))
    if isinstance(rate := rate_hz or recording.rate_hz, int | float) and 0 < rate < format.rate_hz:
        raise InputError(
            f"rate_hz is {rate:g}, too low for a band that is {format.rate_hz:g} Hz wide: give the devices' "
            f"--format.spacing_hz (now {format.spacing_hz:g})"
        )
    listener = MessageListener(format, band_of(recording, link, rate_hz, offset_hz), doppler_rate_hz_per_s)
    listening = Listening(recording, listener, swap_iq=swap_iq, workers=workers)
    listening.notes |= format_notes(format)
    return listening


def format_notes(format: MessageFormat) -> dict[str, Any]:
    """What a SigMF recording stores of its messages. The key `version` is that of the notes too."""
    return {FORMAT_NOTE: asdict(format)}


def stored_format(recording: Recording) -> dict[str, Any]:
    keys = recording.notes.get(FORMAT_NOTE, {})
    try:
        if not isinstance(keys, dict):
            raise InputError(f"must be an object, found {keys!r}")
        MessageFormat.of(**keys)
    except InputError as error:
        raise InputError(f"{recording.name}: {NAMESPACE}:{FORMAT_NOTE}: {error}") from error
    return keys
