"""Find what we need among the entries of a .npz, .npy or .mat file. Nothing else is loaded, and nothing unpickled."""

import json
import math
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfold.errors import InputError, warn
from unfold.io.arrays import WRITABLE, Variable, require_suffix
from unfold.io.captures.matlab import list_matlab
from unfold.io.files import reading, require_version
from unfold.link.scenario import Scenario

# Of captures and codes files. 2 adds `alphabet`, and 3 the true channel. Their new scenario keys are off by default.
FORMAT_VERSION = 3
NAMES_SHOWN = 20


def list_variables(path: Path, unnamed: str = "codes") -> list[Variable]:
    """What the headers say. The one array of a .npy file is called `unnamed`."""
    suffix = require_suffix(path, (*WRITABLE, ".npy"))
    with reading(path, f"a {suffix} file"):
        if suffix == ".mat":
            return list_matlab(path)
        if suffix == ".npy":
            with path.open("rb") as file:
                return [_describe(file, unnamed, partial(np.load, path, allow_pickle=False))]
        with zipfile.ZipFile(path) as archive:
            return [_describe_member(path, archive, member) for member in archive.namelist()]


def find(
    variables: Sequence[Variable], keys: Sequence[str], fit: Callable[[Variable], int], scope: str = "", hint: str = ""
) -> Variable | None:
    """The variable of one of these names, in any letter case, that fits best.

    Among equals, one in the struct `scope` comes first, then one outside any struct, then the earlier key. A field of
    another struct that does not fit at all is the user's own.
    """

    def rank(one: Variable) -> tuple[Any, ...]:
        near = one.scope in (scope, "")
        return fit(one), one.scope == scope, near, -keys.index(one.key) * near, near and one.name.endswith(one.key)

    named = [one for one in variables if one.key in keys]
    named = [one for one in named if one.scope in (scope, "") or fit(one) or math.prod(one.shape) > 64]
    first, second, *_ = [*sorted(named, key=rank, reverse=True), None, None]
    if first and second and rank(first) == rank(second):
        raise InputError(f"has both {first.name} and {second.name}; keep one{hint}")
    return first


def holdings(variables: Sequence[Variable]) -> str:
    """For a message that says what is missing."""
    shown = sorted(variables, key=lambda one: one.kind != "complex")[:NAMES_SHOWN]
    names = [one.name if one.load else f"{one.name} ({one.kind})" for one in shown]
    return f"it holds {', '.join(names) or 'nothing'}" + (", ..." if len(variables) > NAMES_SHOWN else "")


def stored_settings(path: Path, variables: Sequence[Variable], scope: str) -> dict[str, Any]:
    """The scenario that leo-unfold stored beside the variables of the struct `scope`."""
    notes = {one.key: one for one in variables if one.scope == scope and one.key in ("format_version", "scenario")}
    readable = {key: one for key, one in notes.items() if one.load and (key != "scenario" or one.kind == "text")}
    if "format_version" not in readable:
        return {}
    return settings_of(path, {key: one.read().item() for key, one in readable.items()})


def settings_of(path: Path, notes: dict[str, Any]) -> dict[str, Any]:
    """Every scenario key, or none. Without our `format_version`, or in another form, a `scenario` is the user's own."""
    require_version(notes.get("format_version", 1), FORMAT_VERSION)
    text = notes.get("scenario")
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    if "format_version" not in notes or not isinstance(text, str) or not text.lstrip().startswith("{"):
        return {}
    defaults = {field.name: field.default for field in fields(Scenario)}
    try:
        stored = json.loads(text)
    except ValueError:
        stored = None
    if stored is None or not stored.keys() <= defaults.keys():
        warn(f"{path}: its `scenario` was not written by leo-unfold, and is ignored")
        return {}
    return defaults | stored


def _describe_member(path: Path, archive: zipfile.ZipFile, member: str) -> Variable:
    def load() -> np.ndarray:
        with zipfile.ZipFile(path) as again, again.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with archive.open(member) as file:
        try:
            return _describe(file, member.removesuffix(".npy"), load)
        except ValueError:
            return Variable(member.removesuffix(".npy"), "damaged, or not an array")


def _describe(file: IO[bytes], name: str, load: Callable[[], np.ndarray]) -> Variable:
    major, _ = np.lib.format.read_magic(file)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Variable(name, "pickled Python objects, which are never loaded")
    if dtype.kind in "SU" and math.prod(shape) == 1 and dtype.itemsize < 2**20:
        return Variable(name, "text", shape, load)
    if dtype.kind not in "biufc":
        return Variable(name, f"{dtype}, not numbers")
    return Variable(name, "complex" if dtype.kind == "c" else "real", shape, load)
