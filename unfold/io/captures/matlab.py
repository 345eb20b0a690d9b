"""List the variables of a MATLAB file, and the fields of its structs, without loading any.

A saved workspace holds much that is none of our business. SciPy cannot list a file that has a string, a date or a table
in it, and loads a struct only whole, so version 5 to 7 files are walked here.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfold.errors import InputError
from unfold.io.arrays import MAX_VALUES, Variable, optional_library

MAX_DEPTH = 4  # of structs within structs
CHUNK_BYTES = 2**20
MATRIX, COMPRESSED, UTF8 = 14, 15, 16  # types of data element
NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    17: "u2",
    18: "u4",
}
STRUCT, CHAR, NUMERIC, OPAQUE = 2, 4, range(6, 16), 17  # classes of array
OTHERS = {1: "cell", 2: "struct array", 5: "sparse matrix", 16: "function handle"}


def list_matlab(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        with optional_library("h5py", "matlab").File(path, "r") as file:
            return list(_hdf5_group(path, file, ""))
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b")):
        form = {ord("#"): "text", ord("O"): "binary"}.get(head[0], "gzipped")
        raise InputError(f"is in Octave's own {form} format. In Octave, load it and then: save -v7 {path.name}")
    if len(head) > 16 and not head.translate(None, b"0123456789eE+-.,;ij \t\r\n"):
        raise InputError(
            f"is text, as `save -ascii` writes it, with no names or imaginary parts. Use: save -v7 {path.name}"
        )
    if 0 in head[:4]:  # version 4 has matrices only, and SciPy does not say which are complex
        matlab = import_module("scipy.io")
        listed = matlab.whosmat(path)
        full = [(name, shape) for name, shape, kind in listed if kind not in ("char", "sparse")]
        return [Variable(name, "complex", shape, partial(_version4, path, name)) for name, shape in full]
    if head[126:128] not in (b"IM", b"MI"):
        raise ValueError("it has no MATLAB header")
    return list({one.name: one for one in _version5(path, "<" if head[126:128] == b"IM" else ">")}.values())


def _version4(path: Path, name: str) -> np.ndarray:
    return import_module("scipy.io").loadmat(path, variable_names=[name])[name]


class _Element:
    """The bytes of one top-level variable, inflated if need be. It moves forward only."""

    def __init__(self, file: IO[bytes], offset: int, order: str) -> None:
        file.seek(offset)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        self.file, self.order, self.position, self.end = file, order, 0, offset + 8 + size
        self.inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if kind not in (MATRIX, COMPRESSED) or self.end > os.fstat(file.fileno()).st_size:
            raise EOFError(f"the variable at byte {offset} is incomplete")
        if kind == MATRIX:
            file.seek(offset)

    def read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            if not (chunk := self._next(min(count - len(data), CHUNK_BYTES))):
                raise EOFError("a variable ends early")
            data += chunk
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if self.inflater is None:
            self.file.seek(position - self.position, os.SEEK_CUR)
            self.position = position
        while self.position < position:
            self.read(min(position - self.position, CHUNK_BYTES))

    def verify(self) -> None:
        """zlib checks its sum only at the end."""
        while self.inflater and self._next(CHUNK_BYTES):
            pass

    def part(self, limit: int = CHUNK_BYTES) -> tuple[int, bytearray]:
        """The type and the bytes of the next data element."""
        self.read(-self.position % 8)
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # up to four bytes fit in the tag
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > limit:
            raise ValueError(f"an element claims {size} bytes")
        return kind, self.read(size)

    def numbers(self, limit: int = CHUNK_BYTES) -> np.ndarray:
        kind, data = self.part(limit)
        if kind == UTF8:
            return np.array([ord(letter) for letter in data.decode(errors="replace")], int)
        return np.frombuffer(data, self.order + NUMBERS[kind])

    def _next(self, count: int) -> bytes:
        if self.inflater is None:
            return self.file.read(max(min(count, self.end - self.file.tell()), 0))
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.file.read(min(2**16, self.end - self.file.tell()))
            if (data := self.inflater.decompress(packed, count)) or not packed:
                return data
        return b""


def _version5(path: Path, order: str) -> Iterator[Variable]:
    offset, size = 128, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            element = _Element(file, offset, order)
            element.read(8)
            yield from _matrix(element, partial(_load, path, offset, order), "")
            offset = element.end


def _matrix(element: _Element, load: Any, name: str) -> Iterator[Variable]:
    """The array whose tag has just been read, and its fields. A field's name is known only to its struct."""
    flags = int(element.numbers()[0])
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    shape = () if kind == OPAQUE else tuple(element.numbers().tolist())
    own = element.part()[1].decode("latin-1")
    if not (name := name or own):  # where MATLAB keeps the contents of its objects
        return
    if kind in NUMERIC or kind == CHAR:
        label = "text" if kind == CHAR else "complex" if is_complex else "real"
        yield Variable(name, label, shape, partial(load, element.position, label, shape))
    elif kind == STRUCT and math.prod(shape) == 1:
        yield Variable(name, "a MATLAB struct")
        width, names = int(element.numbers()[0]), element.part()[1]
        end = element.position
        for start in range(0, len(names) * (name.count(".") < MAX_DEPTH), width or 1):
            if end > 16 * MAX_VALUES // 2 + CHUNK_BYTES:  # MATLAB writes no variable this large
                return
            element.skip_to(end + -end % 8)
            size = struct.unpack(f"{element.order}II", element.read(8))[1]
            end, field = element.position + size, names[start : start + width].split(b"\0")[0].decode("latin-1")
            if size:
                yield from _matrix(element, load, f"{name}.{field}")
    elif kind == OPAQUE:
        element.part()
        yield Variable(name, f"a MATLAB {element.part()[1].decode('latin-1')} object")
    else:
        yield Variable(name, f"a MATLAB {OTHERS.get(kind, 'object')}")


