"""The module paths and the names of earlier releases still import. Each gives the object that replaced it."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from unfold.compat.moved import MOVED as MOVED
from unfold.compat.moved import RENAMED, moved
from unfold.compat.moved import Moved as Moved


class OldNames(SourceFileLoader):
    """Loads a module as usual, and lets it answer to the names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_lost, module)
        super().exec_module(module)


class OldPaths(MetaPathFinder, Loader):
    """Makes a module for each old path, which forwards every name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if (own := name.removeprefix("unfold.")) == name:
            return None
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:  # `git pull` leaves folders with only a cache
            spec.loader = OldNames(name, spec.origin) if own in RENAMED else spec.loader
            return spec
        if (row := moved(own)) is None or (current := find_spec(f"unfold.{row.module}")) is None:
            return None
        return ModuleSpec(name, self, loader_state=row, is_package=current.submodule_search_locations is not None)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        row = module.__spec__.loader_state
        current = import_module(f"unfold.{row.module}")

        def forward(name: str) -> Any:
            value = _named(current, row.renamed.get(name, name))
            if isinstance(value, ModuleType) and value.__name__ == f"{current.__name__}.{name}":
                return import_module(f"{module.__name__}.{name}")  # a submodule has old names of its own
            return value

        names = [*getattr(current, "__all__", [name for name in vars(current) if name[0] != "_"]), *row.renamed]
        vars(module).update(__doc__=current.__doc__, __all__=names, __getattr__=forward)


def _lost(module: ModuleType, name: str) -> Any:
    if today := RENAMED[module.__name__.removeprefix("unfold.")].get(name):
        return _named(module, today)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _named(module: ModuleType, today: str) -> Any:
    elsewhere, _, name = today.rpartition(":")
    return getattr(import_module(f"unfold.{elsewhere}") if elsewhere else module, name)


def install() -> None:
    if not any(isinstance(finder, OldPaths) for finder in sys.meta_path):
        sys.meta_path.insert(0, OldPaths())
