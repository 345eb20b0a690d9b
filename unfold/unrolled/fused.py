"""The denoiser as one compiled kernel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfold import numerics
from unfold.kernels import OPTIONS, Kernel, ahead_of_time, announce, has_compiler, quick_algebra
from unfold.link.scenario import Scenario
from unfold.unrolled import denoiser, mrf
from unfold.unrolled.layer import Denoiser

# The axes of the bursts and of the slots in the inputs of `denoiser.denoise`, and of the bursts in its outputs.
BURSTS_IN = (None, None, None, None, 0, 0, 0, 3, 1, 0, 0, None)
SLOTS_IN = (None, None, None, None, 3, 3, 2, 6, 4, 3, 2, 0)
BURSTS_OUT = (0, 0, 0, 0, 0, 0, 2, 1, 0, 1)


class Traced(nn.Module):
    """What the compiler sees. Every constant is an input, so one kernel serves all layers and all weights."""

    def __init__(self, sweeps: int) -> None:
        super().__init__()
        self.sweeps = sweeps

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        return denoiser.denoise(inputs, self.sweeps)

    def extra_repr(self) -> str:
        return f"sweeps={self.sweeps}"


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


def fuse(denoisers: Sequence[Denoiser], scenario: Scenario, components: int, for_training: bool) -> None:
    """Give every denoiser the same kernel. Without a C++ compiler they stay as they are."""
    traced, example = Traced(denoisers[0].sweeps), _example(denoisers[0], scenario, components)
    kernel, sizes = _for_training(traced) if for_training else _for_decoding(traced, example), fixed_sizes(example)
    if kernel is None:
        return

    def run(inputs: list[Tensor]) -> list[Tensor]:
        """The kernel on the inputs that it was made for, and the eager code on any others."""
        real, learns = inputs[4], torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        usual = real.is_cpu and real.dtype == torch.float32 and fixed_sizes(inputs) == sizes
        usual = usual and real.shape[3] > 1  # the compiler takes a free size to be 2 or more
        return kernel(inputs) if usual and learns == for_training else traced(inputs)

    fused = as_module(run)
    for each in denoisers:
        each.fused = fused


def fixed_sizes(inputs: list[Tensor]) -> list[int]:
    """A compiled kernel does not check them, and would read past the end."""
    axes = zip(inputs, BURSTS_IN, SLOTS_IN, strict=True)
    return [size for x, *free in axes for axis, size in enumerate(x.shape) if axis not in free]


def _for_decoding(traced: Traced, example: list[Tensor]) -> Kernel | None:
    """It takes a burst at a time, which the cache holds, so any batch will do."""
    kernel = ahead_of_time(traced, example, SLOTS_IN, (denoiser, mrf, numerics))
    if kernel is None:
        return None

    def run(inputs: list[Tensor]) -> list[Tensor]:
        results = []
        for burst in range(len(inputs[4])):
            pairs = zip(inputs, BURSTS_IN, strict=True)
            results.append(kernel([x if axis is None else x.narrow(axis, burst, 1).contiguous() for x, axis in pairs]))
        if len(results) == 1:
            return results[0]
        return [torch.cat(parts, axis) for *parts, axis in zip(*results, BURSTS_OUT, strict=True)]

    return run


def _for_training(traced: Traced) -> Kernel | None:
    """It is compiled for the first batch's size. A last, smaller batch runs eager."""
    if not has_compiler():
        return None
    announce("Compiling the denoiser and its gradient in the first step. Later runs find them in torch's cache.")
    compiled, batches = torch.compile(traced, dynamic=False, options=dict(OPTIONS)), list[int]()

    def run(inputs: list[Tensor]) -> list[Tensor]:
        batches[:] = batches or [len(inputs[4])]
        if len(inputs[4]) not in batches:
            return traced(inputs)
        *tensors, counted = inputs
        torch._dynamo.mark_dynamic(counted, 0)  # captures may differ in their count of devices
        for index, axis in enumerate(SLOTS_IN[:-1]):
            if axis is not None:
                # Other strides, or an input without a gradient as the first layer has, would each compile again.
                x = tensors[index].flatten().view(tensors[index].shape)
                tensors[index] = x.requires_grad_(x.is_floating_point())
                torch._dynamo.decorators.mark_unbacked(x, axis, hint_override=12, shape_id="slots", min=2)
        with quick_algebra():
            return compiled([*tensors, counted])

    return run


def _example(one: Denoiser, scenario: Scenario, components: int, slots: int = 13) -> list[Tensor]:
    doppler, delay, angles = scenario.doppler_bins, scenario.delay_bins, scenario.antennas
    entries = (1, doppler, delay, slots, angles)
    shapes = [entries, entries, (1, delay, slots, angles), (4, components, 1, 1, 1, 1, slots, angles)]
    shapes += [(len(one.levels), *entries), (1, 6, doppler * angles, slots)]
    symbol = torch.zeros(1, delay, slots, dtype=torch.long)
    return [
        torch.ones(len(one.constants.names)),
        one.levels,
        one.source,
        one.linked,
        *map(torch.ones, shapes),
        symbol,
        torch.empty(641, 0),
    ]
