"""What receivers cost on one link, in parameters and in operations."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfold.evaluation.comparison.operations import OperationCounter, counting_operations
from unfold.evaluation.sweep import SweepRun
from unfold.evaluation.under_test import blaming


class Cost(NamedTuple):
    """Of one receiver, for one burst."""

    parameters: int
    flops: float
    uncounted: str  # the torch operations that `flops` leaves out


def count_parameters(model: Any, used: Iterable[Tensor] = ()) -> int:
    """Real numbers, so a complex weight counts twice. A weight that layers share counts once.

    A function shows no weights, and a class may hide some. Then those count that it has `used`.
    """
    held = model.parameters() if isinstance(model, nn.Module) else ()
    return max(sum(weight.numel() * (1 + weight.is_complex()) for weight in weights) for weights in (held, used))


@torch.no_grad()
def count_costs(run: SweepRun, bursts: int) -> dict[str, Cost]:
    """The mean over the first bursts of a sweep of one point. This also warms the receivers up for the timing."""
    ((value, receivers),) = run.points.items()
    counters = {key: OperationCounter() for key in receivers}
    for index in range(bursts):
        drawn: dict[Any, Any] = {}
        for key, tested in receivers.items():
            with blaming(key, run.failures):
                signal, codes, _ = run.draw(value, index, key, drawn)
                with counting_operations(counters[key]):
                    tested.receiver(signal, codes)
    return {
        key: Cost(
            count_parameters(receivers[key].receiver, one.weights), one.flops / bursts, ", ".join(sorted(one.unknown))
        )
        for key, one in counters.items()
    }
