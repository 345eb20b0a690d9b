"""A scripted module that shares an eager one's weights. It calls torch faster than Python, and frees the lock."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from unfold.compile.kernels import announce
from unfold.errors import InputError, warn


@dataclass
class Scripted:
    """Holds it apart from the module's children, so that it is in no checkpoint."""

    module: Any

    def __reduce__(self) -> Any:
        return type(None), ()  # so that a copy is eager, and can be saved or exported


def scripted_copy(module: nn.Module) -> Scripted | None:
    """None, with a warning, if the module does not script. A user's own parts need not."""
    announce(f"Compiling {type(module).__name__} to TorchScript.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*torch.jit.* is deprecated")
            return Scripted(torch.jit.script(module).eval())
    except (InputError, OSError, RuntimeError, torch.jit.frontend.FrontendError) as error:
        warn(f"{type(module).__name__} runs eager, since it does not script: {' '.join(str(error).split())[:300]}")
        return None
