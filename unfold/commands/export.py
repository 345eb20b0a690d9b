"""`unfold export`."""

from unfold.api.models import export
from unfold.commands.parsing import Command

OPTIONS = ("model", "slots", "allow_import", "overwrite")


def run(arguments: list[str]) -> None:
    command = Command("export", "Export a receiver to a file that needs only torch to run.")
    command.add(
        "--out", str, "The output file: MODEL.pt for TorchScript, or MODEL.pt2 for torch.export.", required=True
    )
    command.take(export, *OPTIONS)
    args = command.parse(arguments, "scenario")
    export(out=args.out, **command.values(*OPTIONS), **args.scenario)
    print(f"Wrote {args.out}")
