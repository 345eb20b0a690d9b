"""The settings of a `ReceiverModule` that are out of range, or that have no effect."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from inspect import signature
from typing import Any

from unfold.errors import InputError, InputWarning, require_range
from unfold.io.config import flatten
from unfold.receivers.registry import ModelSpec
from unfold.training.weights import RATES, trained_parts


class IdleSettingWarning(InputWarning):
    """A setting has no effect."""


def check_settings(settings: Mapping[str, Any]) -> None:
    for key in RATES.values():
        require_range(f"model.{key}", settings[key], 0)
    require_range("model.rate_decay", settings["rate_decay"], 0, 1)
    if settings["clip_norm"] is not None:
        require_range("model.clip_norm", settings["clip_norm"], 1e-9)
    if not isinstance(weights := settings["loss_weights"] or {}, Mapping):
        raise InputError(f"model.loss_weights must give a number for each name, found {weights!r}")
    for name, weight in weights.items():
        require_range(f"model.loss_weights.{name}", weight, 0)


def idle_model_settings(module: Any) -> dict[str, str]:
    """The keys and sections that this module ignores, each with the reason."""
    trained = trained_parts(module)
    idle = module.spec.unread
    idle |= {key: f"no weight of the {part} is trained" for part, key in RATES.items() if part not in trained}
    if module.started_from is not None:
        idle.setdefault("network.constants", "model.start_from replaces these initial values")
    if "head" not in idle and module.spec.head.kind not in ("device", "symbol"):
        idle |= dict.fromkeys(("head.widths", "head.chip_widths"), f"the head {module.spec.head.kind} does not read it")
    idle = _idle_in_stages(module.spec, module.receiver) | idle
    if module.codebook is None:
        idle |= dict.fromkeys(("constant_modulus", "codebook_rate"), "it needs model.learn_codes")
    if module.schedule.make is not None:
        idle["rate_decay"] = "lr_scheduler replaces it"
    if module.make_optimizer is not None:
        idle |= dict.fromkeys((*RATES.values(), "rate_decay"), "optimizer replaces it")
    return {f"model.{key}": reason for key, reason in idle.items()}


def _idle_in_stages(spec: ModelSpec, receiver: Any) -> dict[str, str]:
    """Settings that a shipped receiver's depth, operator or readout leaves unread."""
    idle, has_network = {}, "network" not in spec.unread
    section, settings = ("network", vars(spec.network)) if has_network else ("args", spec.args)
    if spec.is_shipped_kind and (after := settings.get("search_after")):
        layers = spec.network.layers if has_network else len(receiver.layers)
        if min(after) >= layers:
            idle[f"{section}.search_after"] = f"a search comes between two layers, and there are only {layers}"
    if has_network and receiver.operator != "taps":
        keys = ["centre_doppler", *(() if spec.network.layer else ("phi_taps", "phi_ramp"))]
        idle |= {f"network.{key}": "it needs model.operator=taps" for key in keys}
    if has_network and receiver.readout is not None:
        keys = ["network.energy_threshold", "head.smooth_channel", "head.chip_widths"]
        keys += ["head.widths"] if spec.readout and receiver.head is None else []
        idle |= dict.fromkeys(keys, "this model's readout does not read it")
    return idle


def warn_of_idle(idle: Mapping[str, str], given: Iterable[str]) -> None:
    """Name each of the `given` keys that is idle, or is in an idle section."""
    by_reason: dict[str, list[str]] = {}
    for key in dict.fromkeys(given):
        if reason := next((idle[name] for name in idle if f"{key}.".startswith(f"{name}.")), None):
            by_reason.setdefault(reason, []).append(key)
    for reason, keys in by_reason.items():
        message = f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect: {reason}"
        warnings.warn(message, IdleSettingWarning, stacklevel=3)


def warn_of_idle_arguments(module: Any, kind: Any, only: Collection[str] | None = None) -> None:
    """In Python, an argument of the class `kind` counts as given if it is not at its default."""
    defaults = {name: one.default for name, one in signature(kind).parameters.items()}
    defaults = flatten({name: asdict(one) if is_dataclass(one) else one for name, one in defaults.items()})  # type: ignore[arg-type]
    changed = [key for key, value in flatten(kind.settings(module)["model"]).items() if value != defaults.get(key)]
    given = [key for key in changed if only is None or key.partition(".")[0] in only]
    warn_of_idle(idle_model_settings(module), [f"model.{key}" for key in given])


@contextmanager
def held_warnings() -> Iterator[None]:
    """For a caller that knows better which settings the user gave, and which a checkpoint did."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdleSettingWarning)
        yield
