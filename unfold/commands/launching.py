"""The devices and processes that a command runs on."""

from jsonargparse import Namespace

from unfold.errors import require_count
from unfold.evaluation.sweep import Ranks


def launch(args: Namespace) -> Ranks:
    require_count("devices", args.devices)
    require_count("num_nodes", args.num_nodes)
    if (args.devices, args.num_nodes, args.accelerator, args.strategy) == (1, 1, "cpu", "auto"):
        return Ranks()
    from lightning import Fabric  # slow to import, and one CPU process has no use for it

    fabric = Fabric(
        accelerator=args.accelerator, strategy=args.strategy, devices=args.devices, num_nodes=args.num_nodes
    )
    fabric.launch()
    return Ranks(fabric.device)
