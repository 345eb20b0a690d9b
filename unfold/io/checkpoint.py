"""From a model's name to a receiver.

Checkpoints are Lightning's own, with an `unfold` entry that holds a format version and the model's description.
"""

import pickle
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from unfold.errors import InputError, warn
from unfold.io.files import reading, require_version, shipped
from unfold.io.migrations import CHECKPOINT_VERSION, current_checkpoint
from unfold.link.alphabet import Alphabet
from unfold.link.scenario import Scenario
from unfold.plugins import loaded_class, name_of, names_a_class
from unfold.receivers.interface import Receiver
from unfold.receivers.registry import SECTIONS, ModelSpec, spec_of
from unfold.receivers.stages import GENIE, OPERATORS, is_of_stage

FORMAT_VERSION = CHECKPOINT_VERSION
PREFIX = "receiver."
LAST = "checkpoints/last.ckpt"  # in a run's folder
UNTRAINED, GENIE_SEARCH = "untrained", "genie-search"  # the suffixes that are not operators
INDEX = re.compile(r"(?<=\.)\d+(?=\.)")  # of a layer, in a weight's name
LEAST_POWER = 1e-12  # under a root, whose gradient at zero is not finite
SIZES = ("delay_bins", "doppler_bins", "prefix", "array_z", "array_y", "alphabet")
UNREAD = ("devices", "frames", "activity", "snr_db", "ebn0_db", "cn0_dbhz", "codes", "channel")  # by a fair receiver


class Transmitter(NamedTuple):
    """What a run has learned beside its receiver. None is a part that it did not learn."""

    alphabet: Alphabet | None = None
    codes: Tensor | None = None


_TRANSMITTERS = WeakKeyDictionary[nn.Module, Transmitter]()


def load_receiver(
    model: str | Path | nn.Module,
    slots: int | None = None,
    *,
    allow_import: bool = False,
    args: Mapping[str, Any] | None = None,
    keep_alphabet: bool = False,
    **scenario: Any,
) -> tuple[Receiver, ModelSpec]:
    """A receiver ready to decode, from a shipped model, a checkpoint, a run's folder, or a loaded model.

    A shipped model assumes the default link, and any other the link that it was trained on. `scenario` replaces keys of
    that link, and `args` replace the model's own settings. With `keep_alphabet`, a learned alphabet outranks that of
    `scenario`. A loaded model is never changed: it is built anew if something differs, or else returned itself.
    """
    if isinstance(model, Receiver):
        spec, link = spec_of(model), replace(model.scenario, **scenario)
        spec = spec and replace(spec, scenario=model.scenario)
        is_same = link == model.scenario and slots is None and not args
        if is_same or spec is None or _outline(spec.build()) != _outline(model):
            _require_as_built(model, link, slots is not None or bool(args))
            return model, spec or ModelSpec(model.scenario, name_of(type(model)))
        checkpoint = {"unfold": {"spec": spec.to_dict()}, "state_dict": model.state_dict(prefix=PREFIX)}
    elif isinstance(model, nn.Module) and hasattr(model, "on_save_checkpoint"):  # a ReceiverModule
        model.on_save_checkpoint(checkpoint := {"state_dict": model.state_dict()})  # type: ignore[operator]
    elif isinstance(model, str | Path):
        checkpoint = read_checkpoint(model, may_be_untrained=True)
    else:
        raise InputError(f"a model must be a name, a path or a loaded receiver, found {type(model).__name__}")

    spec, name = ModelSpec.from_dict(checkpoint["unfold"]["spec"]), type(model).__name__
    if spec.search == GENIE and not isinstance(model, Receiver) and "trained_search" not in checkpoint["unfold"]:
        spec = replace(spec, search=None)  # it was only trained with the genie
    transmitter, is_trained = _transmitter_in(checkpoint, spec), True
    if isinstance(model, nn.Module):
        transmitter = _TRANSMITTERS.get(model, transmitter)
    else:
        name, is_trained = str(model), UNTRAINED not in split_suffixes(model)[1]
        if locate(model).resolve().parent == shipped("checkpoints").resolve():
            spec, transmitter = replace(spec, scenario=Scenario()), Transmitter()
        if not allow_import:
            require_loaded(model, spec.classes)
            if names_a_class(spec.scenario.channel):  # decoding does not need it, and simulating would import it
                scenario = {"channel": None} | scenario
    if keep_alphabet and is_trained and transmitter.alphabet:
        scenario["alphabet"] = transmitter.alphabet
    spec = _with_args(replace(spec, scenario=replace(spec.scenario, **scenario)), args or {})
    spec = spec if slots is None else spec.with_slots(slots)
    with same_random_numbers():
        receiver = spec.build()
    if is_trained:
        checkpoint["state_dict"] = carried_over(checkpoint, receiver.state_dict(prefix=PREFIX), spec.operator)
        weights = receiver_weights(checkpoint)
        load_weights(receiver, _at_depth_of(receiver.state_dict(), weights) if args else weights, name)
        _TRANSMITTERS[receiver] = transmitter
    return receiver.eval().requires_grad_(False), spec


