"""The device that an accelerator's name means. Every command asks here, and none needs Lightning for it."""

import torch

from unfold.errors import InputError


def device_for(accelerator: str) -> torch.device:
    """The device for cpu, gpu or auto, or for a name that torch knows, such as cuda:1. `auto` prefers a CUDA GPU.

    Raises:
        InputError: This machine has no such device, or the receivers cannot run on it.
    """
    name = accelerator.strip().lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    elif name == "gpu":
        name = "mps" if torch.backends.mps.is_available() else "cuda"
    try:
        device = torch.device(name)
        backend = torch.get_device_module(device)
    except RuntimeError as error:
        raise InputError(f"the accelerator must be cpu, gpu, auto or cuda:N, found {accelerator!r}") from error
    if device.type == "mps":
        raise InputError(f"the accelerator {accelerator} is Apple's MPS, which lacks double precision: use cpu")
    if not backend.is_available():
        raise InputError(
            f"the accelerator is {accelerator}, but torch {torch.__version__} finds no such device: use cpu"
        )
    if (device.index or 0) >= (count := backend.device_count()):
        raise InputError(
            f"the accelerator is {accelerator}, but the last device on this machine is {device.type}:{count - 1}"
        )
    return device
