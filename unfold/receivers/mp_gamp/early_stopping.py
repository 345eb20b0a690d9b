"""Early stopping: Algorithm 1 runs until it converges, and not for a fixed number of layers.

Few of the U*M taps hold a path, but each costs the same. So some iterations run on the active set of taps alone.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from unfold.dsp.slots import fixed_shapes
from unfold.errors import InputError
from unfold.link.scenario import Scenario
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import Posterior
from unfold.receivers.mp_gamp.em import at_unit_symbol_power, tap_energy
from unfold.receivers.mp_gamp.gamp import Gaussian
from unfold.receivers.mp_gamp.layer import Messages, Output, State, mean_of, part_way
from unfold.receivers.mp_gamp.network import MessagePassingNetwork
from unfold.receivers.stages import Stages
from unfold.sensing.interface import Burst
from unfold.sensing.operator import SensingOperator
from unfold.sensing.taps.matrix import TapMatrix

# GAMP is diverging once its variance is this much above its lowest.
DIVERGENCE = 1.15
# A tap is idle while all its entries together hold less than this share of the noise on one entry.
IDLE = 0.1
# Taps come in blocks of this many, so that a compiled denoiser meets few shapes.
BLOCK = 32
NO_EXPORT = (
    "a model with a network.tolerance cannot be exported, because each burst stops after a different number of layers"
)


class EarlyStoppingNetwork(MessagePassingNetwork):
    """The layers with the stopping rule of line 19.

    If a burst diverges, the iteration with the lowest variance is returned.
    """

    def __init__(self, scenario: Scenario, config: NetworkConfig, stages: Stages | None = None) -> None:
        super().__init__(scenario, config, stages)
        self.config = config

    def __prepare_scriptable__(self) -> None:
        raise InputError(NO_EXPORT)

    def run(self, y: Tensor, codes: Tensor, table: Tensor | None, step: Tensor | None = None) -> tuple[Burst, Output]:
        if fixed_shapes():
            raise InputError(NO_EXPORT)
        burst, state = self.start(y, codes, table)
        done: dict[int, Output] = {}
        best: dict[int, Output] = {}
        lowest, previous = [math.inf] * len(y), None
        for index, (output, slots) in enumerate(self.steps(burst, state, step)):
            if slots is None:
                may_stop = index > 1.5 * self.config.warm_up  # the mixture needs time on its own, too
                converged = self.converged(output, *previous) if may_stop and previous else [False] * len(y)
                for row, level in enumerate(output.observed.variance.flatten(1).mean(1).tolist()):
                    if row not in best or level <= lowest[row]:
                        best[row], lowest[row] = output, level
                    elif not level < DIVERGENCE * lowest[row]:
                        done.setdefault(row, best[row])
                    if converged[row]:
                        done.setdefault(row, output)
                if len(done) == len(y):
                    break
            previous = output, slots
        return burst, _rows_of([done.get(row, output) for row in range(len(y))])

    def outputs(self, y: Tensor, codes: Tensor) -> Iterator[tuple[Burst, Output]]:
        burst, state = self.start(y, codes)
        return ((burst, output) for output, _ in self.steps(burst, state, None))

    def steps(self, burst: Burst, state: State, step: Tensor | None) -> Iterator[tuple[Output, Tensor | None]]:
        """Each iteration's output, and its slots unless those are all. The last one is always on all."""
        config, latest, whole, slots, rested = self.config, None, state, None, 0
        for index, layer in enumerate(self.layers):
            if slots is not None and (rested == config.rest or index == config.layers - 1):
                state = rejoined(whole, state, slots)
                latest = None if latest is None else whole.w.mean.index_copy(-2, slots, latest)
                slots = None
            before = state
            state, output = layer(burst.y, state, False, *([] if latest is None else [latest]))
            state = state if step is None else part_way(before, state, step)
            if index < config.warm_up:
                devices = state.operator.taps // burst.y.shape[2]
                state = state._replace(mixture=at_unit_symbol_power(state.mixture, output.posterior, devices))
            yield output, slots
            if config.predict_undamped:
                latest = mean_of(output)
            rested += 1
            if slots is None and config.rest and (slots := active_slots(state, output)) is not None:
                whole, state, rested = state, only(state, slots), 0
                latest = None if latest is None else latest.index_select(-2, slots)

    def converged(self, output: Output, previous: Output, slots: Tensor | None) -> list[bool]:
        """Line 19 for each burst. The `previous` iteration was on these `slots`."""
        change = energy = output.y.real.new_zeros(())
        for part in ("h_real", "h_imag"):
            new, old = (getattr(each.posterior, part).detach() for each in (output, previous))
            change = change + _energy(new - old if slots is None else new.index_add(-2, slots, old, alpha=-1))
            energy = energy + _energy(old)
        return (change < (self.config.tolerance or 0) * energy).tolist()


def active_slots(state: State, output: Output) -> Tensor | None:
    """The slots that no burst of the batch can do without; None if those are more than half."""
    weight = output.observed.variance.mean(1).reciprocal()  # [B, S, Na]
    believed = (output.posterior.w_power.sum((1, 2)) * weight).sum(-1)
    # Damping keeps some of what earlier iterations believed.
    kept = (state.w.variance.sum(1) * weight).sum(-1) * state.w.mean.shape[1]
    held = torch.maximum(believed, kept + tap_energy(state.w.mean) * weight.mean(-1)).amax(0)
    count = (int((~(held < IDLE)).sum()) // BLOCK + 1) * BLOCK
    return held.topk(count).indices.sort().values if 2 * count <= len(held) else None


def only(state: State, slots: Tensor) -> State:
    """The state on these slots alone."""
    old, matrix = state.operator, state.operator.tap_matrix()
    matrix = TapMatrix(matrix.codes[..., slots], matrix.code_power[..., slots], old.phi[:, slots], matrix.dft)
    operator = SensingOperator(old.taps[:, slots], matrix.phi, old.offset[:, slots], matrix, None)  # type: ignore[arg-type]
    w = Gaussian._make(field.index_select(-2, slots) for field in state.w)
    messages = Messages(state.messages.from_symbols.index_select(-2, slots), state.messages.support[..., slots])
    return state._replace(operator=operator, w=w, messages=messages)


def rejoined(whole: State, part: State, slots: Tensor) -> State:
    """`part`, which went on with these slots, and the other slots as `whole` left them."""
    operator = whole.operator.with_phi(whole.operator.phi.index_copy(1, slots, part.operator.phi))
    w = Gaussian._make(old.index_copy(-2, slots, new) for old, new in zip(whole.w, part.w, strict=True))
    messages = Messages(
        whole.messages.from_symbols.index_copy(-2, slots, part.messages.from_symbols),
        whole.messages.support.index_copy(-1, slots, part.messages.support),
    )
    return part._replace(operator=operator, w=w, messages=messages)


def _energy(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x.flatten(1), dim=1).square()


def _rows_of(outputs: list[Output]) -> Output:
    """Burst b of output b."""
    first = outputs[0]
    if all(output is first for output in outputs):
        return first

    def join(fields: Sequence[Tensor], axis: int = 0) -> Tensor:
        return torch.stack([field.select(axis, row) for row, field in enumerate(fields)], axis)

    operators, observed, posteriors, logits, _ = zip(*outputs, strict=True)
    *moments, sums = zip(*posteriors, strict=True)
    return Output(
        first.operator.with_phi(join([operator.phi for operator in operators])),
        Gaussian._make(map(join, zip(*observed, strict=True))),
        Posterior._make([*map(join, moments), join(sums, 2)]),
        join(logits, 1),
        first.y,
    )
