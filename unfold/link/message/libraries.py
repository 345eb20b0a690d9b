"""The libraries of the `messages` extra. They are imported on first use, since Sionna takes seconds."""

import importlib
from functools import cache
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


def _imported(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"messages need the `messages` extra, which brings {name.partition('.')[0]} ({error}). "
            "In the project's folder, run `make setup` or `pip install '.[messages]'`"
        ) from error
