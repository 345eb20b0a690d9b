"""A receiver around any unfolded algorithm for y = C w + noise. Its user writes one iteration."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfold.dsp.observation import NOISE_FLOOR, weakest_angles
from unfold.dsp.residual_power import trusted_share
from unfold.dsp.slots import fixed_shapes
from unfold.errors import InputError, one_line, require_count, require_range
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import damp, padded, power
from unfold.receivers.engine import Decoding, Engine
from unfold.receivers.interface import Trace
from unfold.receivers.losses import nmse
from unfold.receivers.packets.beliefs import complex_levels
from unfold.receivers.readouts.interface import Reading, Readout
from unfold.receivers.readouts.paths import PathReadout
from unfold.receivers.readouts.taps import TapReadout, checked
from unfold.receivers.stages import Stages
from unfold.sensing.genie import GenieSearch
from unfold.sensing.interface import Burst, Search, before_layer, empty_tap, has_new_device, in_rows, no_w
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths.sensing import PathSensing

SETTLED = 4.0  # a layer that moves no slot by more than this many noise variances for each symbol has settled


class Problem(NamedTuple):
    """The linear problem `y = C w + noise` that each layer of an `UnfoldedReceiver` works on.

    Attributes:
        y: The received signal in delay-time, scaled to unit mean power, `[B, N, M, Q, Na]`. On `samples`, the
            periods of the prefix join the frames' axis.
        operator: The matrix C. Its columns have a norm near 1, or 0 in an empty slot.
        noise_variance: The noise variance, estimated from the weakest angles, `[B, 1, 1, 1, 1]`.
        unknowns: The number of unknowns for each delay and angle, `[B, 1, 1, 1, 1]`. It is N times the number of slots
            in use.
        levels: The complex alphabet at unit mean power, `[A]`. It changes while an alphabet is learned.
    """

    y: Tensor
    operator: SensingOperator
    noise_variance: Tensor
    unknowns: Tensor
    levels: Tensor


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
        slots: A limit on S. The slots grow with what the searches find, and by default the devices cannot fill them.
        search_after: After these layers, the residual is searched for weak paths that stronger paths hid. The default
            is every second layer on real paths, and layers 2 and 4 on `taps`.
        layer_loss: The weight of an extra loss, which is the mean log NMSE of all layers except the last.
        operator: `taps`, `paths` or `samples`. The default is `taps`, unless the class sets `reads = "samples"`.
        search: Your own `Search`, in place of the operator's.
        readout: Your own `Readout`, in place of the operator's.
        head_widths: The widths of the complex ResNet head of `PathReadout`. If not set, there is no head.
        stop_early: Skip the remaining layers once a search finds nothing and `w` has settled.
        passes: On real paths, the layers run again while their last search still finds a device. This limits how often.
            `torch.export` runs them once, and gradients reach only the last pass.

    A config's `model.operator`, `model.search` and `model.readout` are applied afterwards, by `use_stages`.
    """

    def __init__(
        self,
        scenario: Scenario,
        layers: Iterable[nn.Module],
        slots: int | None = None,
        search_after: Sequence[int] | None = None,
        layer_loss: float = 0.0,
        operator: str | None = None,
        search: Search | None = None,
        readout: Readout | None = None,
        head_widths: Sequence[int] | None = None,
        stop_early: bool = False,
        passes: int | None = None,
    ) -> None:
        super().__init__(scenario, slots)
        self.layers = nn.ModuleList(layers)
        require_count("the number of layers", len(self.layers), 1, 1000)
        require_count("slots", 1 if slots is None else slots, 1, 4096)
        require_count("passes", 1 if passes is None else passes, 1, 100)
        require_range("layer_loss", layer_loss, 0)
        for name, entries in {"search_after": search_after or (), "head_widths": head_widths or ()}.items():
            if not isinstance(entries, list | tuple):
                raise InputError(f"{name} must be a list, found {entries!r}")
            for entry in entries:
                require_count(f"an entry of {name}", entry)
        self.layer_loss, self.noise_floor, self.stop_early, self.passes = layer_loss, NOISE_FLOOR, stop_early, passes
        self.search_after, self.head_widths = search_after, head_widths
        self.trained_layers: int | None = None
        self.stages = Stages(operator or ("samples" if self.reads == "samples" else "taps"), search, readout)
        self.use_stages(self.stages)

    def use_stages(self, stages: Stages) -> None:
        """Put the layers on another operator, search or readout. Those are built anew."""
        super().use_stages(stages)
        scenario, depth, on_taps = self.scenario, len(self.layers), stages.operator == "taps"
        self.stages, self.sensing = stages, stages.sensing(scenario, self.slots)
        self.readout = stages.own_readout(scenario) or (
            TapReadout(scenario, self.slots) if on_taps else PathReadout(scenario, self.slots, self.head_widths)
        )
        self.shrinks_batch = not isinstance(self.sensing.search, GenieSearch)  # which is told of the whole batch
        after = range(2, 5 if on_taps else depth, 2) if self.search_after is None else self.search_after
        self.searches_before = [index == 0 or index in after for index in range(depth)]

    def code_table(self, codes: Tensor) -> Tensor:
        """Precompute what the search needs of the codes."""
        return self.sensing.code_table(codes)

    def attempt(self, y: Tensor, codes: Tensor, table: Tensor | None, step: Tensor | None) -> Decoding:
        """Run once, with each layer's move scaled by a `step` `[B]`. An estimate that diverges is scaled to fit y."""
        burst, problem, state = self.start(self.sensing.observe(y, codes, table))
        operator, w = self.run(burst, problem, state, step, False)[0][-1]
        residual = problem.y - operator.forward(w)
        share = trusted_share(problem.y, residual)
        factor = share.view(-1, 1, 1, 1, 1)
        w = torch.where(factor > 0, w * factor, torch.zeros_like(w))
        return Decoding(self.read(burst, operator, w), residual, share, burst.noise)

    def read(self, burst: Burst, operator: SensingOperator, w: Tensor) -> Reading:
        """Run the readout. On `taps`, its result is made no surer than the signal allows."""
        reading = self.readout(burst, operator, w, self.levels)
        return (
            checked(reading, burst, operator, w, self.levels)
            if self.operator == "taps" and not self.training
            else reading
        )

    def start(self, burst: Burst) -> tuple[Burst, Problem, Iterate]:
        """Return the problem without a slot, and its state."""
        noise = burst.noise
        if noise is None:
            noise = weakest_angles(power(burst.y).mean((1, 2, 3)), self.noise_floor)
        noise = noise.view(-1, 1, 1, 1, 1)
        operator, w = self.sensing.no_slots(burst), no_w(burst)
        problem = Problem(burst.y, operator, noise, torch.zeros_like(noise), complex_levels(self.levels))
        return burst, problem, Iterate(w, w.real[:, 0], torch.zeros_like(burst.y))

    def run(
        self, burst: Burst, problem: Problem, state: Iterate, step: Tensor | None, keeps: bool
    ) -> tuple[list[tuple[SensingOperator, Tensor]], Problem, Iterate]:
        """Run the searches and the layers. Return the last operator and W, or each layer's if it `keeps` them.

        A burst's result is set aside when it is done, so that it does not depend on the others in its batch. Outside
        training it then leaves the batch. The last problem and state are returned too.
        """
        depth, passes, limit = len(self.layers), self.sensing.passes(sum(self.searches_before)), self.passes
        turns = depth * (passes if limit is None else min(passes, limit))
        results: list[tuple[SensingOperator, Tensor]] = []
        aside: list[tuple[SensingOperator, Tensor]] = []
        done = torch.zeros_like(problem.unknowns.flatten(), dtype=torch.bool)
        idle, whole, rows = done, burst, torch.arange(done.shape[0], device=done.device)  # each burst's in `problem`
        # TorchScript unrolls a loop over modules. A copy of the search for each layer would slow the first call.
        for turn in range(turns):
            index, taps = turn % depth, problem.operator.taps
            if index == 0 and state.w.requires_grad:  # so that memory does not grow with the passes
                state, results = Iterate(state.w.detach(), state.variance.detach(), state.memory.detach()), results[:0]
            problem, before = self.prepare(index, burst, problem, state, turn == 0)
            state = self.layer(index, problem, before)
            if step is not None:
                state = part_way(before, state, step)

            stops = False
            if turn + 1 < turns and not fixed_shapes():
                if self.searches_before[index] and self.stop_early:
                    idle = is_same(burst, taps, problem.operator.taps) & has_settled(problem, before.w, state.w)
                elif self.searches_before[index]:
                    idle = ~has_new_device(burst, taps, problem.operator.taps)
                may_stop = self.searches_before[index] if self.stop_early else index == depth - 1
                stops = may_stop and bool((idle[rows] & ~done).any())
            if keeps or stops or turn + 1 == turns:
                result = problem.operator, state.w
                if len(aside) > 0:
                    result = self.sensing.merged(whole, done, aside[0], result, rows)
                results = (results if keeps else results[:0]) + [result]
            if stops:
                done, aside = done | idle[rows], results[-1:]
                if bool(done.all()):
                    break
                if self.shrinks_batch and not self.training:
                    left, rows = rows[~done], ((~done).cumsum(0) - 1).clamp(min=0)
                    burst, step = in_rows(burst, left), None if step is None else step[left]
                    problem, state = self.remaining(burst, problem, state, left)
        return results, problem, state

    def remaining(self, burst: Burst, problem: Problem, state: Iterate, rows: Tensor) -> tuple[Problem, Iterate]:
        """Return the problem and the state of the bursts `rows` `[R]`, which are not done. `burst` has only those."""
        operator = self.sensing.of_rows(burst, problem.operator, rows)
        problem = Problem(burst.y, operator, problem.noise_variance[rows], problem.unknowns[rows], problem.levels)
        return problem, Iterate(state.w[rows], state.variance[rows], state.memory[rows])

    def prepare(
        self, index: int, burst: Burst, problem: Problem, state: Iterate, first: bool
    ) -> tuple[Problem, Iterate]:
        """Run what comes before the layer `index`: a search, or the operator's EM step."""
        if self.searches_before[index]:
            return self.search(before_layer(burst, index), problem, state, first)
        operator = self.sensing.refine(before_layer(burst, index), problem.operator, state.w)
        return Problem(problem.y, operator, problem.noise_variance, problem.unknowns, problem.levels), state

    def layer(self, index: int, problem: Problem, state: Iterate) -> Iterate:
        """Run one layer."""
        if not torch.jit.is_scripting():
            state = applied(self.layers[index], problem, state)
        else:
            for place, layer in enumerate(self.layers):
                if place == index:
                    state = layer(problem, state)
        return state

    def search(self, burst: Burst, problem: Problem, state: Iterate, first: bool) -> tuple[Problem, Iterate]:
        """Search the residual for new paths, and give them slots.

        On real paths, a slot whose `w` is all zero is dropped first, so that the search can acquire it afresh.
        """
        held = problem.operator.taps < empty_tap(burst)
        if problem.operator.paths is not None:
            held = held & (state.w != 0).any(1).any(1).any(2)
        priority = torch.where(held, torch.inf, 0.0).to(state.variance.dtype)
        operator, w, variance, _ = self.sensing.search_again(
            burst, problem.operator, state.w, state.variance, priority, first
        )
        unknowns = ((operator.taps < empty_tap(burst)).sum(1) * w.shape[1]).to(variance.dtype).view(-1, 1, 1, 1, 1)
        problem = Problem(problem.y, operator, problem.noise_variance, unknowns, problem.levels)
        return problem, Iterate(w, variance, state.memory)

    def iterate(self, y: Tensor, codes: Tensor) -> list[tuple[Burst, SensingOperator, Tensor]]:
        """Return the arguments of the readout after each layer. With gradients, only the last pass is listed."""
        self.require_decodable()
        burst, problem, state = self.start(self.sensing.observe(y, codes, None))
        again = range(len(self.layers))[-self.trained_layers :] if self.trained_layers and self.training else ()
        with torch.set_grad_enabled(torch.is_grad_enabled() and not again):
            steps, problem, state = self.run(burst, problem, state, None, not again)
        for index in again:
            problem, state = self.prepare(index, burst, problem, state, False)
            state = self.layer(index, problem, state)
            steps.append((problem.operator, state.w))
        return [(burst, operator, w) for operator, w in steps]

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        """Return the readout's losses, `layers` if `layer_loss` is set, and the `residual` of a learned amplifier."""
        return self._losses(self.iterate(y, codes), truth)

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        """Return the losses, the decisions, and the NMSE after each layer of the first pass."""
        steps, depth = self.iterate(y, codes), len(self.layers)
        shown = steps[:-1][:depth] + steps[-1:]
        detections = [self.decisions(self.read(*step)) for step in shown]
        by_layer = [nmse(detection.taps, detection.channel, truth) for detection in detections]
        return Trace(self._losses(steps, truth), detections[-1], None, (by_layer + by_layer[-1:] * depth)[:depth])

    def _losses(self, steps: list[tuple[Burst, SensingOperator, Tensor]], truth: Truth) -> dict[str, Tensor]:
        own = self.sensing.amplifier_losses(*steps[-1]) if isinstance(self.sensing, PathSensing) else {}
        if own and truth is None:
            return own
        return own | self.readout.losses_by_layer(steps[-len(self.layers) :], self.levels, truth, self.layer_loss)


