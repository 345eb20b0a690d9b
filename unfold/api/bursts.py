"""`unfold.simulate` and `unfold.detect`."""

from pathlib import Path
from typing import Any, overload

import numpy as np
from torch import Tensor

from unfold.api.arrays import as_array
from unfold.api.models import load_model
from unfold.detecting.decoding import decode, default_model
from unfold.detecting.diagnostics import Diagnostics, is_plainly_good
from unfold.errors import InputError, require_count, warn
from unfold.io.captures.codebook import as_alphabet, relabelling, simplest
from unfold.io.captures.shapes import conform, name_by_shape
from unfold.io.own_link import simulator_for
from unfold.link.bursts import Bursts, SampledBursts, stack
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver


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
    array, code_array = as_array(y), as_array(codes)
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