def transmitter_of(receiver: nn.Module) -> Transmitter:
    """What the run of a receiver from `load_receiver` has learned."""
    return _TRANSMITTERS.get(receiver, Transmitter())


def flat(pairs: Tensor) -> Tensor:
    """Real pairs at unit modulus."""
    return pairs * (pairs.square().sum(-1, keepdim=True) + LEAST_POWER).rsqrt()


def learned_codes(pairs: Tensor, constant_modulus: bool) -> Tensor:
    """The complex codes [U, Q, N, M] of a codebook's weights. The Q * N chips of each symbol have unit energy."""
    pairs = flat(pairs) if constant_modulus else pairs
    pairs = pairs * (pairs.square().sum((1, 2, 4), keepdim=True) + LEAST_POWER).rsqrt()
    return torch.fft.fft(torch.view_as_complex(pairs), dim=-2, norm="ortho").contiguous()


@contextmanager
def same_random_numbers(seed: int = 0) -> Iterator[None]:
    """So that every process, and a resumed run, draws the same. The caller's generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def split_suffixes(model: str | Path) -> tuple[str, list[str]]:
    """NAME@samples@untrained as the name and its suffixes. A file that has such a name is only a file."""
    name, suffixes, known = str(model), list[str](), (*OPERATORS, UNTRAINED, GENIE_SEARCH)
    while not Path(name).exists() and (found := re.fullmatch(r"(.+)@([a-z-]+)", name)):
        if found[2] not in known:
            raise InputError(f"{model}: no such file, and a suffix after @ must be one of {', '.join(known)}")
        name, suffixes = found[1], [found[2], *suffixes]
    return name, suffixes


def named_stages(model: str | Path) -> dict[str, str]:
    """The settings that the suffixes of a model's name stand for, as in NAME@paths."""
    suffixes = split_suffixes(model)[1]
    stages = [("operator", one) for one in suffixes if one in OPERATORS]
    return dict(stages + [("search", GENIE)] * (GENIE_SEARCH in suffixes))


def locate(model: str | Path) -> Path:
    """The file of a shipped model, a checkpoint or a run's folder, whatever suffixes its name has."""
    names = {path.stem: path for path in shipped("checkpoints").glob("*.ckpt")}
    name = split_suffixes(model)[0]
    path = names.get(name, Path(name))
    if not path.exists():
        raise InputError(f"{model}: no such file, and not a shipped model ({', '.join(sorted(names))})")
    if path.is_dir() and not (path / LAST).is_file():
        raise InputError(f"{path}: is not a run's folder, since it has no {LAST}")
    return path / LAST if path.is_dir() else path


def read_checkpoint(model: str | Path, may_be_untrained: bool = False) -> dict[str, Any]:
    """Load tensors and built-in types only: nothing that the file names is imported or run."""
    path, suffixes = locate(model), split_suffixes(model)[1]
    if UNTRAINED in suffixes and not may_be_untrained:
        raise InputError(f"{model}: stored weights are needed here, so remove @{UNTRAINED}")
    with reading(path, "a checkpoint"):
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise InputError("is not a leo-unfold checkpoint: it holds more than tensors and plain values") from error
        except RuntimeError as error:
            if "TorchScript" in str(error):
                raise InputError("is an exported TorchScript model, not a checkpoint") from error
            raise
        if not isinstance(checkpoint, dict) or "unfold" not in checkpoint:
            raise InputError("is not a leo-unfold checkpoint")
        require_version(checkpoint["unfold"]["format_version"], FORMAT_VERSION)
        checkpoint = current_checkpoint(checkpoint)
        about = checkpoint["unfold"]
        for stage, choice in named_stages(model).items():
            about[f"trained_{stage}"], about["spec"][stage] = about["spec"].get(stage), choice
        ModelSpec.from_dict(checkpoint["unfold"]["spec"])  # refuse a bad description here, under the file's name
        if not all(value.isfinite().all() for value in checkpoint["state_dict"].values()):
            raise InputError("has weights that are NaN or infinite")
    return checkpoint


def receiver_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    state = checkpoint["state_dict"]
    return {key.removeprefix(PREFIX): value for key, value in state.items() if key.startswith(PREFIX)}


