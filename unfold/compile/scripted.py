"""A scripted module that shares an eager one's weights. It calls torch faster than Python, and frees the lock."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from unfold.compile.kernels import announce
from unfold.errors import one_line, warn


@dataclass
class Scripted:
    """Holds it apart from the module's children, so that it is in no checkpoint."""

    module: Any

    def __reduce__(self) -> Any:
        return type(None), ()  # so that a copy is eager, and can be saved or exported


@contextmanager
def quiet_torchscript() -> Iterator[None]:
    """torch warns at every call that TorchScript is deprecated."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.* is (deprecated|not supported)")
        yield


def has_torchscript() -> bool:
    """Whether this torch can script and save anything at all. A coming release may refuse."""
    try:
        with quiet_torchscript():
            torch.jit.save(torch.jit.script(nn.Identity()), io.BytesIO())
    except Exception:
        return False
    return True


def scripted_copy(module: nn.Module) -> Scripted | None:
    """None, with a warning, if the module does not script. A user's own parts need not."""
    name = type(module).__name__
    announce(f"Compiling {name} to TorchScript.")
    try:
        with quiet_torchscript():
            return Scripted(torch.jit.script(module).eval())
    except Exception as error:  # scripting raises many kinds
        cause = "TorchScript cannot script it"
        if not has_torchscript():
            cause = f"torch {torch.__version__} does not support TorchScript"
        warn(f"{name} is not compiled and runs eager, since {cause}: {one_line(error)[:300]}")
        return None