def _load(path: Path, offset: int, order: str, position: int, kind: str, shape: tuple[int, ...]) -> np.ndarray:
    limit = 8 * math.prod(shape)
    with path.open("rb") as file:
        element = _Element(file, offset, order)
        element.skip_to(position)
        array = element.numbers(limit)
        if kind == "complex":  # each part may be stored in any type that holds it
            array = array.astype(np.complex64 if array.dtype.str[1:] == "f4" else np.complex128)
            array.imag = element.numbers(limit)
        element.verify()
    return np.array("".join(map(chr, array))) if kind == "text" else array.reshape(shape, order="F")


def _hdf5_group(path: Path, group: Any, prefix: str) -> Iterator[Variable]:
    """Version 7.3 stores axes in reverse, complex numbers as two fields, and text as 16-bit codes."""
    h5py = import_module("h5py")
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node, name = group[key], prefix + key
        label = node.attrs.get("MATLAB_class", "")
        label = label.decode("latin-1") if isinstance(label, bytes) else str(label)
        if isinstance(node, h5py.Group):
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                raise InputError(f"is in Octave's own HDF5 format. In Octave, load it and then: save -v7 {path.name}")
            is_struct = label in ("", "struct")
            yield Variable(name, "a MATLAB " + ("struct" if is_struct else "sparse matrix or object"))
            if is_struct and prefix.count(".") < MAX_DEPTH:
                yield from _hdf5_group(path, node, f"{name}.")
        elif not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            yield Variable(name, "a link to other files")
        elif "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty") or node.shape is None:
            yield Variable(name, f"a MATLAB {label} object" if "MATLAB_object_decode" in node.attrs else "empty")
        elif node.dtype.kind in "biufc" or node.dtype.names in (("real", "imag"), ("r", "i")):
            kind = "text" if label == "char" else "real" if node.dtype.kind in "biuf" else "complex"
            yield Variable(name, kind, node.shape[::-1], partial(_hdf5_load, path, node.name, kind))
        else:
            yield Variable(name, f"a MATLAB {label or 'cell or struct array'}")


def _hdf5_load(path: Path, name: str, kind: str) -> np.ndarray:
    with import_module("h5py").File(path, "r") as file:
        array = np.asarray(file[name]).T
    if array.dtype.names:
        return array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
    return np.array("".join(map(chr, array.flat))) if kind == "text" else array
