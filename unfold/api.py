"""The public functions, which `import unfold` offers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
from torch import Tensor

from unfold.errors import InputError, require_count, warn
from unfold.inference.captures.decoding import decode, default_model
from unfold.inference.captures.diagnostics import Diagnostics, is_plainly_good
from unfold.inference.recordings.listening import listening_for_packets
from unfold.inference.recordings.messages import format_notes, listening_for_messages
from unfold.io.captures.capture import scenario_notes
from unfold.io.captures.codebook import as_alphabet, as_codebook, relabelling, simplest
from unfold.io.captures.shapes import conform, name_by_shape
from unfold.io.checkpoint import load_receiver, locate
from unfold.io.export import export as write_export
from unfold.io.files import require_writable
from unfold.io.own_link import simulator_for
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import RawFormat, Recording, open_blocks, open_recording
from unfold.link.band import Band
from unfold.link.bursts import Bursts, SampledBursts, stack
from unfold.link.message.format import MessageFormat
from unfold.link.message.transmitter import message_samples
from unfold.link.scenario import Scenario
from unfold.link.sender import packet_samples
from unfold.receivers.detection import Detection, PathReport  # noqa: F401
from unfold.receivers.interface import Receiver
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
    """Load a trained receiver.

    Args:
        model: The name of a shipped model, or the path of a checkpoint.
        slots: The capacity for crowded bursts. It counts devices for `refined` and `whole`, and taps or paths for
            the unfolded models. By default, the model keeps its own.
        allow_import: Import the classes that the checkpoint names. This runs their code.
        compile: Compile the receiver. It then decodes faster on a CPU, with the same decisions.
        **scenario: Keys of `Scenario` in which your link differs from the model's, such as `array_z=2`. The numbers of
            devices and frames are not needed, because they are read from the codes.

    Returns:
        An `nn.Module` that maps `(y, codes)` to a `Detection`. If it `reads` samples, it takes those for `y`.
    """
    receiver = load_receiver(model, slots, allow_import=allow_import, **scenario)[0]
    if compile:
        receiver.compile_kernels()
    return receiver


def export(
    model: str | Path, out: str | Path, slots: int | None = None, *, allow_import: bool = False, **scenario: Any
) -> None:
    """Write a trained receiver to a file that needs only PyTorch. This is the command `unfold export`.

    Args:
        model: The name of a shipped model, or the path of a checkpoint.
        out: The file to write: `.pt` for TorchScript, or `.pt2` for `torch.export`.
        slots: The capacity, as for `load_model`.
        allow_import: Import the classes that the checkpoint names. This runs their code.
        **scenario: Keys of `Scenario` in which your link differs from the model's.
    """
    require_writable(Path(out), inputs=[locate(model)])
    write_export(*load_receiver(model, slots, allow_import=allow_import, **scenario), Path(out))


@overload
def simulate(scenario: Scenario | None = None, bursts: int = 1, seed: int = 0) -> Bursts: ...
@overload
def simulate(
    scenario: Scenario | None = None, bursts: int = 1, seed: int = 0, *, samples: bool
) -> Bursts | SampledBursts: ...
def simulate(
    scenario: Scenario | None = None, bursts: int = 1, seed: int = 0, *, samples: bool = False
) -> Bursts | SampledBursts:
    """Simulate random bursts of the test split.

    Args:
        scenario: The link. The default is the paper's scenario.
        bursts: B, the number of bursts.
        seed: The random seed of the codebook and the bursts.
        samples: Return raw samples `[B, time, Na]` instead of `y`. They demodulate to the same `y`, including the
            noise.

    Returns:
        `Bursts`, with the fields `y`, `codes` and `truth`. With `samples=True`, the result is `SampledBursts`.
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
    """Find the active devices in bursts, with their channels and symbols.

    Args:
        y: The delay-Doppler-angle signal `[B, Q, N, M, Na]`, or raw samples `[B, time, Na]`. A single burst needs no B
            axis.
        codes: The spreading codes `[U, Q, N, M]`.
        model: The name of a shipped model, a checkpoint, or a result of `load_model`. The default is `refined` for `y`,
            and `whole` for raw samples.
        batch_size: The number of bursts to decode at a time. By default, it is chosen automatically.
        progress: Show a progress bar.
        alphabet: The transmitted levels, in the order of their indices. They may be real or complex, at any scale. The
            default is the model's alphabet.
        check: Look for strong signal that the result does not explain. If there is any, issue an `InputWarning` that
            names the likely cause.

    Returns:
        The decisions and the channel estimates for all B bursts.

    Raises:
        InputError: The arrays do not fit the model, or contain NaN or infinity.
    """
    array, code_array = _array(y), _array(codes)
    levels = None if alphabet is None else as_alphabet(alphabet)
    if model is None:
        model = default_model(name_by_shape(array.shape, code_array.shape, Scenario()))
    link: dict[str, Any] = {} if levels is None else {"alphabet": simplest(levels)}
    receiver = load_model(model, **link) if isinstance(model, str | Path) else model
    order = relabelling(levels or receiver.scenario.alphabet, receiver.scenario.alphabet)
    if order is None:
        raise InputError("alphabet: this model was loaded with other levels. Give the same alphabet to `load_model`")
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
    """Find the packets in a recording, at any start times.

    Args:
        recording: A SigMF, WAV or headerless file, an array of samples `[time, Na]`, or an iterable of such arrays.
        codes: The spreading codes `[U, Q, N, M]`, or a codes file. A file may also give the alphabet and the scenario.
        rate_hz: The sample rate in Hz. By default, a file gives its rate, and an array has M times the subcarrier
            spacing.
        offset_hz: The baseband frequency of subcarrier 0, in Hz. The default is the value in the recording, or 0.
        model: `whole`, a checkpoint of that kind, or a result of `load_model`, which keeps its own scenario.
        slots: The largest number of packets that the receiver holds at one time.
        swap_iq: Swap I and Q, for a radio that mirrors the spectrum.
        min_confidence: Omit packets whose probability of being correct is below this.
        compile: Compile the receiver, as in `load_model`.
        datatype: The sample format of a headerless file, such as `cu8` or `cs16`.
        channels: The number of interleaved channels in a headerless file.
        workers: The number of processes. The packets do not depend on it.
        accelerator: `cpu`, `gpu`, `auto`, or a torch device such as `cuda:1`. By default, a loaded model is not moved.
        **scenario: Keys of `Scenario` in which your link differs.

    Returns:
        An iterator that yields each `Packet` as soon as it is decoded, in time order.

    Raises:
        InputError: The recording does not fit the link, or contains NaN or infinity.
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
    _write_sent(out, samples, band, datatype, **format_notes(message_format))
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
    doppler_rate_hz_per_s: Sequence[float] | None = None,
    **keys: Any,
) -> Iterator[Message]:
    """Find the messages in a recording that pass their CRC.

    Args:
        recording: A SigMF, WAV or headerless file, an array of samples `[time, Na]`, or an iterable of such arrays.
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


def _write_sent(out: str | Path | None, samples: Tensor, band: Band, datatype: str | None, **notes: Any) -> None:
    if out is not None:
        notes |= scenario_notes(replace(band.scenario, array_z=1, array_y=1)) | {"offset_hz": band.offset_hz}
        write_recording(Path(out), [samples.numpy()], band.rate_hz, datatype, notes)


def _source(recording: Any, raw: RawFormat) -> Recording:
    if isinstance(recording, str | Path):
        return open_recording(Path(recording), raw)
    if raw.datatype or raw.channels:
        raise InputError("datatype and channels describe a headerless file. Omit them for an array")
    return open_blocks(map(_array, [recording] if isinstance(recording, Tensor | np.ndarray) else recording))


def _path_or_array(codes: str | Path | Tensor | np.ndarray) -> Path | np.ndarray:
    return Path(codes) if isinstance(codes, str | Path) else _array(codes)


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
