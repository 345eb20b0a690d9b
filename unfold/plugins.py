"""Users' classes, named as FILE.py:Class or module:Class."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any, TypeVar

from unfold.errors import InputError

Part = TypeVar("Part")
Choice = TypeVar("Choice", str, str | None)

FILE_PREFIX = "unfold_user_"  # of the modules made from FILE.py
_GIVEN: dict[str, type] = {}  # classes that were given as objects, and that their names alone would not find


def names_a_class(name: str | None) -> bool:
    return name is not None and ":" in name and name.rpartition(":")[2].isidentifier()


def require_choice(key: str, value: Choice, ours: Sequence[str | None], args: Mapping[str, Any]) -> Choice:
    """One of `ours`, in any letter case, or the name of a class. Only a class takes `args`. Nothing is imported."""
    if names_a_class(value):
        return value
    plain = value if value is None else value.strip().lower()
    if plain not in ours:
        choices = ", ".join([*filter(None, ours), "FILE.py:Class"])
        raise InputError(f"{key} must be {choices} or module:Class, found {value!r}")
    if args:
        raise InputError(f"{key} does not name your own class, so it cannot take the arguments {', '.join(args)}")
    return plain


def build_part(base: type[Part], name: str | None, first: Sequence[Any], args: Mapping[str, Any]) -> Part:
    """An instance of the subclass of `base` that `name` names, or of `base` itself for None."""
    chosen = base if name is None else load_class(name)
    if not (isinstance(chosen, type) and issubclass(chosen, base)):
        raise InputError(f"{name}: must be a subclass of unfold.parts.{base.__name__}")
    return instantiate(chosen, name, first, args)


def instantiate(chosen: Callable[..., Part], name: str | None, first: Sequence[Any], args: Mapping[str, Any]) -> Part:
    try:
        inspect.signature(chosen).bind(*first, **args)
    except TypeError as error:
        raise InputError(f"{name}: its constructor does not accept the arguments in the config ({error})") from error
    return chosen(*first, **args)


def name_of(given: type) -> str:
    """The name under which a checkpoint stores a class. `load_class` gives that very class back in this process."""
    source = given.__module__
    file = _file_of(given)
    if file and (source.startswith(FILE_PREFIX) or (source == "__main__" and _has_main_guard(file))):
        source = str(file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file)
    name = f"{source}:{given.__name__}"
    _GIVEN.pop(name, None)
    if loaded_class(name) is not given:
        _GIVEN[name] = given
    return name


def loaded_class(name: str) -> type | None:
    """The class that `name` names, if this process has it already. No code is run."""
    source, _, class_name = name.rpartition(":")
    if name in _GIVEN:
        return _GIVEN[name]
    in_file = source.endswith(".py")  # the running script may have defined it, or imported it
    found = getattr(sys.modules.get("__main__" if in_file else source), "__dict__", {}).get(class_name)
    if not isinstance(found, type) or (in_file and _file_of(found) != Path(source).resolve()):
        return None
    return found


def load_class(name: str) -> Any:
    """Import what `name` names. This runs the user's code."""
    if found := loaded_class(name):
        return found
    source, _, class_name = name.rpartition(":")
    if source == "__main__":
        raise InputError(
            f"{name}: was defined in a notebook, or in a script with no `if __name__ == '__main__':`. "
            f"Define or import {class_name} before loading the model in Python"
        )
    if "" not in sys.path:
        sys.path.append("")  # as `python` would, find modules in the current folder
    try:
        module = _load_file(Path(source)) if source.endswith(".py") else import_module(source)
    except (ModuleNotFoundError, SyntaxError) as error:
        raise InputError(f"{name}: {error}") from error
    if not hasattr(module, class_name):
        raise InputError(f"{source}: has no class {class_name}")
    return getattr(module, class_name)


def _file_of(given: type) -> Path | None:
    file = getattr(sys.modules.get(given.__module__), "__file__", None)
    return Path(file).resolve() if file and file.endswith(".py") and Path(file).is_file() else None


def _has_main_guard(script: Path) -> bool:
    """Without one, importing the script for its class would train again."""
    tests = [ast.unparse(node.test) for node in ast.parse(script.read_bytes()).body if isinstance(node, ast.If)]
    return "__name__ == '__main__'" in tests


def _load_file(path: Path) -> ModuleType:
    """Run a file once for each content, as a module that TorchScript and pickle can find by its name.

    A spawned process inherits `sys.path`, but no module. So the code is imported from a copy on that path, and a
    worker runs the same code as its parent, even if the file has been edited since.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    path, source = path.resolve(), path.read_bytes()
    name = FILE_PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:12]
    if name not in sys.modules and find_spec(name) is None:
        if (folder := _copies().name) not in sys.path:
            sys.path.append(folder)
        copy = f"__file__ = {str(path)!a}\nexec(compile({source!r}, __file__, 'exec'))\n"
        Path(folder, f"{name}.py").write_text(copy, encoding="ascii")
        invalidate_caches()
    return import_module(name)


@cache
def _copies() -> TemporaryDirectory[str]:
    """It is removed when this process ends."""
    return TemporaryDirectory(prefix=FILE_PREFIX)
