"""The denoiser as one compiled kernel, and its gradient as another."""

import sys
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from unfold import numerics
from unfold.compile.kernels import Kernel, KernelJob, ahead_of_time
from unfold.link.scenario import Scenario
from unfold.receivers.mp_gamp import denoiser, mrf
from unfold.receivers.mp_gamp.layer import Denoiser

# For each input and output of `denoiser.denoise`, the axis of its bursts and that of its slots or symbols.
INPUTS = [(None, None)] * 4 + [(0, 3), (0, 3), (0, 2), (3, 6), (1, 4), (0, 3), (0, 2), (None, 0)]
OUTPUTS = [(0, 3)] * 6 + [(2, 3), (1, 4), (0, 3), (1, 2)]
WITH_GRADIENT = (0, 4, 5, 6, 7, 8, 9)  # of the inputs


def fuse(denoisers: Sequence[Denoiser], scenario: Scenario, components: int, with_gradient: bool) -> None:
    """Give every denoiser the same kernels. Without a C++ compiler they stay as they are.

    Every constant is an input, so they serve all layers and all weights.
    """
    sweeps, example = denoisers[0].sweeps, _example(denoisers[0], scenario, components)
    eager, usual = partial(denoiser.denoise, sweeps=sweeps), _kind(example)
    jobs = [KernelJob(eager, example, INPUTS)]
    if with_gradient:
        jobs.append(
            KernelJob(partial(gradient, sweeps=sweeps), example + _contiguous(eager(example)), INPUTS + OUTPUTS)
        )
    if not (kernels := ahead_of_time(jobs, (denoiser, mrf, numerics, sys.modules[__name__]))):
        return

    def run(inputs: list[Tensor]) -> list[Tensor]:
        """The kernels on the inputs that they were made for, and the eager code on any others."""
        learns = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        if _kind(inputs) != usual or (learns and not with_gradient):
            return denoiser.denoise(inputs, sweeps)
        return list(Differentiable.apply(kernels, *_contiguous(inputs))) if learns else _by_burst(kernels[0], inputs)

    fused = as_module(run)
    for each in denoisers:
        each.fused = fused


def gradient(tensors: list[Tensor], sweeps: int) -> list[Tensor]:
    """From the denoiser's inputs, followed by its outputs' gradients, to the gradients of those `WITH_GRADIENT`.

    It denoises again, so that training need not keep every Gaussian of every layer.
    """
    inputs = [x.detach().requires_grad_(index in WITH_GRADIENT) for index, x in enumerate(tensors[: len(INPUTS)])]
    wanted = [inputs[index] for index in WITH_GRADIENT]
    return list(torch.autograd.grad(denoiser.denoise(inputs, sweeps), wanted, tensors[len(INPUTS) :]))


class Differentiable(torch.autograd.Function):
    """The kernels of `denoise` and of `gradient` as one step of autograd."""

    @staticmethod
    def forward(context: Any, kernels: list[Kernel], *inputs: Tensor) -> tuple[Tensor, ...]:
        denoise, context.gradient = kernels
        context.save_for_backward(*inputs)
        return tuple(denoise(list(inputs)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        found = dict(zip(WITH_GRADIENT, context.gradient(_contiguous(context.saved_tensors + given)), strict=True))
        return None, *(found.get(index) for index in range(len(INPUTS)))


def as_module(run: Kernel) -> nn.Module:
    """TorchScript calls back into Python only through a method, which then sees none of the module's Python objects."""

    class Fused(nn.Module):
        def forward(self, inputs: list[Tensor]) -> list[Tensor]:
            return self.in_python(inputs)

        @torch.jit.ignore
        def in_python(self, inputs: list[Tensor]) -> list[Tensor]:
            return run(inputs)

        def __reduce__(self) -> Any:
            return type(None), ()  # so that a copy is eager, and can be saved or exported

    return Fused()


def _kind(inputs: list[Tensor]) -> list[Any]:
    """The types and fixed sizes. A compiled kernel does not check them, and would read past the end."""
    return [
        (x.is_cpu, x.dtype, [size for axis, size in enumerate(x.shape) if axis not in free])
        for x, free in zip(inputs, INPUTS, strict=True)
    ]


def _contiguous(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [x.contiguous() for x in tensors]


def _by_burst(kernel: Kernel, inputs: list[Tensor]) -> list[Tensor]:
    """A burst at a time, which the cache holds."""
    results = []
    for burst in range(len(inputs[4])):
        pairs = zip(inputs, INPUTS, strict=True)
        results.append(kernel(_contiguous([x if axis is None else x.narrow(axis, burst, 1) for x, (axis, _) in pairs])))
    if len(results) == 1:
        return results[0]
    return [torch.cat(parts, axis) for *parts, (axis, _) in zip(*results, OUTPUTS, strict=True)]


def _example(one: Denoiser, scenario: Scenario, components: int) -> list[Tensor]:
    doppler, delay, angles = scenario.doppler_bins, scenario.delay_bins, scenario.antennas
    # Tracing takes equal sizes for one and the same, so a free size must be unlike every other.
    fixed = {
        doppler,
        delay,
        angles,
        doppler * angles,
        components,
        4,
        6,
        len(one.levels),
        len(one.source),
        len(one.constants.names),
    }
    bursts, slots, symbols = (next(size for size in count(least) if size not in fixed) for least in (3, 13, 641))
    entries = (bursts, doppler, delay, slots, angles)
    shapes = [entries, entries, (bursts, delay, slots, angles), (4, components, 1, bursts, 1, 1, slots, angles)]
    shapes += [(len(one.levels), *entries), (bursts, 6, doppler * angles, slots)]
    return [
        torch.ones(len(one.constants.names)),
        one.levels,
        one.source,
        one.linked,
        *map(torch.ones, shapes),
        torch.zeros(bursts, delay, slots, dtype=torch.long),
        torch.empty(symbols, 0),
    ]
