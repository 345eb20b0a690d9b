"""The source files behind a user's class, and digests that tell when code has changed."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from itertools import accumulate
from pathlib import Path
from types import ModuleType

from unfold.plugins import load_class

PACKAGE = Path(__file__).resolve().parents[1]
DECIDES_RESULTS = ("link", "nn", "dsp", "sensing", "receivers")
INSTALLED = {"site-packages", "dist-packages"}


def source_files(name: str) -> list[Path]:
    """The files of a class and of its bases, and of all the user's modules that they import. The class is imported.

    Installed libraries are left out, unless the class itself is from one.
    """
    loaded = load_class(name)
    own = getattr(loaded, "__module__", "").partition(".")[0]
    source = name.rpartition(":")[0]
    modules = [source, *(getattr(part, "__module__", "") for part in getattr(loaded, "__mro__", [loaded]))]
    waiting = [(Path(source).resolve(), "")] if source.endswith(".py") else []
    waiting += _files_of(modules, own)
    found: list[Path] = []
    while waiting:
        path, package = waiting.pop(0)
        if path not in found:
            found.append(path)
            waiting += _files_of(_imported(path, package), own)
            waiting += _not_yet_imported(path, package)
    return found


def code_digest(name: str) -> str:
    """It changes with the code of a class, and not with comments or layout. A notebook's class has none."""
    return digest(sorted(ast.unparse(ast.parse(path.read_bytes())).encode() for path in source_files(name)))


@cache
def package_digest() -> str:
    """Of this package's own simulator and receivers."""
    return digest(path.read_bytes() for part in DECIDES_RESULTS for path in sorted((PACKAGE / part).rglob("*.py")))


def digest(parts: Iterable[bytes]) -> str:
    running = hashlib.sha256()
    for part in parts:
        running.update(part)
    return running.hexdigest()[:16]


def _files_of(names: Iterable[str], own: str) -> Iterator[tuple[Path, str]]:
    """The file and the package of each of the user's modules among these."""
    for name in names:
        module, top = sys.modules.get(name), name.partition(".")[0]
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if file and file.endswith(".py") and top not in sys.stdlib_module_names and top != PACKAGE.name:
            path = Path(file).resolve()
            if path.is_file() and (top == own or not INSTALLED & set(path.parts)):
                yield path, getattr(module, "__package__", None) or ""


def _imported(path: Path, package: str) -> Iterator[str]:
    """The modules that a file names, each with its packages, whose code runs too."""
    for name in _named(path, package):
        yield from accumulate(name.split("."), "{}.{}".format)


def _named(path: Path, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            names = (str(one.value) for one in node.args[:1] if isinstance(one, ast.Constant))
            yield from (name for name in names if name[:1].isidentifier())
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # a relative import outside a package
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _not_yet_imported(path: Path, package: str) -> Iterator[tuple[Path, str]]:
    """The user's modules that a file may import inside a function that has not run."""
    roots = [Path(), path.parent, *(Path(one) for one in sys.path if not INSTALLED & set(Path(one).parts))]
    for name in _imported(path, package):
        stem = Path(*name.split("."))
        if name not in sys.modules and stem.parts[0] not in (PACKAGE.name, *sys.stdlib_module_names):
            for file in (stem.with_suffix(".py"), stem / "__init__.py"):
                found = (root / file for root in roots if (root / file).is_file())
                yield from ((one.resolve(), ".".join(file.parent.parts)) for one in found)
