"""Files that hold a whole receiver, and run with torch alone."""

import copy
import json
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from unfold import __version__
from unfold.core.interface import Receiver
from unfold.io.arrays import require_suffix
from unfold.io.files import atomic
from unfold.link.bursts import Simulator
from unfold.models import ModelSpec

FORMAT_VERSION = 1
SUFFIXES = (".pt", ".pt2")
METADATA = "unfold.json"


class RealPairs(nn.Module):
    """A receiver whose complex inputs and outputs have a last axis of (real, imaginary)."""

    def __init__(self, receiver: Receiver, spec: ModelSpec) -> None:
        super().__init__()
        self.receiver = receiver
        self.sizes = [spec.scenario.doppler_bins, spec.scenario.delay_bins, spec.scenario.antennas]

    def forward(self, y: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        if torch.jit.is_scripting():  # torch.export checks shapes itself
            self.check(list(y.shape), list(codes.shape))
        result = self.receiver(torch.complex(y[..., 0], y[..., 1]), torch.complex(codes[..., 0], codes[..., 1]))
        return result.active, result.symbols, result.probabilities, result.taps, torch.view_as_real(result.channel)

    def check(self, y: list[int], codes: list[int]) -> None:
        if y[2:] != self.sizes + [2] or codes[1:] != y[1:4] + [2]:
            raise ValueError(
                f"expected y [B, Q, N, M, Na, 2] and codes [U, Q, N, M, 2] with [N, M, Na] = {self.sizes}, "
                f"found {y} and {codes}"
            )


def export(receiver: Receiver, spec: ModelSpec, path: Path) -> None:
    """Write TorchScript (.pt) or a torch.export program (.pt2), with the scenario, alphabet and version inside."""
    suffix = require_suffix(path, SUFFIXES)
    about = {"format_version": FORMAT_VERSION, "version": __version__, "alphabet": spec.scenario.levels}
    extra = {METADATA: json.dumps(about | spec.to_dict())}
    model = RealPairs(copy.deepcopy(receiver), spec).eval().requires_grad_(False)
    with warnings.catch_warnings(), atomic(path) as partial, partial.open("wb") as file:
        warnings.filterwarnings("ignore", ".*torch.jit.* is deprecated")
        if suffix == ".pt":
            torch.jit.save(torch.jit.script(model), file, _extra_files=extra)
        else:
            torch.export.save(_program(model, spec), file, extra_files=extra)


def _program(model: RealPairs, spec: ModelSpec) -> torch.export.ExportedProgram:
    example = Simulator(spec.scenario).bursts(range(2))
    inputs = (torch.view_as_real(example.y).clone(), torch.view_as_real(example.codes).clone())
    program = torch.export.export(model, inputs, dynamic_shapes=({0: torch.export.Dim.DYNAMIC}, None))
    program.example_inputs = None
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # they name files on the exporting machine
    return program
