"""Limits and names of array files, and how .npz and MATLAB .mat files are written."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.files import atomic

MAX_VALUES = 2**28  # in one array: 2 GiB of single-precision complex numbers
MAX_MAT_BYTES = 2**31 - 1  # in one variable of a version 5 .mat file
WRITABLE = (".npz", ".mat")


class Variable(NamedTuple):
    """An entry of a file. Where the format allows, it is not loaded until it is read."""

    name: str  # a field of a struct is `struct.field`
    kind: str  # complex, real or text; for anything else, what to call it in a message
    shape: tuple[int, ...] = ()
    load: Callable[[], np.ndarray] | None = None

    @classmethod
    def of(cls, name: str, dtype: np.dtype, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> "Variable":
        if dtype.kind in "biufc":
            return cls(name, "complex" if dtype.kind == "c" else "real", shape, load)
        if dtype.kind == "U" and math.prod(shape) == 1:
            return cls(name, "text", shape, load)
        return cls(name, "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype}, not numbers")

    @property
    def key(self) -> str:
        return self.name.rpartition(".")[2].strip().lower()

    @property
    def scope(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def numeric(self) -> bool:
        return self.kind in ("complex", "real")

    def checked(self) -> "Variable":
        """Refuse, from the header alone, what cannot be read."""
        if self.load is None:
            raise InputError(f"{self.name} is {self.kind}; save it as a full numeric array")
        require_size(self.name, self.shape)
        return self

    def read(self) -> np.ndarray:
        self.checked()
        assert self.load is not None
        return self.load()


def require_size(
    name: str, shape: Sequence[int], limit: int = MAX_VALUES, cure: str = "split it into smaller files"
) -> None:
    """`cure` may name `{most}`, the longest first axis that fits."""
    if math.prod(shape) > limit:
        cure = cure.format(most=limit // math.prod(shape[1:]))
        raise InputError(f"{name} of shape {list(shape)} exceeds the limit of {limit:,} values; {cure}")


def require_suffix(path: Path, suffixes: Collection[str]) -> str:
    for suffix in suffixes:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(f"{path}: expected a name that ends in {', '.join(suffixes)}")


def shaped(name: str, values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Finite values in this shape, in which -1 is any length. Axes of length 1 may be missing, as MATLAB drops them."""
    full = [max(values.size // abs(math.prod(shape)), 1) if size == -1 else size for size in shape]
    if list(values.squeeze().shape) != [size for size in full if size != 1]:
        expected = ", ".join("any" if size == -1 else str(size) for size in shape)
        raise InputError(f"{name}: expected shape [{expected}], found {list(values.shape)}")
    if not np.isfinite(values).all():
        raise InputError(f"{name}: holds NaN or infinity")
    return np.ascontiguousarray(values).reshape(full)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or a version 5 .mat file, whole or not at all."""
    suffix = require_suffix(path, WRITABLE)
    if suffix == ".mat" and any(np.asarray(value).nbytes > MAX_MAT_BYTES for value in arrays.values()):
        raise InputError(f"{path}: a variable in a .mat file must be smaller than 2 GiB; write .npz instead")
    with atomic(path) as partial, partial.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        else:
            import_module("scipy.io").savemat(file, arrays, oned_as="column")
