"""The public functions, which `import unfold` offers."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfold.core.detection import Detection
from unfold.core.interface import Receiver
from unfold.errors import require_count
from unfold.io.arrays import require_size
from unfold.io.checkpoint import load_receiver
from unfold.io.shapes import conform
from unfold.link.bursts import Bursts, Simulator
from unfold.link.scenario import Scenario

MAX_RESULT_VALUES = 2**30  # 8 GiB of channel estimates
CHUNK_VALUES = 120_000  # of y at a time: enough to hide the cost of calls, and still close to the cache


def load_model(
    model: str | Path = "refined", slots: int | None = None, *, allow_import: bool = False, **scenario: Any
) -> Receiver:
    """A shipped model (`refined`, `unrolled`) or a checkpoint, as an `nn.Module`: `(y, codes) -> Detection`.

    Keyword arguments describe a link that differs from the model's, such as `array_z=2`. The counts of devices and
    frames need no mention: they are read from the codes. `slots` raises the capacity for crowded bursts: the devices
    of `refined`, or the taps of `unrolled`. A checkpoint that names a user's class needs `allow_import`.
    """
    return load_receiver(model, slots, allow_import=allow_import, **scenario)[0]


def simulate(scenario: Scenario | None = None, bursts: int = 1, seed: int = 0) -> Bursts:
    """Random bursts of the test split, as `y`, `codes` and `truth`. Unset, the scenario is the paper's."""
    require_count("bursts", bursts)
    require_count("seed", seed, 0)
    return Simulator(scenario or Scenario(), seed).bursts(range(bursts))


def detect(
    y: Tensor | np.ndarray,
    codes: Tensor | np.ndarray,
    model: str | Path | Receiver = "refined",
    batch_size: int | None = None,
    progress: bool = False,
) -> Detection:
    """Decode y [B, Q, N, M, Na] or [Q, N, M, Na] with codes [U, Q, N, M], `batch_size` bursts at a time.

    Raises:
        InputError: The arrays do not fit the model, or are not finite.
    """
    receiver = load_model(model) if isinstance(model, str | Path) else model
    y, codes = conform("y", _array(y), _array(codes), receiver.scenario)
    if batch_size is None:
        batch_size = max(CHUNK_VALUES // y[0].numel(), 1)
    require_count("batch_size", batch_size)
    device, outputs = receiver.levels.device, dict[str, Tensor]()
    with torch.no_grad(), tqdm(total=len(y), unit="burst", delay=2, leave=False, disable=not progress) as bar:
        decode = receiver.with_codes(codes.to(device))
        for start in range(0, len(y), batch_size):
            with torch.inference_mode():
                parts = decode(y[start : start + batch_size].to(device)).tensors()
            if not outputs:
                require_size("the channel estimate", (len(y), *parts["channel"].shape[1:]), MAX_RESULT_VALUES)
                outputs = {name: torch.empty(len(y), *part.shape[1:], dtype=part.dtype) for name, part in parts.items()}
            for name, part in parts.items():
                outputs[name][start : start + batch_size] = part
            bar.update(len(parts["active"]))
    return Detection.from_tensors(outputs)


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
