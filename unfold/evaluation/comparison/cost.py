"""What receivers cost on one link: parameters, operations and time. All are timed in turn, on the same bursts."""

import statistics
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.evaluation.comparison.operations import counting_operations
from unfold.evaluation.loaded import modules_of
from unfold.evaluation.under_test import ReceiverUnderTest, checked, inputs_for, noting_failure
from unfold.link.bursts import Bursts, Simulator


class Cost(NamedTuple):
    """Of one receiver, for one burst. If it failed, `reason` says why."""

    parameters: int = 0
    flops: float = 0.0
    ms_per_burst: float = 0.0
    uncounted: str = ""  # the torch operations that `flops` leaves out
    reason: str = ""


def count_parameters(model: Any, used: Iterable[Tensor] = ()) -> int:
    """Real numbers, so a complex weight counts twice. A weight that layers share counts once.

    A function shows no weights, and a class may hide some. Then those count that it has `used`.
    """
    held = {weight for module in modules_of(model) for weight in module.parameters()}
    return max(sum(weight.numel() * (1 + weight.is_complex()) for weight in weights) for weights in (held, used))


@torch.no_grad()
def measure_costs(
    receivers: Mapping[str, ReceiverUnderTest], source: Simulator, count: int, device: Any, compiled: bool
) -> dict[str, Cost]:
    """The mean over the first `count` bursts. The counting comes first, and warms the receivers up for the timing."""
    sampled = any(tested.receiver.reads == "samples" for tested in receivers.values())
    flops, seconds = ({name: list[float]() for name in receivers} for _ in range(2))
    unknown, reasons = {name: set[str]() for name in receivers}, dict[str, str]()
    used = {name: set[Tensor]() for name in receivers}

    def turns(count: int) -> Iterator[tuple[str, ReceiverUnderTest, list[Tensor], Bursts]]:
        for index in range(count):
            bursts, samples = source.burst(index), source.sampled(index).samples if sampled else None
            for name, tested in receivers.items():
                if name not in reasons:
                    inputs = inputs_for(tested, source, [index], bursts, samples)
                    yield name, tested, [tensor.to(device) for tensor in inputs], bursts

    for tested in receivers.values():
        tested.receiver.to(device)
    for name, tested, inputs, bursts in turns(count):
        with noting_failure(name, reasons):
            with counting_operations() as counter:
                result = tested.receiver(*inputs)
            checked(name, result, bursts)
            flops[name].append(counter.flops)
            unknown[name] |= counter.unknown
            used[name] |= counter.weights
    for _, tested, inputs, _ in turns(1 if compiled else 0):
        tested.receiver.compile_kernels()
        tested.receiver(*inputs)
    for name, tested, inputs, _ in turns(count):
        with noting_failure(name, reasons):
            start = time.perf_counter()
            torch.as_tensor(tested.receiver(*inputs)[0]).cpu()  # this waits for a GPU
            seconds[name].append(time.perf_counter() - start)
    return {
        name: Cost(reason=reasons[name])
        if name in reasons
        else Cost(
            count_parameters(tested.model, used[name]),
            statistics.fmean(flops[name]),
            1e3 * statistics.fmean(seconds[name]),
            ", ".join(sorted(unknown[name])),
        )
        for name, tested in receivers.items()
    }
