"""A receiver around any unfolded algorithm for y = C w + noise. Its user writes one iteration."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.dsp.observation import NOISE_FLOOR, observe, observe_codes, weakest_angles
from unfold.dsp.residual_power import trusted_share, unexplained_db
from unfold.dsp.slots import fixed_shapes, used_first
from unfold.errors import InputError, require_count, require_range
from unfold.link.array import to_antennas
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded, power, take
from unfold.receivers.detection import Beliefs, Detection, decide
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import SILENCE_MARGIN, activity_loss, log_nmse, nmse, symbol_loss
from unfold.receivers.sizes import warn_of_sizes
from unfold.receivers.unfolded.readout import Readout
from unfold.sensing.taps.acquisition import (
    ADMIT_ABOVE,
    Acquisition,
    acquired_offset,
    acquired_phi,
    acquired_variance,
)
from unfold.sensing.operator import SensingOperator, by_frame, by_time


class Problem(NamedTuple):
    """The linear problem `y = C w + noise` that each layer of an `UnfoldedReceiver` works on.

    Attributes:
        y: The received signal in delay-time, scaled to unit mean power, `[B, N, M, Q, Na]`.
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


class Burst(NamedTuple):
    """What the searches and the readout need."""

    codes: Tensor  # [U + 1, T, M], ending with the zero code that empty slots use
    table: Tensor  # the acquisition's code table
    unit: Tensor  # [B, U]: multiply by it for the capture's units


