"""Files that hold a whole receiver, and run with torch alone."""

import copy
import json
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from unfold import __version__
from unfold.compile.scripted import has_torchscript, quiet_torchscript
from unfold.errors import InputError, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import atomic
from unfold.link.bursts import Simulator
from unfold.receivers.interface import Receiver
from unfold.receivers.registry import ModelSpec

FORMAT_VERSION = 1
SUFFIXES = (".pt", ".pt2")
METADATA = "unfold.json"
Module = TypeVar("Module", bound=nn.Module)


class RealPairs(nn.Module):
    """A receiver whose complex inputs and outputs have a last axis of (real, imaginary)."""

    def __init__(self, receiver: Receiver, spec: ModelSpec) -> None:
        super().__init__()
        self.receiver, self.reads_samples = receiver, receiver.reads == "samples"
        self.sizes = [spec.scenario.doppler_bins, spec.scenario.delay_bins, spec.scenario.antennas]
        self.frame_samples = spec.scenario.doppler_bins * spec.scenario.symbol_samples

    def forward(self, y: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        if torch.jit.is_scripting():  # torch.export checks shapes itself
            self.check(list(y.shape), list(codes.shape))
        y, codes = y.float(), codes.float()
        is_finite, refusal = y.isfinite().all() & codes.isfinite().all(), "the signal or the codes hold NaN or infinity"
        if not torch.jit.is_scripting():
            torch._assert_async(is_finite, refusal)  # torch.export allows no `if` on data
        elif not is_finite:
            raise ValueError(refusal)
        result = self.receiver(torch.complex(y[..., 0], y[..., 1]), torch.complex(codes[..., 0], codes[..., 1]))
        return result.active, result.symbols, result.probabilities, result.taps, torch.view_as_real(result.channel)

    def check(self, y: list[int], codes: list[int]) -> None:
        frames = codes[1] if len(codes) == 5 else 0
        wanted, name = [frames] + self.sizes, "y [B, Q, N, M, Na, 2]"
        if self.reads_samples:
            wanted, name = [frames * self.frame_samples, self.sizes[2]], f"samples [B, Q * {self.frame_samples}, Na, 2]"
        if y[1:] != wanted + [2] or codes[2:] != self.sizes[:2] + [2]:
            raise ValueError(
                f"expected {name} and codes [U, Q, N, M, 2] with [N, M, Na] = {self.sizes}, found {y} and {codes}"
            )


def export(receiver: Receiver, spec: ModelSpec, path: Path) -> None:
    """Write TorchScript (.pt) or a torch.export program (.pt2), with the scenario, alphabet and version inside."""
    suffix = require_suffix(path, SUFFIXES)
    if suffix == ".pt" and not has_torchscript():
        raise InputError(
            f"{path}: torch {torch.__version__} does not support TorchScript; export to {path.with_suffix('.pt2')}"
        )
    if (plain := spec.without_stopping()) != spec:
        warn(
            f"{path}: the exported model runs every layer. It ignores network.tolerance and the settings that need "
            "it, so its results may differ"
        )
        weights, spec, receiver = receiver.state_dict(), plain, plain.build()
        receiver.load_state_dict(weights)
    levels = [[level.real, level.imag] if isinstance(level, complex) else level for level in spec.scenario.levels]
    about = {"format_version": FORMAT_VERSION, "version": __version__, "alphabet": levels, "reads": receiver.reads}
    extra = {METADATA: json.dumps(about | spec.to_dict())}
    model = RealPairs(plain_copy(receiver), spec).cpu()
    with quiet_torchscript():
        try:
            compiled: Any = torch.jit.script(model) if suffix == ".pt" else _program(model, spec)
        except Exception as error:
            if not spec.classes:
                raise
            cause = " ".join(str(error).split())[:600]
            raise InputError(f"{', '.join(spec.classes)}: torch cannot export it as {suffix}: {cause}") from error
        with atomic(path) as partial, partial.open("wb") as file:
            if suffix == ".pt":
                torch.jit.save(compiled, file, _extra_files=extra)
            else:
                torch.export.save(compiled, file, extra_files=extra)


def is_export(path: Path) -> bool:
    """Both formats are zip files."""
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(f"extra/{METADATA}") for name in archive.namelist())


def plain_copy(model: Module) -> Module:
    """A copy for decoding, in which weights that `weight_norm` and its like compute are plain weights."""
    computed = [
        one for part in model.modules() for one in vars(part).values() if isinstance(one, Tensor) and one.grad_fn
    ]
    model = copy.deepcopy(model, {id(one): one.detach() for one in computed}).eval()  # torch copies only leaves
    for part in list(model.modules()):
        for key, hook in list(part._forward_pre_hooks.items()):
            if isinstance(hook, WeightNorm | SpectralNorm | BasePruningMethod):
                hook.remove(part)
                del part._forward_pre_hooks[key]
        if parametrize.is_parametrized(part):  # removing one edits its class, which the original shares
            part.__class__ = type(type(part).__name__, type(part).__bases__, dict(vars(type(part))))
            for name in list(part.get_submodule("parametrizations")._modules):
                parametrize.remove_parametrizations(part, name)
    return model.requires_grad_(False)


def _program(model: RealPairs, spec: ModelSpec) -> torch.export.ExportedProgram:
    simulator = Simulator(spec.scenario.without_own_files())
    signal = torch.cat([(simulator.sampled if model.reads_samples else simulator.burst)(i)[0] for i in range(2)])
    inputs = (torch.view_as_real(signal).clone(), torch.view_as_real(simulator.codes).clone())
    program = torch.export.export(model, inputs, dynamic_shapes=({0: torch.export.Dim.DYNAMIC}, None))
    program.example_inputs = None
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)  # they name files on the exporting machine
        if node.target == torch.ops.aten._assert_tensor_metadata.default and node.args[0].op == "placeholder":
            program.graph.erase_node(node)  # it would refuse float64, which the next node converts
    program.graph_module.recompile()
    return program
