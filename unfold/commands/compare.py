"""`unfold compare`, and the flags that `unfold sweep` shares with it. Flags are checked before torch is imported."""

from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from unfold.commands.parsing import (
    add_accelerator_argument,
    add_compile_switch,
    add_import_switch,
    add_switch,
    given_scenario,
    new_parser,
    parse,
)
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASKS

SHARED = ("receivers", "out", "redo", "overwrite", "allow_import", "compile", "wandb")


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "compare",
        "Measure receivers on standard tasks, and write a table of their errors and their cost. To resume, or to add "
        "receivers, tasks or bursts, run it again with the same --out.",
    )
    add = parser.add_argument
    add(
        "--tasks",
        type=list[str] | dict[str, Any] | str,
        default="paper",
        help=f"A list of tasks, from {', '.join(TASKS)}. Or links under names of your own, such as "
        "'{quiet: {task: spot, snr_db: 60, bursts: 100}}'.",
    )
    add("--max_bursts", type=int | None, help="Run at most this many bursts of each task.")
    splits = "Use `validation` for tuning, and `test` for reported results."
    add("--split", type=Literal["validation", "test"], default="test", help=splits)
    add("--roc", type=bool, nargs="?", const=True, default=True, help="Write the ROC of activity detection.")
    parser.add_class_arguments(Scenario, "scenario")
    args, shared, is_first = parse_and_launch(parser, arguments)
    from unfold.api.experiments import compare

    own = {key: args[key] for key in ("tasks", "max_bursts", "split", "roc")}
    compare(**shared, **own, scenario=given_scenario(parser, arguments))
    if is_first:
        print(Path(args.out, "table.md").read_text(encoding="utf-8"))
        print(f"Wrote {Path(args.out, 'table.csv')}, table.md, table.tex and the plots.")


def parse_and_launch(parser: ArgumentParser, arguments: list[str]) -> tuple[Namespace, dict[str, Any], bool]:
    """Add the shared flags, parse, and start the processes. Gives all flags, the shared ones, and if it is rank 0."""
    add = parser.add_argument
    add(
        "--receivers",
        type=list[str] | dict[str, Any] | str,
        required=True,
        help="A list of receivers, or labels with their receivers, such as '{mine: runs/mine-*, deep: {model: oamp, "
        "args: {layers: 20}}}'. Each is a built-in name, a shipped model, a checkpoint, a run's folder or "
        "FILE.py:Class. The runs that a pattern matches give one row, with their mean and spread. In a list, `shipped` "
        "stands for every shipped model.",
    )
    add("--out", type=str, required=True, help="The folder for the tables and the plots.")
    add("--redo", type=list[str] | str, default=[], help="The labels to run again, although --out has their results.")
    add_switch(
        parser, "--overwrite", "Replace files in --out that this command did not write, or a sweep on other bursts."
    )
    add("--devices", type=int, default=1, help="The number of processes on each machine.")
    add("--num_nodes", type=int, default=1, help="The number of machines.")
    add_accelerator_argument(parser)
    add("--strategy", type=str, default="auto", help="The Lightning Fabric strategy that starts the processes.")
    add_compile_switch(parser)
    add_switch(parser, "--wandb", "Log the table and the plots to wandb.")
    add_import_switch(parser)
    args = parse(parser, arguments, collections=("receivers", "tasks", "redo"))
    from unfold.commands.launching import launch

    ranks = launch(args)
    return args, {key: args[key] for key in SHARED} | {"accelerator": str(ranks.device)}, ranks.rank == 0
