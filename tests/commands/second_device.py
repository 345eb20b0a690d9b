"""A second device with real values and no GPU. It computes on the CPU, and refuses to mix devices as CUDA does.

torch cannot unregister a backend, so this runs in a process of its own: python second_device.py 'COMMAND' ...
Each command runs on the device and on the CPU, whose names replace {device}. It prints the device's count of
operations. The hooks are private to torch, and for tests only.
"""

import shlex
import sys
from contextlib import nullcontext
from functools import partial
from operator import attrgetter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from unfold.cli import main
from unfold.evaluation.under_test import BUILT_IN, DENSE

NAME = "standin"
_setup_privateuseone_for_python_backend(NAME)
aten = torch.ops.aten
MAY_MIX = (aten.copy_, aten._to_copy, aten._has_compatible_shallow_copy_type)
TAKE_CPU_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class OnDevice(torch.Tensor):
    operations = 0
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(False):  # or a view of a weight could not be made in inference mode
            tensor = cls._make_wrapper_subclass(cls, values.shape, device=torch.device(NAME, 0), **layout)
        tensor.values_on_cpu = values
        return tensor

    def __repr__(self):
        return f"OnDevice({list(self.shape)})"

    def tolist(self):
        return self.values_on_cpu.tolist()

    def numpy(self, *, force=False):
        assert force, "a tensor on a GPU has no numpy()"
        return self.values_on_cpu.numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        if operation.overloadpacket is aten.to:  # inference mode leaves it whole
            with Factories():
                return operation.decompose(*args, **kwargs or {})
        if operation.overloadpacket not in MAY_MIX:
            require_one_device(operation, args)
        options = {key: on_cpu(value) for key, value in (kwargs or {}).items()}
        on_device = operation.overloadpacket is not aten.copy_ or isinstance(args[0], cls)
        if options.get("device") is not None:
            on_device, options["device"] = options["device"].type == NAME, torch.device("cpu")
        cls.operations += 1
        result = (torch.conj_physical if operation is aten._conj.default else operation)(*on_cpu(args), **options)
        in_place = operation._schema.is_mutable and result is on_cpu(args[0])
        if in_place and (result.shape, result.stride()) == (args[0].shape, args[0].stride()):
            return args[0]
        return mapped(cls, torch.Tensor, result) if on_device else result


def mapped(function, kind, value):
    if isinstance(value, list | tuple):
        return (
            [mapped(function, kind, inner) for inner in value]
            if isinstance(value, list)
            else tuple(mapped(function, kind, list(value)))
        )
    return function(value) if isinstance(value, kind) else value


def on_cpu(value):
    return mapped(attrgetter("values_on_cpu"), OnDevice, value)


def require_one_device(operation, args):
    """A CPU tensor may be read if it has no axes, or is an index."""
    for position, argument in enumerate(args):
        if position != 1 or operation.overloadpacket not in TAKE_CPU_INDICES:
            written = position == 0 and operation._schema.is_mutable
            for one in argument if isinstance(argument, list | tuple) else [argument]:
                if isinstance(one, torch.Tensor) and not isinstance(one, OnDevice) and (one.dim() or written):
                    raise RuntimeError(f"{operation} mixes devices")


class Factories(TorchDispatchMode):
    """Operations that make a tensor have no argument through which to reach `OnDevice`."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if torch.device((kwargs or {}).get("device") or "cpu").type == NAME:
            return OnDevice.__torch_dispatch__(operation, types, args, kwargs)
        return operation(*args, **kwargs or {})


# `torch.tensor` goes past both of those.
@torch.library.impl("aten::empty_strided", "privateuseone")
def empty_strided(size, stride, *, dtype=None, **_):
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "privateuseone")
def copy_from(source, target, non_blocking=False):
    getattr(target, "values_on_cpu", target).copy_(getattr(source, "values_on_cpu", source))
    return target


if __name__ == "__main__":
    torch.set_num_threads(1)
    # Python sees every operation, so the iterative baselines take only a few iterations.
    BUILT_IN.update({name: partial(build, iterations=4) for name, build in DENSE.items()})
    with Factories(), pytest.raises(RuntimeError, match="mixes devices"):
        torch.ones(2) + torch.ones(2, device=NAME)
    for command in sys.argv[1:]:
        OnDevice.operations = 0
        for device, mode in ((NAME, Factories()), ("cpu", nullcontext())):
            with mode:
                assert main([*shlex.split(command.format(device=device)), f"--accelerator={device}"]) == 0, command
        print("operations:", OnDevice.operations)
