"""`unfold.send` and `unfold.send_message`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfold.io.captures.capture import scenario_notes
from unfold.io.captures.codebook import as_codebook
from unfold.io.captures.written import recording_output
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
    seed: int | None = None,
    overwrite: bool = False,
    **scenario: Any,
) -> Tensor:
    """Generate the baseband samples of one device's packet.

    Args:
        codes: The spreading codes `[U, Q, N, M]`, or a codes file. A file may also give the link and a scrambler.
        device: The index of the device in the codes, from 0.
        payload: One number in hex, with a digit in base A for each symbol after the pilots.
        out: Also write the samples to this file. Its suffix selects SigMF, WAV or a headerless file.
        rate_hz: The sample rate in Hz. The default is M times the subcarrier spacing.
        offset_hz: The baseband frequency of subcarrier 0, in Hz. Subcarrier m is at `m * spacing_hz + offset_hz`.
        datatype: The sample format of the file. The default follows from a suffix such as `.cs8`, or else is `cf32`.
        seed: Fixes the dither, if the link has `dither_hz`. By default, each call draws its own.
        overwrite: Replace `out` even if it is not a SigMF recording that `send` wrote.
        **scenario: Keys of `Scenario` in which your link differs.

    Returns:
        Complex samples `[time]`, with a peak magnitude of 0.9.

    Raises:
        InputError: The device or the payload is not valid, or the band does not fit the sample rate.
    """
    book = as_codebook(codes, scenario)
    band = Band.of(book.scenario, rate_hz, offset_hz)
    samples = packet_samples(band, book.codes, device, payload, book.scrambler, seed)
    if out is not None:
        _write(Path(out), samples, band, datatype, {}, overwrite=overwrite)
    return samples


def send_message(
    data: bytes,
    out: str | Path | None = None,
    *,
    rate_hz: float | None = None,
    offset_hz: float = 0.0,
    datatype: str | None = None,
    overwrite: bool = False,
    **format: Any,
) -> Tensor:
    """Generate the baseband samples of one message, with its channel code and CRC.

    Args:
        data: The bytes of the message.
        out: Also write the samples to this file, as in `send`.
        rate_hz: The sample rate in Hz. The default is 16 times `spacing_hz`, so 480 kHz.
        offset_hz: The baseband frequency of subcarrier 0, in Hz.
        datatype: The sample format of the file, as in `send`.
        overwrite: Replace `out` even if it is not a SigMF recording that `send` wrote.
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
    if out is not None:
        _write(Path(out), samples, band, datatype, format_notes(message_format), overwrite=overwrite)
    return samples


def _write(
    out: Path, samples: Tensor, band: Band, datatype: str | None, notes: dict[str, Any], overwrite: bool
) -> None:
    link = scenario_notes(replace(band.scenario, array_z=1, array_y=1))
    notes = notes | link | {"offset_hz": band.offset_hz, "written_by": "send"}
    with recording_output("send", out, overwrite=overwrite):
        write_recording(out, [samples.numpy()], band.rate_hz, datatype, notes)
