"""The devices and processes that a command runs on. `fit` and `sweep` share these guards."""

import atexit
import re
from typing import Any

from jsonargparse import Namespace
from torch import distributed

from unfold.compile.accelerator import device_for
from unfold.errors import InputError, require_count, warn
from unfold.io.private_api import start_method

SPAWNING = re.compile(r"^ddp_(spawn|fork|notebook)")


def hardware(accelerator: Any, strategy: Any, devices: Any) -> dict[str, Any]:
    """These three arguments of Lightning's Trainer or Fabric, checked, and as a command can run with them."""
    if isinstance(accelerator, str):
        device = device_for(accelerator)
        if device.type != "cpu" and device.index is not None:
            if str(devices) not in ("auto", "1"):
                raise InputError(
                    f"the accelerator {accelerator} is one device, but devices is {devices}: set devices to 1, or the "
                    "accelerator to gpu"
                )
            devices = [device.index]
        accelerator = device.type
    # Spawned processes hand back only the weights. A command can be started again for each process, as ddp does.
    if isinstance(strategy, str) and SPAWNING.match(strategy):
        asked, strategy = strategy, SPAWNING.sub("ddp", strategy)
        warn(f"the strategy {asked} runs as {strategy}, which gives the same results")
    elif start_method(strategy) != "popen":
        raise InputError(
            "start_method is not supported, because the commands start their processes as the strategy ddp does: "
            "remove start_method"
        )
    return {"accelerator": accelerator, "strategy": strategy, "devices": devices}


def leave_process_group_at_exit() -> None:
    """Lightning does this for NCCL alone. A Gloo thread that outlives Python can abort a job that has succeeded."""
    if distributed.is_available() and distributed.is_initialized():
        atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())


def launch(args: Namespace) -> tuple[int, str]:
    """Start a sweep's processes, and return this one's rank and device."""
    require_count("devices", args.devices)
    require_count("num_nodes", args.num_nodes)
    if (args.devices, args.num_nodes, args.strategy) == (1, 1, "auto"):
        return 0, args.accelerator
    from lightning import Fabric  # slow to import, and one process has no use for it

    from unfold.training.lightning_warnings import quiet_lightning, refusals_as_input_errors

    with quiet_lightning(), refusals_as_input_errors("the launcher's"):
        fabric = Fabric(num_nodes=args.num_nodes, **hardware(args.accelerator, args.strategy, args.devices))
        fabric.launch()
    leave_process_group_at_exit()
    return fabric.global_rank, str(fabric.device)