def applied(layer: Any, problem: Problem, state: Iterate) -> Iterate:
    """Run a user's layer, and explain the two usual mistakes."""
    name = type(layer).__name__
    try:
        result = layer(problem, state)
    except RuntimeError as error:
        if state.w.shape[1] > 1:
            raise
        raise InputError(
            f"{name} failed on the operator `beams`, where w is {list(state.w.shape)}, with one Doppler bin and each "
            f"burst's own beams: {one_line(error)}. If it fixes N or Na, use the operator `samples`, or set model.beams"
        ) from error
    if not isinstance(result, Iterate):
        raise InputError(f"{name} must return an Iterate, found {type(result).__name__}")
    return result


def is_same(burst: Burst, before: Tensor, after: Tensor) -> Tensor:
    """[B]: whether the taps [B, S] are as they were."""
    slots = max(before.shape[1], after.shape[1])
    return (padded(before, slots, empty_tap(burst)) == padded(after, slots, empty_tap(burst))).all(1)


def has_settled(problem: Problem, before: Tensor, after: Tensor, limit: float = SETTLED) -> Tensor:
    moved = power(after - before).sum((1, 4)).mean(1)
    return (moved < limit * problem.noise_variance.view(-1, 1)).all(1)


def part_way(old: Iterate, new: Iterate, step: Tensor) -> Iterate:
    """`new`, with each burst moved back toward `old` by its `step` [B]."""
    weight = step.view(-1, 1, 1, 1, 1, 1)
    return Iterate(damp(old.w, new.w, weight), new.variance, damp(old.memory, new.memory, weight))
