"""`unfold.listen` and `unfold.listen_messages`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfold.errors import InputError
from unfold.io.captures.shapes import as_array
from unfold.io.recordings.recording import open_blocks, open_recording
from unfold.io.recordings.source import RawFormat, Recording
from unfold.link.message.format import MessageFormat
from unfold.link.scenario import Scenario
from unfold.listening.driver import DEFAULT_MODEL, listening_for_packets
from unfold.listening.messages.driver import listening_for_messages
from unfold.listening.messages.report import Message
from unfold.listening.packets.listener import Packet
from unfold.receivers.interface import Receiver


def listen(
    recording: str | Path | Tensor | np.ndarray | Iterable[Tensor | np.ndarray],
    codes: str | Path | Tensor | np.ndarray,
    *,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    model: str | Path | Receiver = DEFAULT_MODEL,
    slots: int | None = None,
    swap_iq: bool = False,
    min_confidence: float = 0.5,
    compile: bool = False,
    datatype: str | None = None,
    channels: int | None = None,
    workers: int = 1,
    accelerator: str | None = None,
    allow_import: bool = False,
    **scenario: Any,
) -> Iterator[Packet]:
    """Find the packets in a recording, at any start times.

    Args:
        recording: A recording's file, an array of samples `[time, Na]`, or an iterable of such arrays.
        codes: The spreading codes `[U, Q, N, M]`, or a codes file. A file may also give the alphabet and the scenario.
        rate_hz: The sample rate in Hz. By default, a file gives its rate, and an array has M times the subcarrier
            spacing.
        offset_hz: The baseband frequency of subcarrier 0, in Hz. The default is the value in the recording, or 0.
        model: Any model on `beams`, such as `oamp@beams`: a shipped one, a checkpoint or a run's folder. A loaded model
            brings its link.
        slots: The largest number of packets that the receiver holds at one time.
        swap_iq: Swap I and Q, for a radio that mirrors the spectrum.
        min_confidence: Omit packets whose probability of being correct is below this.
        compile: Compile the receiver's kernels, if it has any. The shipped models listen no faster for it.
        datatype: The sample format of a headerless file, such as `cu8` or `cs16`.
        channels: The number of interleaved channels in a headerless file.
        workers: The number of processes. The packets do not depend on it.
        accelerator: `cpu`, `gpu`, `auto`, or a torch device such as `cuda:1`. By default, the model is not moved.
        allow_import: Import the classes that a checkpoint names. This runs their code.
        **scenario: Keys of `Scenario` in which your link differs.

    Returns:
        An iterator that yields each `Packet` as soon as it is decoded, in time order.

    Raises:
        InputError: The recording does not fit the link, or contains NaN or infinity.
    """
    listening = listening_for_packets(
        _source(recording, RawFormat(datatype, channels, rate_hz)),
        codes,
        scenario,
        model=model,
        slots=slots,
        rate_hz=rate_hz,
        offset_hz=offset_hz,
        swap_iq=swap_iq,
        min_confidence=min_confidence,
        compile=compile,
        workers=workers,
        accelerator=accelerator,
        allow_import=allow_import,
    )
    return listening.rows()


def listen_messages(
    recording: str | Path | Tensor | np.ndarray | Iterable[Tensor | np.ndarray],
    *,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    swap_iq: bool = False,
    datatype: str | None = None,
    channels: int | None = None,
    workers: int = 1,
    doppler_rate_hz_per_s: Sequence[float] | None = None,
    **keys: Any,
) -> Iterator[Message]:
    """Find the messages in a recording that pass their CRC.

    Args:
        recording: A recording's file, an array of samples `[time, Na]`, or an iterable of such arrays.
        rate_hz: The sample rate in Hz. By default, a file gives its rate, and an array has 16 times `spacing_hz`.
        offset_hz: The baseband frequency of subcarrier 0, in Hz. The default is the value in the recording, or 0.
        swap_iq: Swap I and Q, for a radio that mirrors the spectrum.
        datatype: The sample format of a headerless file, such as `cu8` or `cs16`.
        channels: The number of interleaved channels in a headerless file.
        workers: The number of processes. The messages do not depend on it.
        doppler_rate_hz_per_s: The lowest and the highest Doppler rate to search, in Hz/s. By default, they follow from
            `carrier_hz` and `altitude_km`.
        **keys: Keys of the message format, as in `send_message`, and keys of `Scenario`, such as `array_z`. The keys
            `frames` and `spacing_hz` belong to the format. By default, a SigMF file that we wrote gives its own.

    Returns:
        An iterator that yields each `Message` as soon as it is decoded, in time order.

    Raises:
        InputError: The recording does not fit the link, or contains NaN or infinity.
    """
    of_link = vars(Scenario()).keys() - {field.name for field in fields(MessageFormat)}
    return listening_for_messages(
        _source(recording, RawFormat(datatype, channels, rate_hz)),
        {key: value for key, value in keys.items() if key not in of_link},
        {key: value for key, value in keys.items() if key in of_link},
        rate_hz=rate_hz,
        offset_hz=offset_hz,
        swap_iq=swap_iq,
        workers=workers,
        doppler_rate_hz_per_s=doppler_rate_hz_per_s,
    ).rows()


def _source(recording: Any, raw: RawFormat) -> Recording:
    if isinstance(recording, str | Path):
        return open_recording(Path(recording), raw)
    if raw.datatype or raw.channels:
        raise InputError("datatype and channels describe a headerless file. Omit them for an array")
    return open_blocks(map(as_array, [recording] if isinstance(recording, Tensor | np.ndarray) else recording))
