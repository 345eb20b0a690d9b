"""Find what we need among the entries of a .npz, .npy or .mat file. Nothing is ever unpickled."""

import json
import math
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfold.errors import InputError, warn
from unfold.io.arrays import WRITABLE, Variable, require_suffix
from unfold.io.files import reading, require_version
from unfold.io.migrations import CAPTURE_VERSION, current_link

NAMES_SHOWN = 20


def list_variables(path: Path, unnamed: str = "codes") -> list[Variable]:
    """The one array of a .npy file is called `unnamed`."""
    suffix = require_suffix(path, (*WRITABLE, ".npy"))
    with reading(path, f"a {suffix} file"):
        if suffix == ".mat":
            from unfold.io.captures.matlab import list_matlab  # its libraries are slow to import

            return list_matlab(path)
        if suffix == ".npy":
            return [_header(path.open("rb"), unnamed, partial(np.load, path))]
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return [_header(archive.open(name), name[:-4], partial(_member, path, name)) for name in names]


def find(variables: Sequence[Variable], key: str, scope: str = "", least: int = 1, hint: str = "") -> Variable | None:
    """The array of this name, in any letter case, with at least so many values.

    One in the struct `scope` comes first, then one outside any struct, and then any other.
    """
    named = [one for one in variables if one.key == key and one.numeric and math.prod(one.shape) >= least]
    for found in ([one for one in named if one.scope == scope], [one for one in named if not one.scope], named):
        found = [one for one in found if one.name.endswith(key)] or found  # `y` before a spectrum `Y`
        if len(found) > 1:
            raise InputError(f"has both {found[0].name} and {found[1].name}; keep one{hint}")
        if found:
            return found[0]
    return None


def holdings(variables: Sequence[Variable]) -> str:
    """For a message that says what is missing."""
    shown = sorted(variables, key=lambda one: one.kind != "complex")[:NAMES_SHOWN]
    names = [one.name if one.numeric else f"{one.name} ({one.kind})" for one in shown]
    return f"it holds {', '.join(names) or 'nothing'}" + (", ..." if len(variables) > NAMES_SHOWN else "")


def notes_of(variables: Sequence[Variable], scope: str) -> dict[str, Any]:
    """What leo-unfold stored beside the variables of the struct `scope`."""
    kinds = {"format_version": "real", "scenario": "text", "test_bursts": "real"}
    return {one.key: one.read().item() for one in variables if one.scope == scope and kinds.get(one.key) == one.kind}


def settings_of(path: Path, notes: dict[str, Any]) -> dict[str, Any]:
    """Every scenario key, or none. Without our `format_version`, or in another form, a `scenario` is the user's own."""
    require_version(notes.get("format_version", 1), CAPTURE_VERSION)
    text = notes.get("scenario")
    if "format_version" not in notes or not isinstance(text, str) or not text.startswith("{"):
        return {}
    if (stored := json.loads(text)).keys() <= current_link({}).keys():
        return current_link(stored)
    warn(f"{path}: its `scenario` was not written by leo-unfold, and is ignored")
    return {}


def _member(path: Path, name: str) -> np.ndarray:
    with np.load(path) as archive:
        return archive[name]


def _header(file: IO[bytes], name: str, load: Callable[[], np.ndarray]) -> Variable:
    with file:
        is_short = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return Variable.of(name, dtype, shape, load)
