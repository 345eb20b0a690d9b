"""The receivers of one run: how each is built, and what must stay the same for its results to be kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from unfold.errors import InputError
from unfold.evaluation.loaded import modules_of
from unfold.evaluation.under_test import (
    BUILT_IN,
    ReceiverUnderTest,
    build_under_test,
    fingerprint,
    loaded_under_test,
    model_of,
)
from unfold.io.checkpoint import read_checkpoint, require_loaded
from unfold.io.user_code import code_digest, digest
from unfold.link.scenario import Scenario
from unfold.plugins import load_class, names_a_class
from unfold.receivers.registry import ModelSpec


@dataclass(frozen=True)
class Lineup:
    """`given` says what a label stands for: a name, or a Python object. Any other label is itself a name."""

    given: Mapping[str, Any] = field(default_factory=dict)
    allow_import: bool = False
    compiled: bool = False

    def build(self, label: str, scenario: Scenario, first_release: bool = False) -> ReceiverUnderTest:
        if (name := self.name_of(label)) is None:
            return loaded_under_test(label, self.given[label], scenario)
        return build_under_test(name, scenario, self.allow_import, first_release)

    def name_of(self, label: str) -> str | None:
        """None for a Python object. Nothing can show that one is unchanged, so its results are never kept."""
        name = self.given.get(label, label)
        return name if isinstance(name, str) else None

    def classes(self, label: str) -> list[str]:
        """The user's classes behind a receiver, imported. A name that no link could mend is refused here."""
        name = self.name_of(label)
        if name is None or name in BUILT_IN:
            if name is None and not callable(self.given[label]):
                found = type(self.given[label]).__name__
                raise InputError(f"{label}: a receiver must be a name, a path, a class or a model; found {found}")
            return []
        classes = [name]
        if not names_a_class(name):
            classes = ModelSpec.from_dict(read_checkpoint(model_of(name))["unfold"]["spec"]).classes
            if not self.allow_import:
                require_loaded(name, classes)
        for one in classes:
            load_class(one)
        return classes

    def fingerprints(self, built: Mapping[str, ReceiverUnderTest]) -> dict[str, dict[str, str]]:
        """Digests of the weights, and of the user's code, by label."""
        weights, code = {}, {}
        for label, tested in built.items():
            if (name := self.name_of(label)) is None:
                continue
            if mark := fingerprint(name) + ("" if name == label else f" of {name}"):
                weights[label] = mark
            if parts := [code_digest(one).encode() for one in self.classes(label)]:
                code[label] = digest(parts + (_weights_held(tested) if names_a_class(name) else []))
        return {"weights": weights, "code": code}


def _weights_held(tested: ReceiverUnderTest) -> list[bytes]:
    """A class may load weights from a file of which we know nothing."""
    values = [value for module in modules_of(tested.model) for value in module.state_dict().values()]
    weights = [value for value in values if isinstance(value, Tensor) and not is_lazy(value)]
    return [weight.cpu().to_dense().flatten().contiguous().view(torch.uint8).numpy().tobytes() for weight in weights]
