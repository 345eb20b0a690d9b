"""The module paths of earlier releases still import. Each gives the objects of the module that replaced it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from unfold.compat.moved import moved


class OldPaths(MetaPathFinder, Loader):
    """Makes a module for each old path, which forwards every name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        row = moved(name.removeprefix("unfold.")) if name.startswith("unfold.") else None
        if row is None or (current := find_spec(f"unfold.{row.module}")) is None:
            return None
        return ModuleSpec(name, self, loader_state=row, is_package=current.submodule_search_locations is not None)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        row = module.__spec__.loader_state
        current = import_module(f"unfold.{row.module}")

        def forward(name: str) -> Any:
            elsewhere, _, today = row.renamed.get(name, name).rpartition(":")
            value = getattr(import_module(f"unfold.{elsewhere}") if elsewhere else current, today)
            if isinstance(value, ModuleType) and value.__name__ == f"{current.__name__}.{name}":
                return import_module(f"{module.__name__}.{name}")  # a submodule has old names of its own
            return value

        names = [*getattr(current, "__all__", [name for name in vars(current) if name[0] != "_"]), *row.renamed]
        vars(module).update(__doc__=current.__doc__, __all__=names, __getattr__=forward)


def install() -> None:
    if not any(isinstance(finder, OldPaths) for finder in sys.meta_path):
        sys.meta_path.append(OldPaths())
