"""Run a receiver over a capture, giving it the form of signal that it reads."""

import threading
from collections.abc import Callable
from contextlib import closing

import torch
from torch import Tensor

from unfold.compile.threads import in_order, twin_of
from unfold.errors import require_count
from unfold.io.arrays import require_size
from unfold.io.captures.shapes import as_read
from unfold.io.progress import progress
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver

MAX_RESULT_BYTES = 2**33  # in one array
CHUNK_VALUES = 120_000  # of signal at a time: enough to hide the cost of calls, and still close to the cache
GROUP_VALUES = 800_000  # larger bursts still gain in groups of up to this size,
GROUP_BURSTS = 4  # and of this count. More would pad each to the fullest, and gain nothing
GPU_BYTES_PER_VALUE = 2**16  # of y: the default models take under 5,000, and the paper's full network 40,000
MAX_WORKERS = 8  # each holds a batch
DEFAULT_MODELS = {"samples": "soft-ic", "y": "soft-ic@paths"}  # MP-GAMP diverges with few frames, or in a crowd
INDICES = ("taps", "devices", "path_taps")  # in which an unused slot is -1


def decoder(receiver: Receiver, name: str, codes: Tensor) -> Callable[[Tensor], Detection]:
    """From a batch of `y` or `samples`, as `name` says, to its detection."""
    device = receiver.levels.device
    with torch.no_grad():
        decode_read = receiver.with_codes(codes.to(device))

    def decode_batch(signal: Tensor) -> Detection:
        with torch.inference_mode():
            return decode_read(as_read(name, signal.to(device), receiver.reads, receiver.scenario))

    return decode_batch


def decode(
    receiver: Receiver,
    name: str,
    signal: Tensor,
    codes: Tensor,
    batch_size: int | None = None,
    show_progress: bool = False,
    max_bytes: int = MAX_RESULT_BYTES,
) -> Detection:
    """Decode checked bursts, `batch_size` at a time, with a batch on each of torch's threads.

    The first batch shows how large the result will be. It is refused then, if an array would exceed `max_bytes`.
    """
    count, outputs = len(signal), dict[str, Tensor]()
    workers = min(torch.get_num_threads(), MAX_WORKERS) if receiver.levels.is_cpu else 1
    if batch_size is None:
        batch_size = max(min(fitting_bursts(receiver, signal, codes), -(-count // workers)), 1)
    require_count("batch_size", batch_size)
    starts, own = range(0, count, batch_size), threading.local()
    is_shared = receiver.scripted is not None or min(workers, len(starts)) == 1

    def decode_batch(batch: Tensor) -> Detection:
        if not hasattr(own, "decode"):
            own.decode = decoder(receiver if is_shared else twin_of(receiver), name, codes)
        return own.decode(batch)

    detections = in_order(decode_batch, signal.split(batch_size), min(workers, len(starts)))
    with progress(count, "bursts", disable=not show_progress) as done, closing(detections):
        for start, detection in zip(starts, detections, strict=True):
            for key, part in detection.tensors().items():
                outputs[key] = _with_room(key, outputs.get(key), part, count, MAX_RESULT_BYTES if start else max_bytes)
                _corner(outputs[key][start:], part.shape).copy_(part)
            done.update(len(detection.active))
    return Detection.from_tensors(outputs)


def fitting_bursts(receiver: Receiver, signal: Tensor, codes: Tensor) -> int:
    """A CPU is fastest while a batch fits its cache. A GPU waits for calls, so its batch is as large as is safe."""
    values = codes[0].numel() * signal.shape[-1]  # of y
    if receiver.levels.is_cuda:
        return torch.cuda.get_device_properties(receiver.levels.device).total_memory // (GPU_BYTES_PER_VALUE * values)
    values = signal[0].numel() if receiver.reads == "samples" else values
    return max(CHUNK_VALUES // values, min(GROUP_VALUES // values, GROUP_BURSTS), 1)


def _with_room(key: str, whole: Tensor | None, part: Tensor, count: int, max_bytes: int) -> Tensor:
    """The result's array for all bursts. It widens if a batch has more slots than those before it."""
    shape = (count, *map(max, part.shape[1:], (part if whole is None else whole).shape[1:]))
    if whole is not None and whole.shape == shape:
        return whole
    cure = "decode at most {most:,} bursts at a time" + ", or write .npz" * (max_bytes < MAX_RESULT_BYTES)
    require_size(f"the result's `{key}`", shape, max_bytes // part.element_size(), cure)
    wider = torch.full(shape, -1 if key in INDICES else 0, dtype=part.dtype)
    if whole is not None:
        _corner(wider, whole.shape).copy_(whole)
    return wider


def _corner(array: Tensor, shape: torch.Size) -> Tensor:
    return array[tuple(map(slice, shape))]
