"""Named arrays in .npz, .npy and MATLAB .mat files. Sizes are checked before reading, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from unfold.errors import InputError
from unfold.io.files import atomic, reading

MAX_VALUES = 2**28  # in one array: 2 GiB of single-precision complex numbers
WRITABLE = (".npz", ".mat")


def require_size(name: str, shape: Sequence[int], limit: int = MAX_VALUES) -> None:
    if math.prod(shape) > limit:
        raise InputError(f"{name} of shape {list(shape)} is past the limit of {limit:,} values; split it up")


def require_suffix(path: Path, suffixes: Collection[str]) -> str:
    for suffix in suffixes:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(f"{path}: expected a name that ends in {', '.join(suffixes)}")


def optional_library(name: str, extra: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"this format needs {name}: install it, or leo-unfold with its `{extra}` extra") from error


def read_arrays(path: Path, wanted: Sequence[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """Those of the `wanted` arrays that the file has, in any letter case, and the names of all that it has.

    A .npy file has no names: its array is taken for the first one wanted.
    """
    suffix = require_suffix(path, (*WRITABLE, ".npy"))
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as file:
                return {wanted[0]: _read_npy(file, wanted[0])}, [wanted[0]]
        return _read_npz(path, wanted) if suffix == ".npz" else _read_mat(path, wanted)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or a version 5 .mat file, whole or not at all."""
    suffix = require_suffix(path, WRITABLE)
    if suffix == ".mat" and any(np.asarray(value).nbytes >= 2**31 for value in arrays.values()):
        raise InputError(f"{path}: a .mat file holds under 2 GiB in a variable; write .npz instead")
    with atomic(path) as partial, partial.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        else:
            import_module("scipy.io").savemat(file, arrays, oned_as="column")


def _match(wanted: Sequence[str], names: Iterable[str]) -> dict[str, str]:
    names, matched = list(names), {}
    for key in wanted:
        found = [key] if key in names else [name for name in names if name.strip().lower() == key]
        if len(found) > 1:
            raise InputError(f"has both {found[0]} and {found[1]}; keep one")
        if found:
            matched[key] = found[0]
    return matched


def _read_npy(file: IO[bytes], name: str) -> np.ndarray:
    major, _ = np.lib.format.read_magic(file)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded; save it as a numeric array")
    require_size(name, shape if dtype.itemsize <= 16 else (*shape, dtype.itemsize // 16))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_npz(path: Path, wanted: Sequence[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    with zipfile.ZipFile(path) as archive:
        members, arrays = {name.removesuffix(".npy"): name for name in archive.namelist()}, {}
        for key, name in _match(wanted, members).items():
            with archive.open(members[name]) as file:
                arrays[key] = _read_npy(file, name)
    return arrays, list(members)


def _read_mat(path: Path, wanted: Sequence[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    with path.open("rb") as file:
        head = file.read(520)
        if b"\x89HDF" in (head[:4], head[512:516]):
            return _read_hdf5(path, wanted)
        matlab = import_module("scipy.io")
        listed = {name: (shape, kind) for name, shape, kind in matlab.whosmat(file)}
        matched = _match(wanted, listed)
        for name in matched.values():
            if listed[name][1] in ("cell", "struct", "object", "sparse"):
                raise InputError(f"{name} is a MATLAB {listed[name][1]}; save it as a full numeric array")
            require_size(name, listed[name][0])
        loaded = matlab.loadmat(file, variable_names=list(matched.values()))
    return {key: loaded[name] for key, name in matched.items()}, list(listed)


def _read_hdf5(path: Path, wanted: Sequence[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """MATLAB v7.3 stores axes in reverse, complex numbers as two fields, and text as 16-bit codes."""
    h5py, arrays = optional_library("h5py", "matlab"), {}
    with h5py.File(path, "r") as file:
        names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        for key, name in _match(wanted, names).items():
            if not isinstance(file[name], h5py.Dataset) or file[name].dtype.hasobject or file[name].external:
                raise InputError(f"{name} is not a numeric array")
            require_size(name, file[name].shape[::-1])
            array = np.asarray(file[name]).T
            if array.dtype.names == ("real", "imag"):
                array = array["real"] + 1j * array["imag"]
            elif file[name].attrs.get("MATLAB_class") == b"char":
                array = np.array("".join(map(chr, array.flat)))
            arrays[key] = array
    return arrays, names
