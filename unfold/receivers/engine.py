"""What every unfolded receiver does around its layers, whatever state those pass on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.residual_power import unexplained_db
from unfold.dsp.slots import fixed_shapes
from unfold.errors import InputError
from unfold.link.bursts import Truth
from unfold.link.draw import Transmission
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Beliefs, Detection
from unfold.receivers.interface import Receiver
from unfold.receivers.readouts.interface import Reading, detection_of
from unfold.receivers.sizes import warn_of_few_chips, warn_of_sizes
from unfold.receivers.stages import Stages
from unfold.sensing.genie import GenieSearch


class Decoding(NamedTuple):
    """The result of running the layers and the readout on a batch."""

    reading: Reading
    residual: Tensor  # what the layers left of y
    share: Tensor  # [B], the `trusted_share` of their estimate
    noise: Tensor | None = None  # [B], on `beams`, whose residual is too narrow to show it


class Engine(Receiver):
    """TorchScript needs one loop for each type of state, so a subclass has the loop: it defines `attempt`.

    The search, the slots and the EM step are those of a `Sensing`, and the decisions those of a `Readout`.
    """

    takes_complex_alphabet = True  # until the operator is known

    def __init__(self, scenario: Scenario, slots: int | None) -> None:
        super().__init__(scenario)
        self.slots, self.smaller_steps = slots, [0.5, 0.25, 0.1]

    def use_stages(self, stages: Stages) -> None:
        """Put the layers on another operator, search or readout. A subclass builds those, after this."""
        self.operator, self.reads = stages.operator, stages.reads
        self.takes_complex_alphabet = stages.operator != "taps"

    def reveal(self, transmissions: list[Transmission] | None, truth: Truth | None) -> None:
        """Tell a genie search about the next batch. No other part is told."""
        for part in self.modules():
            if isinstance(part, GenieSearch):
                part.truth = truth

    def require_decodable(self) -> None:
        if self.levels.dim() == 2 and not self.takes_complex_alphabet:
            raise InputError(
                "the operator `taps` cannot decode a complex alphabet. Use NAME@paths or NAME@samples, or "
                "--model.operator=samples"
            )

    def forward(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> Detection:
        """Decode a batch of bursts."""
        if torch.jit.is_scripting() or fixed_shapes():
            return self.decisions(self.decode(y, codes, table).reading)
        else:
            with self.fastest() as receiver:
                reading, residual, _, noise = receiver.decode(y, codes, table)
            return self.decisions(reading)._replace(
                unexplained_db=unexplained_db(residual, noise, self.channel_shape[2])
            )

    def beliefs(self, y: Tensor, codes: Tensor) -> Beliefs:
        """Compute the soft output for a batch of bursts."""
        return self.decode(y, codes, None).reading.beliefs

    def compile_kernels(self) -> None:
        """Decode with TorchScript from now on."""
        self.script()

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        """Return a function from `y` to `Detection` for fixed codes. The code table is computed only once."""
        self.warn_of_sizes(*codes.shape[1:])
        return partial(self, codes=codes, table=self.code_table(codes))

    def decode(self, y: Tensor, codes: Tensor, table: Tensor | None) -> Decoding:
        """Run the layers and the readout. A burst on which the layers diverge is run again in smaller steps."""
        self.require_decodable()
        attempts: list[Decoding] = []
        step: Tensor | None = None
        while True:  # with one call of `attempt`, since TorchScript copies all its code for each
            attempts.append(self.attempt(y, codes, table, step))
            share = attempts[-1].share
            if fixed_shapes() or len(attempts) > len(self.smaller_steps) or not bool((share < 1).any()):
                break
            before = torch.ones_like(share) if step is None else step
            step = torch.where(share < 1, self.smaller_steps[len(attempts) - 1], before)
        return attempts[-1]

    def attempt(self, y: Tensor, codes: Tensor, table: Tensor | None, step: Tensor | None) -> Decoding:
        """Run once, with each layer's move scaled by a `step` `[B]`. An estimate that diverges is scaled to fit y."""
        raise NotImplementedError

    def code_table(self, codes: Tensor) -> Tensor:
        raise NotImplementedError

    def decisions(self, reading: Reading) -> Detection:
        # Weak paths often fill the slots. Only when they hold little but first paths may devices be left out.
        activity = reading.beliefs.activity_logits
        found, slots, room = (activity > 0).sum(1), self.slots, activity.shape[1]
        if slots is not None:
            room = slots - slots // (3 if self.operator == "taps" else 6) if slots > 0 else room
        return detection_of(reading, (found >= room) & (found < activity.shape[1]))

    def warn_of_sizes(self, frames: int, doppler_bins: int, delay_bins: int) -> None:
        (warn_of_sizes if self.operator == "taps" else warn_of_few_chips)(frames, doppler_bins, delay_bins)
