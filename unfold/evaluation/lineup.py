"""The receivers of one run: how each is built, and what must stay the same for its results to be kept."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from unfold.errors import InputError, warn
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
from unfold.io.user_code import code_digest, digest, source_files
from unfold.link.scenario import Scenario
from unfold.plugins import load_class, names_a_class
from unfold.receivers.registry import ModelSpec

_IMPORTED: dict[Path, str] = {}  # the code of the user's modules, as this process first saw it


@dataclass(frozen=True)
class Lineup:
    """`given` says what a label stands for: a name, or a Python object. Any other label is itself a name."""

    given: Mapping[str, Any] = field(default_factory=dict)
    allow_import: bool = False
    compiled: bool = False
    _classes: dict[str, list[str]] = field(default_factory=dict, init=False)  # reading a checkpoint is slow
    _first: dict[str, list[str]] = field(default_factory=dict, init=False)  # the digests at each name's first build

    def build(self, label: str, scenario: Scenario, first_release: bool = False) -> ReceiverUnderTest:
        if (name := self.name_of(label)) is None:
            return loaded_under_test(label, self.given[label], scenario)
        tested = build_under_test(name, scenario, self.allow_import, first_release)
        marks = [fingerprint(name), *map(code_digest, self.classes(label))]
        if self._first.setdefault(name, marks) != marks:
            raise InputError(f"{name}: its weights or its code changed during this run. Run the command again")
        return tested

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
        if name in self._classes:
            return self._classes[name]
        classes = [name]
        if not names_a_class(name):
            classes = ModelSpec.from_dict(read_checkpoint(model_of(name))["unfold"]["spec"]).classes
            if not self.allow_import:
                require_loaded(name, classes)
        for one in classes:
            load_class(one)
        return self._classes.setdefault(name, classes)

    def fingerprints(self, built: Mapping[str, ReceiverUnderTest]) -> dict[str, dict[str, str]]:
        """Digests of the weights, and of the user's code, by label."""
        weights, code = {}, {}
        for label, tested in built.items():
            if (name := self.name_of(label)) is None:
                continue
            if mark := fingerprint(name) + ("" if name == label else f" of {name}"):
                weights[label] = mark
            if parts := [code_mark(one).encode() for one in self.classes(label)]:
                code[label] = digest(parts + (_weights_held(tested) if names_a_class(name) else []))
        return {"weights": weights, "code": code}


def code_mark(name: str) -> str:
    """The digest of a class's code. Results get another if Python may still hold a module as it was before an edit."""
    reread = Path(name.rpartition(":")[0]).resolve()  # FILE.py itself is run again after each edit
    code = {path: ast.dump(ast.parse(path.read_bytes())) for path in source_files(name) if path != reread}
    if edited := [path.name for path in code if _IMPORTED.setdefault(path, code[path]) != code[path]]:
        warn(f"{', '.join(edited)}: was edited after Python imported it, so the old code may still run. Restart Python")
    return code_digest(name) + " (edited after its import)" * bool(edited)


def _weights_held(tested: ReceiverUnderTest) -> list[bytes]:
    """A class may load weights from a file of which we know nothing."""
    values = [value for module in modules_of(tested.model) for value in module.state_dict().values()]
    weights = [value for value in values if isinstance(value, Tensor) and not is_lazy(value)]
    return [weight.cpu().to_dense().flatten().contiguous().view(torch.uint8).numpy().tobytes() for weight in weights]
