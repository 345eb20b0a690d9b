"""A receiver, made ready for a trainer's devices."""

from typing import Any

from lightning import Trainer

from unfold.compile.accelerator import device_for
from unfold.errors import InputError, warn
from unfold.io.private_api import synchronises_norms
from unfold.nn.complex_layers import synchronise_norms
from unfold.receivers.interface import Receiver


def prepare_receiver(receiver: Receiver, trainer: Trainer, stage: str, compile: bool) -> None:
    device = trainer.strategy.root_device
    device_for(device.type)  # refuses one that cannot run a receiver
    require_single_precision(trainer.precision)
    synchronise_norms(receiver, stage == "fit" and synchronises_norms(trainer))
    if compile and device.type == "cpu":
        receiver.compile_training()
    elif compile:
        warn(
            "model.compile builds kernels only for the CPU, so this run is not compiled and trains eager on "
            f"{device.type}"
        )


def require_single_precision(precision: Any) -> None:
    if str(precision) not in ("None", "32", "32-true"):
        raise InputError(f"trainer.precision is {precision}, but the receivers work in complex64: use 32-true")
