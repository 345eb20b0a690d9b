"""The public functions, which `import unfold` offers."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
from torch import Tensor

from unfold.errors import InputError, require_count, warn
from unfold.inference.decoding import decode, default_model
from unfold.inference.diagnostics import Diagnostics, is_plainly_good
from unfold.inference.listening import listening_for_packets
from unfold.inference.messages import listening_for_messages
from unfold.io.captures.capture import scenario_notes
from unfold.io.captures.codebook import as_alphabet, as_codebook, relabelling, simplest
from unfold.io.captures.shapes import conform, name_by_shape
from unfold.io.checkpoint import load_receiver
from unfold.io.own_link import simulator_for
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import RawFormat, Recording, open_blocks, open_recording
from unfold.link.band import Band
from unfold.link.bursts import Bursts, SampledBursts, stack
from unfold.link.message.format import MessageFormat
from unfold.link.message.transmitter import message_samples
from unfold.link.scenario import Scenario
from unfold.link.sender import packet_samples
from unfold.receivers.common.detection import Detection
from unfold.receivers.common.interface import Receiver
from unfold.receivers.message.report import Message
from unfold.receivers.whole.stream.listener import Packet


def load_model(
    model: str | Path = "refined",
    slots: int | None = None,
    *,
    allow_import: bool = False,
    compile: bool = False,
    **scenario: Any,
) -> Receiver:
    """A shipped model or a checkpoint, as an `nn.Module`: `(y, codes) -> Detection`, or `(samples, codes)` for `whole`.

    Keyword arguments describe a link that differs from the model's, such as `array_z=2`. The counts of devices and
    frames need no mention: they are read from the codes. `slots` raises the capacity for crowded bursts: the devices
    of `refined` and `whole`, or the taps of `unrolled`. A checkpoint that names a class needs `allow_import`.
    With `compile` it decodes faster on a CPU, with the same decisions.
    """
    receiver = load_receiver(model, slots, allow_import=allow_import, **scenario)[0]
    if compile:
        receiver.compile_kernels()
    return receiver


@overload
def simulate(scenario: Scenario | None = None, bursts: int = 1, seed: int = 0) -> Bursts: ...
@overload
def simulate(
    scenario: Scenario | None = None, bursts: int = 1, seed: int = 0, *, samples: bool
) -> Bursts | SampledBursts: ...
def simulate(
    scenario: Scenario | None = None, bursts: int = 1, seed: int = 0, *, samples: bool = False
) -> Bursts | SampledBursts:
    """Random bursts of the test split, as `y`, `codes` and `truth`. Unset, the scenario is the paper's.

    With `samples`, raw samples [B, time, Na] take the place of `y`. They demodulate to the same `y`, noise included.
    """
    require_count("bursts", bursts)
    require_count("seed", seed, 0)
    simulator = simulator_for(scenario or Scenario(), seed)
    return stack([simulator.sampled(index) for index in range(bursts)]) if samples else simulator.bursts(range(bursts))


def detect(
    y: Tensor | np.ndarray,
    codes: Tensor | np.ndarray,
    model: str | Path | Receiver | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    *,
    alphabet: Any = None,
    check: bool = True,
) -> Detection:
    """Decode bursts with codes [U, Q, N, M], `batch_size` at a time.

    They are y [B, Q, N, M, Na] or raw samples [B, time, Na], with or without B. Unset, the model is `refined` for y and
    `whole` for samples. `alphabet` gives the levels that were sent, real or complex and at any scale, in the order of
    their indices; unset, they are the model's. With `check`, clear signal that the result does not explain raises an
    InputWarning that names the likely cause.

    Raises:
        InputError: The arrays do not fit the model, or are not finite.
    """
    array, code_array = _array(y), _array(codes)
    levels = None if alphabet is None else as_alphabet(alphabet)
    if model is None:
        model = default_model(name_by_shape(array.shape, code_array.shape, Scenario()))
    link: dict[str, Any] = {} if levels is None else {"alphabet": simplest(levels)}
    receiver = load_model(model, **link) if isinstance(model, str | Path) else model
    order = relabelling(levels or receiver.scenario.alphabet, receiver.scenario.alphabet)
    if order is None:
        raise InputError("alphabet: this model was loaded with other levels; give them to `load_model` too")
    name = name_by_shape(array.shape, code_array.shape, receiver.scenario)
    signal, codes = conform(name, array, code_array, receiver.scenario)
    detection = decode(receiver, name, signal, codes, batch_size, progress)
    check = check and not (name == "y" and is_plainly_good(detection))
    if check and (message := Diagnostics(receiver, name, signal, codes).warning(detection)):
        warn(f"{name}: {message}")
    return order.of_result(detection)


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
    """The samples [time] of one device's packet, with a peak of 0.9. With `out`, also write them.

    `codes` is an array [U, Q, N, M] or a codes file, which may bring its alphabet and scenario; keyword arguments
    describe a link that differs. `payload` is in hex. Subcarrier m lies at `m * spacing + offset_hz`. `out` is
    SigMF, WAV or headerless, by its suffix. Unset, `datatype` is what a suffix such as .cs8 says, or cf32.

    Raises:
        InputError: The device, the payload or the band does not fit.
    """
    book, _, link, _ = as_codebook(_path_or_array(codes), scenario)
    band = Band.of(link, rate_hz, offset_hz)
    samples = packet_samples(band, book, device, payload)
    _write_sent(out, samples, band, datatype)
    return samples


def listen(
    recording: str | Path | Tensor | np.ndarray | Iterable[Tensor | np.ndarray],
    codes: str | Path | Tensor | np.ndarray,
    *,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    model: str | Path | Receiver = "whole",
    slots: int | None = None,
    swap_iq: bool = False,
    min_confidence: float = 0.5,
    compile: bool = False,
    datatype: str | None = None,
    channels: int | None = None,
    workers: int = 1,
    accelerator: str | None = None,
    **scenario: Any,
) -> Iterator[Packet]:
    """The packets in a recording, in time order, each as soon as it is sure, with `unfold listen`'s columns.

    `recording` is a SigMF, WAV or headerless file, samples [time, Na], or any iterable of such blocks; samples are at
    the link's own rate unless `rate_hz` is given. `datatype` and `channels` describe a headerless file. `codes` and
    keyword arguments are as for `send`, and `compile` as for `load_model`. A `model` that is already loaded brings its
    link, and stays on its device unless `accelerator` names another. `workers` processes give the same rows as one.

    Raises:
        InputError: The recording does not fit the link, or is not finite.
    """
    listening = listening_for_packets(
        _source(recording, RawFormat(datatype, channels, rate_hz)),
        _path_or_array(codes),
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
    )
    return listening.rows()


def send_message(
    data: bytes,
    out: str | Path | None = None,
    *,
    rate_hz: float | None = None,
    offset_hz: float = 0.0,
    datatype: str | None = None,
    **format: Any,
) -> Tensor:
    """The samples [time] of one message. With `out`, also write them, as `send` does.

    Keyword arguments are the format's keys: `max_bytes`, `frames`, `code_rate` and `network`.

    Raises:
        InputError: The message is empty or too long, or the format or the band cannot be used.
    """
    band = Band.of(Scenario(), rate_hz, offset_hz)
    samples = message_samples(MessageFormat.of(**format), band, data)
    _write_sent(out, samples, band, datatype)
    return samples


def listen_messages(
    recording: str | Path | Tensor | np.ndarray | Iterable[Tensor | np.ndarray],
    *,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    swap_iq: bool = False,
    datatype: str | None = None,
    channels: int | None = None,
    workers: int = 1,
    **keys: Any,
) -> Iterator[Message]:
    """The messages in a recording that pass their CRC, in time order. A row's `data` has the bytes.

    The arguments are as for `listen`. Other keywords are the format's keys, or else the scenario's, such as `array_z`.

    Raises:
        InputError: The recording does not fit the link, or is not finite.
    """
    of_link = vars(Scenario()).keys() - {field.name for field in fields(MessageFormat)}
    format = MessageFormat.of(**{key: value for key, value in keys.items() if key not in of_link})
    return listening_for_messages(
        _source(recording, RawFormat(datatype, channels, rate_hz)),
        format,
        {key: value for key, value in keys.items() if key in of_link},
        rate_hz=rate_hz,
        offset_hz=offset_hz,
        swap_iq=swap_iq,
        workers=workers,
    ).rows()


def _write_sent(out: str | Path | None, samples: Tensor, band: Band, datatype: str | None) -> None:
    if out is not None:
        notes = scenario_notes(replace(band.scenario, array_z=1, array_y=1)) | {"offset_hz": band.offset_hz}
        write_recording(Path(out), [samples.numpy()], band.rate_hz, datatype, notes)


def _source(recording: Any, raw: RawFormat) -> Recording:
    if isinstance(recording, str | Path):
        return open_recording(Path(recording), raw)
    if raw.datatype or raw.channels:
        raise InputError("datatype and channels describe a headerless file; an array gives its own")
    return open_blocks(map(_array, [recording] if isinstance(recording, Tensor | np.ndarray) else recording))


def _path_or_array(codes: str | Path | Tensor | np.ndarray) -> Path | np.ndarray:
    return Path(codes) if isinstance(codes, str | Path) else _array(codes)


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
