"""`unfold.send` and `unfold.send_message`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfold.api.arrays import path_or_array
from unfold.io.captures.capture import scenario_notes
from unfold.io.captures.codebook import as_codebook
from unfold.io.recordings.recorder import write_recording
from unfold.link.band import Band
from unfold.link.message.format import MessageFormat
from unfold.link.message.transmitter import message_samples
from unfold.link.sender import packet_samples
from unfold.listening.messages.driver import format_notes


def send(
    codes: str | Path | Tensor | np.ndarray,
    device: int,
    payload: str,
    out: str | Path | None = None,
    *,
    rate_hz: float | None = None,
    offset_hz: float = 0.0,
    datatype: str | None = None,
    **scenario: Any,
) -> Tensor:
    """Generate the baseband samples of one device's packet.

    Args:
        codes: The spreading codes `[U, Q, N, M]`, or a codes file. A file may also give the alphabet and the scenario.
        device: The index of the device in the codes, from 0.
        payload: The packet's symbols, as one number in hex.
        out: Also write the samples to this file. Its suffix selects SigMF, WAV or a headerless file.
        rate_hz: The sample rate in Hz. The default is M times the subcarrier spacing.
        offset_hz: The baseband frequency of subcarrier 0, in Hz. Subcarrier m is at `m * spacing_hz + offset_hz`.
        datatype: The sample format of the file. The default follows from a suffix such as `.cs8`, or else is `cf32`.
        **scenario: Keys of `Scenario` in which your link differs.

    Returns:
        Complex samples `[time]`, with a peak magnitude of 0.9.

    Raises:
        InputError: The device or the payload is not valid, or the band does not fit the sample rate.
    """
    book = as_codebook(path_or_array(codes), scenario)
    band = Band.of(book.scenario, rate_hz, offset_hz)
    samples = packet_samples(band, book.codes, device, payload, book.scrambler)
    write_sent(out, samples, band, datatype)
    return samples


def send_message(
    data: bytes,
    out: str | Path | None = None,
    *,
    rate_hz: float | None = None,
    offset_hz: float = 0.0,
    datatype: str | None = None,
    **format: Any,
) -> Tensor:
    """Generate the baseband samples of one message, with its channel code and CRC.

    Args:
        data: The bytes of the message.
        out: Also write the samples to this file, as in `send`.
        rate_hz: The sample rate in Hz. The default is 16 times `spacing_hz`, so 480 kHz.
        offset_hz: The baseband frequency of subcarrier 0, in Hz.
        datatype: The sample format of the file, as in `send`.
        **format: Keys of the message format, which are `max_bytes`, `frames`, `code_rate`, `network` and
            `spacing_hz`. A SigMF file stores them.

    Returns:
        Complex samples `[time]`.

    Raises:
        InputError: The message is empty or too long, the format is not valid, or the band does not fit the sample rate.
    """
    message_format = MessageFormat.of(**format)
    band = Band.of(message_format.link(), rate_hz, offset_hz)
    samples = message_samples(message_format, band, data)
    write_sent(out, samples, band, datatype, **format_notes(message_format))
    return samples


def write_sent(out: str | Path | None, samples: Tensor, band: Band, datatype: str | None, **notes: Any) -> None:
    if out is not None:
        notes |= scenario_notes(replace(band.scenario, array_z=1, array_y=1)) | {"offset_hz": band.offset_hz}
        write_recording(Path(out), [samples.numpy()], band.rate_hz, datatype, notes)
