"""The variables of a MATLAB file, and the fields of its structs."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader

from unfold.errors import InputError
from unfold.io.arrays import Variable

NOT_AN_ARRAY = "a MATLAB struct, cell or object"
OTHER_FORMATS = (b"# ", b"Octave-1-", b"\x1f\x8b", b"  ", b" -")  # Octave's text, binary and gzip; `save -ascii`


def list_matlab(path: Path) -> list[Variable]:
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return list(_version73(path, file, ""))
    with path.open("rb") as file:
        if file.read(16).startswith(OTHER_FORMATS):
            raise InputError(f"is text, or in one of Octave's own formats. Load it, and then: save -v7 {path.name}")
    shapes = {}  # read_mat drops every axis of length 1
    with suppress(TypeError):  # as SciPy does on a workspace with an object in it
        shapes = {name: shape for name, shape, _ in pymatreader.whosmat(path)}
    with warnings.catch_warnings(action="ignore"):  # of objects, which are none of our business
        return list(_fields(pymatreader.read_mat(path), "", shapes))


def _fields(struct: dict[str, Any], prefix: str, shapes: dict[str, tuple[int, ...]]) -> Iterator[Variable]:
    for key, value in struct.items():
        if isinstance(value, np.ndarray | np.number | str | int | float | complex) and not key.startswith("__"):
            array = np.asarray(value)
            array = array.reshape(shapes.get(key, array.shape)) if array.dtype.kind in "iufc" else array
            yield Variable.of(prefix + key, array.dtype, array.shape, partial(np.asarray, array))
        elif not key.startswith("__"):
            yield Variable(prefix + key, NOT_AN_ARRAY)
            yield from _fields(value, f"{prefix}{key}.", {}) if isinstance(value, dict) else ()


def _version73(path: Path, group: h5py.Group, prefix: str) -> Iterator[Variable]:
    """It is HDF5, with the axes in reverse. pymatreader would misread a radio's complex integers, and load it all."""
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node, name = group[key], prefix + key
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise InputError(f"is in Octave's own HDF5 format. Load it, and then: save -v7 {path.name}")
        is_array = isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual or node.dtype.hasobject)
        if is_array and not {"MATLAB_object_decode", "MATLAB_empty"} & set(node.attrs):
            is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
            kind = "text" if is_text else "complex" if node.dtype.kind in "cV" else "real"
            yield Variable(name, kind, node.shape[::-1], partial(_dataset, path, node.name, kind))
        else:
            yield Variable(name, NOT_AN_ARRAY)
            yield from _version73(path, node, f"{name}.") if isinstance(node, h5py.Group) else ()


def _dataset(path: Path, name: str, kind: str) -> np.ndarray:
    with h5py.File(path) as file:
        array = np.asarray(file[name]).T
    if array.dtype.names:
        return array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
    return np.array("".join(map(chr, array.flat))) if kind == "text" else array
