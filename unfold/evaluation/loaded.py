"""Receivers that are given as Python objects, and not by name."""

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

from torch import nn

from unfold.errors import InputError, warn
from unfold.io.checkpoint import load_weights
from unfold.link.scenario import Scenario
from unfold.receivers.interface import Receiver
from unfold.receivers.registry import spec_of

SIZES = ("delay_bins", "doppler_bins", "prefix", "array_z", "array_y", "alphabet")
UNREAD = ("activity", "snr_db", "ebn0_db", "cn0_dbhz", "codes", "channel")  # by any fair receiver
STATE = ("training", "estimates_channel")  # running a receiver sets these


def for_link(label: str, given: Any, scenario: Scenario) -> Any:
    """A class, a model or a function as something that decodes this link. The user's own object is left as it is."""
    if isinstance(given, type):
        return given(scenario)
    if isinstance(given, nn.Module) and not isinstance(given, Receiver) and hasattr(given, "training_step"):
        given = getattr(given, "receiver", given)
    if isinstance(given, Receiver):
        if (spec := spec_of(given)) and _outline(spec.build()) == _outline(given):
            rebuilt = replace(spec, scenario=scenario).build()
            load_weights(rebuilt, given.state_dict(), label)
            return rebuilt
        _check_link(label, given.scenario, scenario)
    with suppress(RuntimeError, TypeError):  # not every module can be copied
        given = deepcopy(given) if isinstance(given, nn.Module) else given
    return given


def modules_of(holder: Any) -> Iterator[nn.Module]:
    """A receiver if it is a torch module, or else those among its attributes."""
    if isinstance(holder, nn.Module):
        yield holder
        return
    for value in getattr(holder, "__dict__", {}).values():
        inner = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
        yield from (one for one in inner if isinstance(one, nn.Module))


def _outline(model: nn.Module) -> list[Any]:
    """All but the weights. If a new model's differs, the user has changed something that a rebuild would lose."""
    plain = (bool, int, float, str, list, tuple)
    return [
        (name, type(part), len(part._forward_hooks), len(part._forward_pre_hooks))
        + tuple(
            (key, repr(value) if isinstance(value, plain) else None)
            for key, value in vars(part).items()
            if key not in STATE
        )
        for name, part in model.named_modules()
    ]


def _check_link(label: str, own: Scenario, scenario: Scenario) -> None:
    differ = [key for key, value in vars(scenario).items() if key not in UNREAD and getattr(own, key) != value]
    advice = "Give its class or its checkpoint, which is built for each link"
    if sizes := [key for key in differ if key in SIZES]:
        raise InputError(f"{label}: was built for a link with another {', '.join(sizes)}. {advice}")
    if differ:
        warn(f"{label}: runs as it is, although it was built for a link with another {', '.join(differ)}. {advice}")
