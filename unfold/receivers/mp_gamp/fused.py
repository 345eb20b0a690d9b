"""`denoise`, faster: as a compiled kernel with another for its gradient, and in parts that fit the cache."""

from itertools import repeat
from typing import Any

import torch
from torch import Tensor, nn

from unfold.compile.kernels import Kernel, kernel_for
from unfold.receivers.mp_gamp.denoiser import WITH_GRADIENT, denoise, gradient

# The axes of `denoise`'s inputs and outputs. B counts the bursts, S the slots and C the symbols of all devices.
INPUTS = ["", "", "", "", "B..S.", "B..S.", "B.S.", "...B..S.", ".B..S.", "B..S", "B.S", "C."]
OUTPUTS = ["B..S."] * 6 + ["..BS", ".B..S.", "B..S", ".BC"]


def compiled(sweeps: int, inputs: list[Tensor]) -> list[Tensor]:
    """Every constant is an input, so one kernel serves all layers and all weights."""
    kernel = kernel_for(denoise, sweeps, inputs, INPUTS)
    if kernel is None:
        return denoise(sweeps, inputs)
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return list(Differentiable.apply(kernel, sweeps, *inputs))
    return in_parts(kernel, "B", 1, inputs)


def in_parts(function: Kernel, axis: str, size: int, inputs: list[Tensor]) -> list[Tensor]:
    """Run on `size` entries of an axis at a time. An output without that axis is the sum over the parts."""
    split = [
        x.split(size, layout.index(axis) - len(layout)) if axis in layout else repeat(x)
        for x, layout in zip(inputs, INPUTS, strict=True)
    ]
    results = [function([x.contiguous() for x in part]) for part in zip(*split, strict=False)]
    if len(results) == 1:
        return results[0]
    return [
        torch.cat(parts, layout.index(axis)) if axis in layout else torch.stack(parts).sum(0)
        for *parts, layout in zip(*results, OUTPUTS, strict=True)
    ]


class Differentiable(torch.autograd.Function):
    """The kernels of `denoise` and of `gradient` as one step of autograd."""

    @staticmethod
    def forward(context: Any, kernel: Kernel, sweeps: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        context.sweeps = sweeps
        context.save_for_backward(*inputs)
        return tuple(kernel(list(inputs)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        tensors = [*context.saved_tensors, *given]
        kernel = kernel_for(gradient, context.sweeps, tensors, INPUTS + OUTPUTS)
        found = dict(zip(WITH_GRADIENT, kernel(tensors) if kernel else gradient(context.sweeps, tensors), strict=True))
        return None, None, *(found.get(index) for index in range(len(INPUTS)))


class Fused(nn.Module):
    """`compiled`, for a `Denoiser`. TorchScript calls back into Python only through a module's method."""

    def forward(self, sweeps: int, inputs: list[Tensor]) -> list[Tensor]:
        return self.in_python(sweeps, inputs)

    @torch.jit.ignore
    def in_python(self, sweeps: int, inputs: list[Tensor]) -> list[Tensor]:
        return compiled(sweeps, inputs)

    def __reduce__(self) -> Any:
        return type(None), ()  # so that a copy is eager, and can be saved or exported
