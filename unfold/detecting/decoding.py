"""Run a receiver over a capture, giving it the form of signal that it reads."""

from collections.abc import Callable
from contextlib import closing

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.compile.threads import in_order
from unfold.errors import require_count
from unfold.io.arrays import require_size
from unfold.io.captures.shapes import as_read
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver

MAX_RESULT_VALUES = 2**30  # 8 GiB of channel estimates
CHUNK_VALUES = 120_000  # of signal at a time: enough to hide the cost of calls, and still close to the cache
MAX_WORKERS = 8  # each holds a batch


def default_model(name: str) -> str:
    """The best shipped model for `y` or for `samples`."""
    return "whole" if name == "samples" else "refined"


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
    receiver: Receiver, name: str, signal: Tensor, codes: Tensor, batch_size: int | None = None, progress: bool = False
) -> Detection:
    """Decode checked bursts, `batch_size` at a time. A compiled receiver takes a batch on each of torch's threads."""
    if batch_size is None:
        values = signal[0].numel() if receiver.reads == "samples" else codes[0].numel() * signal.shape[-1]
        batch_size = max(CHUNK_VALUES // values, 1)
    require_count("batch_size", batch_size)
    decode_batch, outputs, count = decoder(receiver, name, codes), dict[str, Tensor](), len(signal)
    starts = range(0, count, batch_size)
    workers = min(len(starts), MAX_WORKERS) if receiver.scripted else 1
    detections = in_order(decode_batch, (signal[start : start + batch_size] for start in starts), workers)
    hidden = None if progress else True  # with None, only a terminal gets the bar
    with tqdm(total=count, unit="burst", delay=2, leave=False, disable=hidden) as bar, closing(detections):
        for start, detection in zip(starts, detections, strict=True):
            parts = detection.tensors()
            if not outputs:
                shape, cure = (count, *parts["channel"].shape[1:]), "decode at most {most:,} bursts at a time"
                require_size("the channel estimate", shape, MAX_RESULT_VALUES, cure)
                outputs = {key: torch.empty(count, *part.shape[1:], dtype=part.dtype) for key, part in parts.items()}
            for key, part in parts.items():
                outputs[key][start : start + batch_size] = part
            bar.update(len(parts["active"]))
    return Detection.from_tensors(outputs)
