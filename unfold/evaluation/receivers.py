"""Receivers by name, and the right kind of burst for each."""

import hashlib
import runpy
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfold.baselines.oracles import Genie, OracleLmmse
from unfold.baselines.paper import MrfMpGamp
from unfold.baselines.priors import BernoulliGaussian, PatternCoupled
from unfold.baselines.two_phase import TwoPhaseReceiver, convsbl_gamp, gmmv_amp
from unfold.errors import InputError
from unfold.io.checkpoint import load_receiver, locate
from unfold.io.files import require_file
from unfold.link.bursts import Bursts, Simulator
from unfold.link.scenario import Scenario
from unfold.link.two_phase import two_phase_codes, two_phase_y
from unfold.receiver.detection import Detection
from unfold.receiver.layer import Denoiser

Receiver = Callable[[Tensor, Tensor], Detection]


def _with_cnn(scenario: Scenario) -> MrfMpGamp:
    return MrfMpGamp(scenario, head=load_receiver("paper-head", **vars(scenario))[0].get_submodule("head"))


BUILT_IN: dict[str, Callable[..., nn.Module]] = {
    "mrf-mp-gamp": MrfMpGamp,
    "mrf-mp-gamp-printed": partial(MrfMpGamp, printed=True),
    "mrf-mp-gamp-cnn": _with_cnn,
    "convsbl-gamp+mp": convsbl_gamp,
    "gmmv-amp+gamp": gmmv_amp,
    "oracle-lmmse": OracleLmmse,
    "genie": Genie,
}


def build_receiver(name: str, scenario: Scenario) -> Receiver:
    """A built-in name, a shipped model, a checkpoint's path, or a user's class as FILE.py:Class or module:Class."""
    if name in BUILT_IN:
        receiver = BUILT_IN[name](scenario)
    elif _is_class(name):
        receiver = _user_class(name)(scenario)
    else:
        receiver = load_receiver(_checkpoint(name), **vars(scenario))[0]
    return receiver.eval() if isinstance(receiver, nn.Module) else receiver


def fingerprint(name: str) -> str:
    """A digest of a receiver's weights, so that a sweep does not resume with others. Empty if it has none."""
    if name in BUILT_IN or _is_class(name):
        return ""
    return hashlib.sha256(_checkpoint(name).read_bytes()).hexdigest()[:16]


def compile_denoisers(receiver: Receiver) -> None:
    """Fuse the elementwise work of the receivers that iterate on all taps. This needs a C++ compiler."""
    if isinstance(receiver, MrfMpGamp | TwoPhaseReceiver):
        for module in receiver.modules():
            if isinstance(module, Denoiser | BernoulliGaussian | PatternCoupled):
                module.compile(dynamic=False)


def inputs_for(
    receiver: Receiver, simulator: Simulator, indices: Sequence[int], bursts: Bursts
) -> tuple[Tensor, Tensor]:
    """The y and codes that a receiver takes for these bursts. Only the genie and the oracle are told more."""
    if isinstance(receiver, Genie):
        receiver.reveal([simulator.transmission(index) for index in indices], bursts.truth)
    if not getattr(receiver, "two_phase", False):
        return bursts.y.clone(), bursts.codes.clone()  # a user's receiver may work in place
    codes, variances = two_phase_codes(simulator), bursts.truth.noise_variance.tolist()
    return torch.cat([two_phase_y(simulator, codes, *pair) for pair in zip(indices, variances, strict=True)]), codes


def checked(name: str, result: Sequence[Any], bursts: Bursts) -> Detection:
    """A receiver's five outputs on the CPU. Wrong shapes would broadcast into wrong scores, so they are refused."""
    if not isinstance(result, Sequence) or len(result) < 5:
        raise InputError(f"{name}: must return a Detection, found {type(result).__name__}")
    detection, truth = (
        Detection._make([*(torch.as_tensor(part).cpu() for part in result[:5]), None, None]),
        bursts.truth,
    )
    taps = (len(truth.active), *detection.taps.shape[-1:])
    channel = (*taps, *truth.response.shape[2:], truth.signature.shape[-1])
    for key, shape in {
        "active": truth.active.shape,
        "symbols": truth.symbols.shape,
        "taps": taps,
        "channel": channel,
    }.items():
        if getattr(detection, key).shape != shape:
            raise InputError(
                f"{name}: {key} should have shape {list(shape)}, found {list(getattr(detection, key).shape)}"
            )
    if any(len(row[row >= 0].unique()) < len(row[row >= 0]) for row in detection.taps):
        raise InputError(f"{name}: lists a tap twice; add paths that share a tap into one slot")
    return detection


def _is_class(name: str) -> bool:
    return ":" in name and name.rpartition(":")[2].isidentifier()


def _checkpoint(name: str) -> Path:
    try:
        return locate(name)
    except InputError as error:
        raise InputError(f"{error}, a built-in receiver ({', '.join(BUILT_IN)}) or FILE.py:Class") from error


def _user_class(name: str) -> Any:
    source, _, class_name = name.rpartition(":")
    if source.endswith(".py"):
        require_file(Path(source))
        members = runpy.run_path(source)
    else:
        if "" not in sys.path:
            sys.path.append("")  # as `python` would, find modules in the current folder
        try:
            members = vars(import_module(source))
        except ModuleNotFoundError as error:
            raise InputError(f"{name}: {error}") from error
    if class_name not in members:
        raise InputError(f"{source}: has no class {class_name}")
    return members[class_name]