def carried_over(checkpoint: dict[str, Any], own: dict[str, Tensor], operator: str | None) -> dict[str, Tensor]:
    """A checkpoint's weights for a model on this `operator`. Stages that only the model has keep their `own`."""
    about, stored = checkpoint["unfold"], checkpoint["state_dict"]
    if operator == about.get("trained_operator", about["spec"].get("operator")) and "trained_search" not in about:
        return stored
    kept = {key: value for key, value in stored.items() if key in own or not is_of_stage(key.removeprefix(PREFIX))}
    return {key: value for key, value in own.items() if is_of_stage(key.removeprefix(PREFIX))} | kept


def require_fit(module: nn.Module, weights: dict[str, Tensor], source: str | Path) -> None:
    expected = module.state_dict()
    for key in sorted(expected.keys() | weights.keys()):
        shapes = [tuple(side[key].shape) if key in side else "none" for side in (expected, weights)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{source}: its weights do not fit the model: for {key}, expected {shapes[0]}, found {shapes[1]}"
            )


def load_weights(module: nn.Module, weights: dict[str, Tensor], source: str | Path) -> None:
    require_fit(module, weights, source)
    module.load_state_dict(weights)


def import_refusal(source: str | Path, classes: Sequence[str]) -> InputError:
    return InputError(
        f"{source}: names {', '.join(classes)}, and importing a class runs its code. If you trust this file, add "
        "--allow_import (in Python, allow_import=True)"
    )


def require_loaded(source: str | Path, classes: Sequence[str]) -> None:
    """Refuse the classes that would have to be imported."""
    if missing := [name for name in classes if loaded_class(name) is None]:
        raise import_refusal(source, missing)


def last_before(key: str, others: Mapping[str, Tensor]) -> str | None:
    """The same weight of the last layer in `others`, if `key` is in a layer beyond those. Lists may be nested."""
    for place in range(len(INDEX.findall(key))):
        found = list(INDEX.finditer(key))[place]
        before, after = key[: found.start()], key[found.end() :]
        present = [other.removeprefix(before).partition(".")[0] for other in others if other.startswith(before)]
        last = max((int(index) for index in present if index.isdigit()), default=0)
        key = f"{before}{min(int(found[0]), last)}{after}"
    return key if key in others else None


def _at_depth_of(own: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Further layers repeat the last one stored, and layers beyond the model's depth are left out."""
    return {key: stored[last] for key in own if (last := key if key in stored else last_before(key, stored))}


def _with_args(spec: ModelSpec, args: Mapping[str, Any]) -> ModelSpec:
    """Each goes to the first section of the model's that has such a key, or else to its constructor."""
    sections = [name for name in SECTIONS if name != "scenario" and name not in spec.unread]
    for key, value in args.items():
        home = next((name for name in sections if key in vars(getattr(spec, name))), None)
        change: Any = (
            {home: replace(getattr(spec, home), **{key: value})} if home else {"args": spec.args | {key: value}}
        )
        spec = replace(spec, **change)
    return spec


def _transmitter_in(checkpoint: Mapping[str, Any], spec: ModelSpec) -> Transmitter:
    state, codes = checkpoint["state_dict"], None
    if "codebook.pairs" in state:
        codes = learned_codes(state["codebook.pairs"].cpu(), checkpoint["unfold"]["training"]["constant_modulus"])
    return Transmitter(spec.scenario.alphabet if "alphabet.pairs" in state else None, codes)  # type: ignore[arg-type]


def _outline(model: nn.Module) -> list[Any]:
    """All but the weights. If a new model's differs, the user has changed something that a rebuild would lose."""
    plain, set_by_running = (bool, int, float, str, list, tuple), ("training", "estimates_channel")
    return [
        (name, type(part), len(part._forward_hooks), len(part._forward_pre_hooks))
        + tuple(
            (key, isinstance(one, plain) and repr(one)) for key, one in vars(part).items() if key not in set_by_running
        )
        for name, part in model.named_modules()
    ]


def _require_as_built(model: Receiver, link: Scenario, has_changes: bool) -> None:
    """A model that was built or changed by hand cannot be built again."""
    differ = [key for key, value in vars(link).items() if key not in UNREAD and getattr(model.scenario, key) != value]
    name, advice = type(model).__name__, "Give its class or its checkpoint, which is built for each link"
    if has_changes:
        raise InputError(f"{name}: was built or changed by hand, so it takes no slots or args. {advice}")
    if sizes := [key for key in differ if key in SIZES]:
        raise InputError(f"{name}: was built for a link with another {', '.join(sizes)}. {advice}")
    if differ:
        warn(f"{name}: runs as it is, although it was built for a link with another {', '.join(differ)}. {advice}")
