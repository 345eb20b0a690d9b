"""The libraries of the `messages` extra. They are imported on first use, since Sionna takes seconds."""

import gc
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import torch

from unfold.errors import InputError


@cache
def ldpc() -> ModuleType:
    """Sionna's LDPC codes. Importing Sionna reseeds torch's generators, so their states are put back."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        return _imported("sionna.phy.fec.ldpc")


@cache
def anycrc() -> ModuleType:
    return _imported("anycrc")


def require() -> None:
    """Refuse at once if one is missing, without the time that importing takes."""
    for name in ("sionna", "anycrc"):
        if find_spec(name) is None:
            raise InputError(
                f"messages need the `messages` extra, but its package {name} is not installed. In the project's "
                "folder, run `make setup` or `pip install '.[messages]'`"
            )


def _imported(name: str) -> ModuleType:
    require()
    module = import_module(name)
    gc.collect()  # the import leaves reference cycles that hold the caller's frames, and so its samples
    return module
