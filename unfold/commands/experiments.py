"""`unfold compare` and `unfold sweep`. The flags of `compare` are checked before torch is imported."""

from itertools import pairwise
from pathlib import Path
from typing import Any

from unfold.api.experiments import compare, sweep
from unfold.commands.parsing import Command
from unfold.errors import InputError
from unfold.io.config import load_yaml
from unfold.link.tasks import TASKS

SUMMARIES = {
    "compare": f"Measure the errors and the cost of receivers on tasks. The standard ones are {', '.join(TASKS)}.",
    "sweep": "Compare receivers on the same bursts, while one key of the scenario varies.",
}
RECEIVERS = (
    "A list of receivers, or labels with their receivers, such as '{mine: runs/mine-*, deep: {model: oamp, args: "
    "{layers: 20}}}'. Each is a built-in name, a shipped model, a checkpoint, a run's folder or FILE.py:Class. The "
    "runs that a pattern matches give one row, with their mean and spread. `shipped` stands for every shipped model."
)
OPTIONS = ("redo", "overwrite", "allow_import", "compile", "wandb")


def run(arguments: list[str]) -> None:
    command, settings = Command(name := arguments[0], SUMMARIES[name]), list[str]()
    command.add("--receivers", list[str] | dict[str, Any] | str, RECEIVERS, required=True)
    command.add("--out", str, "The folder. Give it again to resume, or to add receivers or bursts.", required=True)
    function: Any = compare if name == "compare" else sweep
    own = ("tasks", "max_bursts", "split", "roc") if name == "compare" else ("task",)
    command.take(function, *own, *OPTIONS, "accelerator")
    if name == "sweep":
        from unfold.evaluation.sweep_settings import Sweep

        settings = command.parser.add_class_arguments(Sweep, skip={"scenario"})
    command.add("--devices", int, "The number of processes on each machine.", 1)
    command.add("--num_nodes", int, "The number of machines.", 1)
    command.add("--strategy", str, "The Lightning Fabric strategy that starts the processes.", "auto")
    _check_collections(arguments)
    args = command.parse(arguments, "scenario")

    from unfold.commands.launching import launch

    (rank, device), given = launch(args), [key for key in settings if key in command.given]
    options = command.values("receivers", "out", *own, *OPTIONS, *given)
    function(**options, scenario=args.scenario, accelerator=device)
    if rank == 0:
        if name == "compare":
            print(Path(args.out, "table.md").read_text(encoding="utf-8"))
        print(f"Wrote the tables and the plots to {args.out}")


def _check_collections(arguments: list[str]) -> None:
    """The parser would take a mistyped list for one name, and keep only the last of two equal labels."""
    for before, argument in pairwise(arguments):
        flag, _, text = (argument if argument.startswith("--") else f"{before}={argument}").partition("=")
        if flag in ("--receivers", "--tasks", "--redo") and text.startswith(("[", "{")):
            try:
                load_yaml(text)
            except InputError as error:
                advice = "Put a space after each colon, and quotes around a name with brackets or a leading sign"
                raise InputError(f"{flag}={text}: {error}. {advice}") from error
