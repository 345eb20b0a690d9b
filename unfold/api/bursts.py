"""`unfold.simulate` and `unfold.detect`."""

from pathlib import Path
from typing import Any, overload

import numpy as np
from torch import Tensor

from unfold.detecting.decoding import DEFAULT_MODELS, decode
from unfold.detecting.diagnostics import Diagnostics
from unfold.errors import InputError, require_count, warn
from unfold.io.captures.codebook import as_alphabet, relabelling, simplest
from unfold.io.captures.corrections import Correction
from unfold.io.captures.shapes import as_array, conform, name_by_shape
from unfold.io.checkpoint import load_receiver, transmitter_of
from unfold.io.limits import require_memory_for_bursts
from unfold.io.own_link import simulator_for
from unfold.link.bursts import Bursts, SampledBursts, stack
from unfold.link.scenario import Scenario
from unfold.link.tasks import PLAIN_SEED
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver


@overload
def simulate(scenario: Scenario | None = None, bursts: int = 1, seed: int = PLAIN_SEED) -> Bursts: ...
@overload
def simulate(
    scenario: Scenario | None = None, bursts: int = 1, seed: int = PLAIN_SEED, *, samples: bool
) -> Bursts | SampledBursts: ...
def simulate(
    scenario: Scenario | None = None, bursts: int = 1, seed: int = PLAIN_SEED, *, samples: bool = False
) -> Bursts | SampledBursts:
    """Simulate random bursts of the test split. They are those of the command `unfold simulate`.

    Args:
        scenario: The link. The default is the paper's scenario.
        bursts: B, the number of bursts.
        seed: The random seed of the codebook and the bursts. Seed 0 gives the tasks' test bursts: never train on them.
        samples: Return raw samples `[B, time, Na]` instead of `y`. They demodulate to the same `y`, including the
            noise.

    Returns:
        `Bursts`, with the fields `y`, `codes` and `truth`. With `samples=True`, the result is `SampledBursts`.
    """
    require_count("bursts", bursts)
    require_count("seed", seed, 0)
    scenario = scenario or Scenario()
    require_memory_for_bursts(scenario, bursts, samples, taps=scenario.devices * scenario.delay_bins)
    simulator = simulator_for(scenario, seed)
    return stack([simulator.sampled(index) for index in range(bursts)]) if samples else simulator.bursts(range(bursts))


def detect(
    y: Tensor | np.ndarray,
    codes: Tensor | np.ndarray | None = None,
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
        codes: The spreading codes `[U, Q, N, M]`. The default is those that the model has learned, if it has.
        model: A shipped model, a checkpoint, a run's folder or a loaded model. The default is `soft-ic` for raw
            samples, and `soft-ic@paths` for `y`.
        batch_size: The number of bursts to decode at a time. By default, it is chosen automatically.
        progress: Show a progress bar.
        alphabet: The transmitted levels, in the order of their indices. They may be real or complex, at any scale. The
            default is that of the model's link.
        check: Look for an overload, and for signal that the result does not explain. If there is any, try a few
            corrections, and warn with the likely cause.

    Returns:
        The decisions and the channel estimates for all B bursts.

    Raises:
        InputError: The arrays do not fit the model, or contain NaN or infinity.
    """
    receiver = None if model is None else load_receiver(model)[0]
    if codes is None and (receiver is None or (codes := transmitter_of(receiver).codes) is None):
        raise InputError("codes are needed, unless the model is a run that learned its own")
    scenario, array = Scenario() if receiver is None else receiver.scenario, as_array(y)
    name = name_by_shape(array.shape, scenario)
    levels = scenario.alphabet if alphabet is None else as_alphabet(alphabet)
    signal, codes = conform(name, array, as_array(codes), scenario)
    order = relabelling(levels, scenario.alphabet)
    if receiver is None or order is None or (scenario.pilots and order.order[0]):
        own = simplest(levels, scenario.pilots)
        receiver, order = load_receiver(receiver or DEFAULT_MODELS[name], alphabet=own)[0], relabelling(levels, own)
    detection = decode(receiver, name, signal, codes, batch_size, progress)
    receiver.scenario.warn_if_ambiguous()
    if check and (message := Diagnostics(receiver, name, signal, codes, detection, Correction()).warning()):
        warn(f"{name}: {message}")
    return order.of_result(detection) if order else detection
