"""A module's TorchScript twin. It calls torch faster than Python does, and lets other threads run meanwhile."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from unfold.errors import InputError, warn
from unfold.kernels import announce


@dataclass
class Twin:
    """Holds it apart from the module's children, so that it is in no checkpoint."""

    module: Any

    def __reduce__(self) -> Any:
        return type(None), ()  # so that a copy is eager, and can be saved or exported


def twin_of(module: nn.Module) -> Twin | None:
    """None, with a warning, if the module does not script. A user's own parts need not."""
    announce(f"Compiling {type(module).__name__} to TorchScript.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*torch.jit.* is deprecated")
            return Twin(torch.jit.script(module).eval())
    except (InputError, OSError, RuntimeError, torch.jit.frontend.FrontendError) as error:
        warn(f"{type(module).__name__} runs eager, since it does not script: {' '.join(str(error).split())[:300]}")
        return None