class UnfoldedReceiver(Receiver):
    """A complete receiver around your own unfolded algorithm. You write only the layers.

    Acquisition finds the taps, and a `SensingOperator` is built on them. Your layers then estimate W. A readout
    computes the activity, the symbols and the channel from the last layer's `w`.

    In the methods, `y` is `[B, Q, N, M, Na]` and `codes` is `[U, Q, N, M]`. `table` is a stored result of
    `Acquisition.code_table`, or None to compute it.

    Args:
        scenario: The link.
        layers: Modules that map `(Problem, Iterate)` to an `Iterate`. To tie weights, give one module several times.
        taps: S, the largest number of taps in a burst. Allow three for each active device.
        search_after: After these layers, the residual is searched for weak paths that stronger paths hid.
        layer_loss: The weight of an extra loss, which is the mean log NMSE of all layers except the last.
    """

    def __init__(
        self,
        scenario: Scenario,
        layers: Iterable[nn.Module],
        taps: int = 32,
        search_after: Sequence[int] = (2, 4),
        layer_loss: float = 0.0,
    ) -> None:
        super().__init__(scenario)
        self.layers = nn.ModuleList(layers)
        require_count("the number of layers", len(self.layers), 1, 1000)
        require_count("taps", taps, 1, 4096)
        require_range("layer_loss", layer_loss, 0)
        if not isinstance(search_after, list | tuple):
            raise InputError(f"search_after must be a list of layers, found {search_after!r}")
        for layer in search_after:
            require_count("an entry of search_after", layer)
        self.searches_before = [index in search_after for index in range(len(self.layers))]
        self.slots, self.layer_loss, self.array_z = taps, layer_loss, scenario.array_z
        self.admit_above, self.noise_floor = ADMIT_ABOVE, NOISE_FLOOR
        self.acquisition, self.readout = Acquisition(scenario), Readout(scenario)
        warn_of_sizes(scenario.frames, scenario.doppler_bins, scenario.delay_bins)

    def forward(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> Detection:
        """Decode a batch of bursts."""
        if torch.jit.is_scripting() or fixed_shapes():
            return decide(self.run(y, codes, table)[0])
        else:
            with self.fastest() as receiver:
                beliefs, residual = receiver.run(y, codes, table)
            found = (beliefs.activity_logits > 0).sum(1)
            saturated = (found >= self.slots - self.slots // 3) & (found < codes.shape[0])
            return decide(beliefs, saturated)._replace(unexplained_db=unexplained_db(residual))

    def beliefs(self, y: Tensor, codes: Tensor) -> Beliefs:
        """Compute the soft output for a batch of bursts."""
        return self.run(y, codes, None)[0]

    def compile_kernels(self) -> None:
        """Decode with TorchScript from now on."""
        self.script()

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        """Return a function from `y` to `Detection` for fixed codes. The code table is computed only once."""
        warn_of_sizes(*codes.shape[1:])
        return partial(self, codes=codes, table=self.acquisition.code_table(observe_codes(codes)[0]))

    def run(self, y: Tensor, codes: Tensor, table: Tensor | None) -> tuple[Beliefs, Tensor]:
        """Run all layers, and return the soft output and the last residual `y - C w`, `[B, N, M, Q, Na]`.

        If the estimate has diverged, it is scaled to fit y before the readout.
        """
        burst, problem, state = self.start(y, codes, table)
        for index, layer in enumerate(self.layers):
            if self.searches_before[index]:
                problem, state = self.search(burst, problem, state, self.slots // 3)
            state = layer(problem, state)
        residual = problem.y - problem.operator.forward(state.w)
        share = trusted_share(problem.y, residual).view(-1, 1, 1, 1, 1)
        w = torch.where(share > 0, state.w * share, torch.zeros_like(state.w))
        return self.read(burst, problem, Iterate(w, state.variance, state.memory)), residual

    def iterate(self, y: Tensor, codes: Tensor) -> Iterator[tuple[Burst, Problem, Iterate]]:
        """Run all layers, and yield the arguments of `read` after each layer."""
        burst, problem, state = self.start(y, codes, None)
        for layer, searches in zip(self.layers, self.searches_before, strict=True):
            if searches:
                problem, state = self.search(burst, problem, state, self.slots // 3)
            state = layer(problem, state)
            if not isinstance(state, Iterate):
                raise InputError(f"{type(layer).__name__} must return an Iterate, found {type(state).__name__}")
            yield burst, problem, state

    def start(self, y: Tensor, codes: Tensor, table: Tensor | None) -> tuple[Burst, Problem, Iterate]:
        """Normalise the bursts, and run the first acquisition.

        Returns:
            The data that `search` and `read` need, the problem, and the initial state.
        """
        seen, (batch, frames, doppler_bins, delay_bins, angles) = observe(y, codes), y.shape
        if table is None:
            table = self.acquisition.code_table(seen.codes)
        burst = Burst(torch.cat([seen.codes, torch.zeros_like(seen.codes[:1])]), table, seen.unit)
        empty = torch.full([batch, 1], codes.shape[0] * delay_bins, dtype=torch.long, device=y.device)
        operator = SensingOperator.in_delay_time(
            burst.codes, empty, y.new_ones(batch, 1, frames), y.real.new_zeros(batch, 1)
        )
        noise = weakest_angles(power(seen.signal).mean((1, 2)), self.noise_floor).view(-1, 1, 1, 1, 1)
        problem = Problem(by_frame(seen.signal, frames), operator, noise, torch.zeros_like(noise))
        w = y.new_zeros(batch, doppler_bins, delay_bins, 1, angles)
        problem, state = self.search(burst, problem, Iterate(w, w.real[:, 0], torch.zeros_like(problem.y)), self.slots)
        return burst, problem, state

    def search(self, burst: Burst, problem: Problem, state: Iterate, count: int) -> tuple[Problem, Iterate]:
        """Search the residual for `count` new taps, and put the strongest of them into the free slots."""
        old, codes, (_, doppler_bins, delay_bins, frames, _) = problem.operator, burst.codes[:-1], problem.y.shape
        empty = codes.shape[0] * delay_bins
        residual = to_antennas(by_time(problem.y - old.forward(state.w.detach())), self.array_z)
        found = self.acquisition(residual, codes, burst.table, old.taps, min(max(count, 1), empty))
        rank = torch.cat(
            [torch.where(old.taps < empty, torch.inf, 0.0), found.score * (found.score > self.admit_above)], dim=1
        )
        order = rank.argsort(dim=1, descending=True, stable=True)
        order = take(order, used_first(take(rank, order) > 0, self.slots))
        used = take(rank, order) > 0
        operator = SensingOperator.in_delay_time(
            burst.codes,
            torch.where(used, _chosen(old.taps, found.taps, order), empty),
            _chosen(old.phi, acquired_phi(found, frames, doppler_bins), order),
            _chosen(old.offset, acquired_offset(found, doppler_bins, True), order),
        )
        fresh = acquired_variance(found, self.array_z, doppler_bins)[:, :, None].expand(-1, -1, delay_bins, -1)
        variance = _chosen(state.variance.transpose(1, 2), fresh, order) * used[..., None, None]
        w = take(padded(state.w.transpose(1, 3), rank.shape[1], 0), order) * used[..., None, None, None]
        unknowns = (used.sum(1) * doppler_bins).to(variance.dtype).view(-1, 1, 1, 1, 1)
        state = Iterate(w.transpose(1, 3).contiguous(), variance.transpose(1, 2).contiguous(), state.memory)
        return Problem(problem.y, operator, problem.noise_variance, unknowns), state

    def read(self, burst: Burst, problem: Problem, state: Iterate) -> Beliefs:
        """Compute the soft activity, the soft symbols and the channel from `state.w`."""
        activity, symbols = self.readout(problem.y, problem.operator, state.w, self.levels, burst.unit.shape[1])
        taps, channel = self.readout.channel(problem.operator, state.w, self.levels[symbols.argmax(-1)], burst.unit)
        return Beliefs(activity, symbols, padded(taps, self.slots, -1), padded(channel, self.slots, 0))

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        """Return the losses `nmse`, `symbols` and `activity`, and also `layers` if `layer_loss` is set."""
        return self._losses(list(self.iterate(y, codes)), truth)

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        """Return the losses, the decisions, and the NMSE after each layer."""
        steps = list(self.iterate(y, codes))
        detections = [decide(self.read(*step)) for step in steps]
        layer_nmse = [nmse(detection.taps, detection.channel, truth) for detection in detections]
        return Trace(self._losses(steps, truth), detections[-1], None, layer_nmse)

    def _losses(self, steps: list[tuple[Burst, Problem, Iterate]], truth: Truth) -> dict[str, Tensor]:
        def channel_loss(burst: Burst, problem: Problem, state: Iterate) -> Tensor:
            # With the symbols that were sent: the decided ones would give the layers no gradient toward them.
            return log_nmse(
                *self.readout.channel(problem.operator, state.w, self.levels[truth.symbols], burst.unit), truth
            )

        burst, problem, state = steps[-1]
        activity, symbols = self.readout(problem.y, problem.operator, state.w, self.levels, burst.unit.shape[1])
        losses = {
            "nmse": channel_loss(burst, problem, state),
            "symbols": symbol_loss(symbols, truth, truth.active & (activity > 0)),
            "activity": activity_loss(activity + SILENCE_MARGIN * ~truth.active, truth),
        }
        if self.layer_loss and len(steps) > 1:
            losses["layers"] = self.layer_loss * torch.stack([channel_loss(*step) for step in steps[:-1]]).mean()
        return losses


def _chosen(old: Tensor, new: Tensor, order: Tensor) -> Tensor:
    return take(torch.cat([old, new], dim=1), order)
