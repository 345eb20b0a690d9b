"""A receiver around any unfolded algorithm for y = C w + noise. Its user writes one iteration."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfold.dsp.observation import NOISE_FLOOR, weakest_angles
from unfold.dsp.residual_power import trusted_share
from unfold.dsp.slots import fixed_shapes
from unfold.errors import InputError, require_count, require_range
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import damp, power
from unfold.receivers.detection import Beliefs
from unfold.receivers.engine import Decoding, Engine
from unfold.receivers.interface import Trace
from unfold.receivers.losses import nmse
from unfold.receivers.readouts.interface import Reading, Readout
from unfold.receivers.readouts.paths import PathReadout
from unfold.receivers.readouts.taps import TapReadout
from unfold.receivers.stages import Stages, chosen_stages
from unfold.sensing.interface import Burst, Search, empty_tap, no_w
from unfold.sensing.operator import SensingOperator

SETTLED = 4.0  # a layer that moves no slot by more than this many noise variances for each symbol has settled
OF_THE_SEARCH = ("acquisition", "admit_above")  # a subclass may read or replace these, as its own attributes


class Problem(NamedTuple):
    """The linear problem `y = C w + noise` that each layer of an `UnfoldedReceiver` works on.

    Attributes:
        y: The received signal in delay-time, scaled to unit mean power, `[B, N, M, Q, Na]`. On `samples`, the
            periods of the prefix join the frames' axis.
        operator: The matrix C. Its columns have a norm near 1, or 0 in an empty slot.
        noise_variance: The noise variance, estimated from the weakest angles, `[B, 1, 1, 1, 1]`.
        unknowns: The number of unknowns for each delay and angle, `[B, 1, 1, 1, 1]`. It is N times the number of slots
            in use.
    """

    y: Tensor
    operator: SensingOperator
    noise_variance: Tensor
    unknowns: Tensor


class Iterate(NamedTuple):
    """The state that one layer of an `UnfoldedReceiver` passes to the next.

    The decisions use only `w`. A layer may use the other two fields for any purpose.

    Attributes:
        w: The complex estimate of W, `[B, N, M, S, Na]`. It starts at zero.
        variance: A real tensor `[B, M, S, Na]`. It starts at the power that acquisition measured.
        memory: A complex tensor in the shape of y, `[B, N, M, Q, Na]`. It starts at zero.
    """

    w: Tensor
    variance: Tensor
    memory: Tensor


class UnfoldedReceiver(Engine):
    """A complete receiver around your own unfolded algorithm. You write only the layers.

    A search finds paths, and an operator is built on them. Your layers then estimate W. A readout computes the
    activity, the symbols and the channel from the last layer's `w`.

    In the methods, `y` is `[B, Q, N, M, Na]`, or raw samples `[B, time, Na]` for the operator `samples`. `codes` is
    `[U, Q, N, M]`. `table` is a stored result of `code_table`, or None to compute it.

    Args:
        scenario: The link.
        layers: Modules that map `(Problem, Iterate)` to an `Iterate`. To tie weights, give one module several times.
        slots: S, the number of slots. On `taps`, allow three for each active device.
        search_after: After these layers, the residual is searched for weak paths that stronger paths hid.
        layer_loss: The weight of an extra loss, which is the mean log NMSE of all layers except the last.
        operator: `taps`, `paths` or `samples`. The default is `taps`, unless the class sets `reads = "samples"`.
        search: Your own `Search`, in place of the operator's.
        readout: Your own `Readout`, in place of the operator's.
        head_widths: The widths of the complex ResNet head of `PathReadout`. If not set, there is no head.
        stop_early: Skip the remaining layers once a search finds nothing and `w` has settled.
        passes: With `stop_early`, decoding runs the layers up to this many times, until they stop. Training and
            `torch.export` run them once.

    The settings `model.operator`, `model.search` and `model.readout` of a config replace these arguments.
    """

    __constants__ = ["overrides_read", "overrides_run"]  # noqa: RUF012  # so TorchScript compiles only one branch

    def __init__(
        self,
        scenario: Scenario,
        layers: Iterable[nn.Module],
        slots: int = 32,
        search_after: Sequence[int] = (2, 4),
        layer_loss: float = 0.0,
        operator: str | None = None,
        search: Search | None = None,
        readout: Readout | None = None,
        head_widths: Sequence[int] | None = None,
        stop_early: bool = False,
        passes: int = 1,
    ) -> None:
        stages = chosen_stages(Stages(operator, search, readout), self.reads)
        super().__init__(scenario, stages, slots)
        self.layers = nn.ModuleList(layers)
        require_count("the number of layers", len(self.layers), 1, 1000)
        require_count("slots", slots, 1, 4096)
        require_count("passes", passes, 1, 100)
        if passes > 1 and not stop_early:
            raise InputError("passes needs stop_early, which ends them")
        require_range("layer_loss", layer_loss, 0)
        for name, entries in {"search_after": search_after, "head_widths": head_widths or ()}.items():
            if not isinstance(entries, list | tuple):
                raise InputError(f"{name} must be a list, found {entries!r}")
            for entry in entries:
                require_count(f"an entry of {name}", entry)
        if head_widths is not None and (stages.operator == "taps" or stages.readout):
            raise InputError("head_widths is for the readout of the operators `paths` and `samples`")
        self.searches_before = [index in search_after for index in range(len(self.layers))]
        self.layer_loss, self.noise_floor, self.stop_early, self.passes = layer_loss, NOISE_FLOOR, stop_early, passes
        self.sensing, self.array_z = stages.sensing(scenario, slots), scenario.array_z
        self.readout = stages.own_readout(scenario) or (
            TapReadout(scenario, slots) if stages.operator == "taps" else PathReadout(scenario, slots, head_widths)
        )
        self.overrides_read = type(self).read is not UnfoldedReceiver.read
        self.overrides_run = type(self).run is not UnfoldedReceiver.run

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sensing.search, name) if name in OF_THE_SEARCH else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in OF_THE_SEARCH and name in dir(self.sensing.search):
            setattr(self.sensing.search, name, value)
        else:
            super().__setattr__(name, value)

    def code_table(self, codes: Tensor) -> Tensor:
        """Precompute what the search needs of the codes."""
        return self.sensing.code_table(codes)

    def run(self, y: Tensor, codes: Tensor, table: Tensor | None) -> tuple[Beliefs, Tensor]:
        """Run all layers, and return the soft output and the last residual `y - C w`."""
        reading, residual, _ = self.decode(y, codes, table)
        return reading.beliefs, residual

    def result(self, y: Tensor, codes: Tensor, table: Tensor | None) -> Decoding:
        if self.overrides_run:
            beliefs, residual = self.run(y, codes, table)
            return Decoding(Reading(beliefs), residual, torch.ones_like(beliefs.activity_logits[:, 0]))
        return self.decode(y, codes, table)

    def attempt(self, y: Tensor, codes: Tensor, table: Tensor | None, step: Tensor | None) -> Decoding:
        """Run once, with each layer's move scaled by a `step` `[B]`. An estimate that diverges is scaled to fit y."""
        burst, problem, state = self.start(y, codes, table)
        # TorchScript unrolls a loop over modules. A copy of the search for each layer would slow the first call.
        for turn in range(len(self.layers) * (1 if fixed_shapes() else self.passes)):
            index, taps = turn % len(self.layers), problem.operator.taps
            problem, before = self.prepare(index, burst, problem, state)
            for place, layer in enumerate(self.layers):
                if place == index:
                    state = layer(problem, before)
            if step is not None:
                state = part_way(before, state, step)
            if self.is_done(index, taps, problem, before, state):
                break
        residual = problem.y - problem.operator.forward(state.w)
        share = trusted_share(problem.y, residual)
        factor = share.view(-1, 1, 1, 1, 1)
        w = torch.where(factor > 0, state.w * factor, torch.zeros_like(state.w))
        return Decoding(self.reading(burst, problem, Iterate(w, state.variance, state.memory)), residual, share)

    def iterate(self, y: Tensor, codes: Tensor, may_stop: bool = False) -> Iterator[tuple[Burst, Problem, Iterate]]:
        """Run all layers, and yield the arguments of `read` after each layer. `may_stop` allows `stop_early`."""
        burst, problem, state = self.start(y, codes, None)
        for index, layer in enumerate(self.layers):
            taps = problem.operator.taps
            problem, before = self.prepare(index, burst, problem, state)
            state = layer(problem, before)
            if not isinstance(state, Iterate):
                raise InputError(f"{type(layer).__name__} must return an Iterate, found {type(state).__name__}")
            yield burst, problem, state
            if may_stop and self.is_done(index, taps, problem, before, state):
                return

    def is_done(self, index: int, taps: Tensor, problem: Problem, before: Iterate, after: Iterate) -> bool:
        """Return whether `stop_early` ends the layers at `index`. The slots had these `taps` before its search."""
        if not (self.stop_early and self.searches_before[index]) or fixed_shapes():
            return False
        return torch.equal(taps, problem.operator.taps) and has_settled(problem, before.w, after.w)

    def start(self, y: Tensor, codes: Tensor, table: Tensor | None) -> tuple[Burst, Problem, Iterate]:
        """Normalise the bursts, and run the first search.

        Returns:
            The data that `search` and `read` need, the problem, and the initial state.
        """
        burst = self.sensing.observe(y, codes, table)
        noise = weakest_angles(power(burst.y).mean((1, 2, 3)), self.noise_floor).view(-1, 1, 1, 1, 1)
        problem, w = Problem(burst.y, self.sensing.no_slots(burst), noise, torch.zeros_like(noise)), no_w(burst)
        problem, state = self.search(burst, problem, Iterate(w, w.real[:, 0], torch.zeros_like(burst.y)), self.slots)
        return burst, problem, state

    def prepare(self, index: int, burst: Burst, problem: Problem, state: Iterate) -> tuple[Problem, Iterate]:
        """Run what comes before the layer `index`: a search, or the operator's EM step."""
        if self.searches_before[index]:
            return self.search(burst, problem, state, self.slots // 3)
        operator = self.sensing.refine(burst, problem.operator, state.w) if index > 0 else problem.operator
        return Problem(problem.y, operator, problem.noise_variance, problem.unknowns), state

    def search(self, burst: Burst, problem: Problem, state: Iterate, count: int) -> tuple[Problem, Iterate]:
        """Search the residual for `count` new paths, and put the strongest of them into the free slots.

        On real paths, a slot whose `w` is all zero is dropped first, so that the search can acquire it afresh.
        """
        held = problem.operator.taps < empty_tap(burst)
        if problem.operator.paths is not None:
            held = held & (state.w != 0).any(1).any(1).any(2)
        priority = torch.where(held, torch.inf, 0.0).to(state.variance.dtype)
        operator, w, variance, _ = self.sensing.search_again(
            burst, problem.operator, state.w, state.variance, priority, count
        )
        unknowns = ((operator.taps < empty_tap(burst)).sum(1) * w.shape[1]).to(variance.dtype).view(-1, 1, 1, 1, 1)
        return Problem(problem.y, operator, problem.noise_variance, unknowns), Iterate(w, variance, state.memory)

    def read(self, burst: Burst, problem: Problem, state: Iterate) -> Beliefs:
        """Compute the soft activity, the soft symbols and the channel from `state.w`."""
        return self.readout(burst, problem.operator, state.w, self.levels).beliefs

    def reading(self, burst: Burst, problem: Problem, state: Iterate) -> Reading:
        """Return the readout's whole result, or the beliefs of a subclass that overrides `read`."""
        if self.overrides_read:
            return Reading(self.read(burst, problem, state))
        return self.readout(burst, problem.operator, state.w, self.levels)

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        """Return the readout's losses, and also `layers` if `layer_loss` is set."""
        return self._losses(list(self.iterate(y, codes, may_stop=True)), truth)

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        """Return the losses, the decisions, and the NMSE after each layer."""
        steps = list(self.iterate(y, codes))
        detections = [self.decisions(self.reading(*step)) for step in steps]
        layer_nmse = [nmse(detection.taps, detection.channel, truth) for detection in detections]
        return Trace(self._losses(steps, truth), detections[-1], None, layer_nmse)

    def _losses(self, steps: list[tuple[Burst, Problem, Iterate]], truth: Truth) -> dict[str, Tensor]:
        layers = [(burst, problem.operator, state.w) for burst, problem, state in steps]
        return self.readout.losses_by_layer(layers, self.levels, truth, self.layer_loss)


def has_settled(problem: Problem, before: Tensor, after: Tensor, limit: float = SETTLED) -> bool:
    moved = power(after - before).sum((1, 4)).mean(1)
    return bool((moved < limit * problem.noise_variance.view(-1, 1)).all())


def part_way(old: Iterate, new: Iterate, step: Tensor) -> Iterate:
    """`new`, with each burst moved back toward `old` by its `step` [B]."""
    weight = step.view(-1, 1, 1, 1, 1, 1)
    return Iterate(damp(old.w, new.w, weight), new.variance, damp(old.memory, new.memory, weight))
