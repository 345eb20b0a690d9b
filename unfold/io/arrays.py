"""Limits and names of array files, and how .npz and MATLAB .mat files are written."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.files import atomic

MAX_VALUES = 2**28  # in one array: 2 GiB of single-precision complex numbers
WRITABLE = (".npz", ".mat")


class Variable(NamedTuple):
    """An entry of a file, as its header describes it."""

    name: str  # a field of a struct is `struct.field`
    kind: str  # complex, real or text; for anything else, what to call it in a message
    shape: tuple[int, ...] = ()
    load: Callable[[], np.ndarray] | None = None

    @property
    def key(self) -> str:
        return self.name.rpartition(".")[2].strip().lower()

    @property
    def scope(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def numeric(self) -> bool:
        return self.kind in ("complex", "real")

    def check(self) -> None:
        """Refuse, from the header alone, what cannot be read."""
        if self.load is None:
            raise InputError(f"{self.name} is {self.kind}; save it as a full numeric array")
        require_size(self.name, self.shape)

    def read(self) -> np.ndarray:
        self.check()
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


def optional_library(name: str, extra: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"this format needs the package {name}: install it, or install leo-unfold with its `{extra}` extra"
        ) from error


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or a version 5 .mat file, whole or not at all."""
    suffix = require_suffix(path, WRITABLE)
    if suffix == ".mat" and any(np.asarray(value).nbytes >= 2**31 for value in arrays.values()):
        raise InputError(f"{path}: a variable in a .mat file must be smaller than 2 GiB; write .npz instead")
    with atomic(path) as partial, partial.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        else:
            import_module("scipy.io").savemat(file, arrays, oned_as="column")
