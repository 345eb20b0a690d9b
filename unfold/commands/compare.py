"""`unfold compare`."""

from pathlib import Path
from typing import Any, Literal

from unfold.api.experiments import save_comparison
from unfold.commands.launching import launch
from unfold.commands.parsing import given_scenario, new_parser, parse
from unfold.commands.sweep import add_running_arguments
from unfold.errors import InputError
from unfold.evaluation.comparison.run import run_comparison
from unfold.evaluation.comparison.settings import groups_of, trials_of
from unfold.io.arguments import with_equals
from unfold.io.yaml_text import parse_yaml
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASKS


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "compare",
        "Measure receivers on standard tasks, and write a table of their errors and their cost. To resume, or to add "
        "receivers, tasks or bursts, run it again with the same --out.",
    )
    add = parser.add_argument
    add(
        "--receivers",
        type=list[str] | dict[str, str | list[str]] | str,
        required=True,
        help="A list of receivers, or labels with their receivers, such as '{mine: runs/mine-*, oamp: oamp}'. Each is "
        "a built-in name, a shipped model, a checkpoint, a run's folder or FILE.py:Class. The runs that a pattern "
        "matches give one row, with their mean and spread. In a list, `shipped` stands for every shipped model.",
    )
    add(
        "--tasks",
        type=list[str] | dict[str, Any] | str,
        default="paper",
        help=f"A list of tasks, from {', '.join(TASKS)}. Or links under names of your own, such as "
        "'{quiet: {task: spot, snr_db: 60, bursts: 100}}'.",
    )
    add("--out", type=str, required=True, help="The folder for table.csv, table.md, table.tex and the plots.")
    add("--max_bursts", type=int | None, help="Run at most this many bursts of each task.")
    add(
        "--split",
        type=Literal["validation", "test"],
        default="test",
        help="Use `validation` for tuning, and `test` for reported results.",
    )
    add(
        "--roc",
        type=bool,
        nargs="?",
        const=True,
        default=True,
        help="Record the ROC of activity detection. Each burst is then decoded twice.",
    )
    add("--redo", type=list[str] | str, default=[], help="The labels to run again, although --out has their results.")
    add_running_arguments(parser)
    parser.add_class_arguments(Scenario, "scenario")
    _require_yaml(arguments)
    args = parse(parser, arguments)
    groups, out = groups_of(args.receivers), Path(args.out)
    trials = trials_of(args.tasks, given_scenario(parser, arguments), args.split, args.max_bursts)
    ranks = launch(args)
    options = {"allow_import": args.allow_import, "compiled": args.compile, "roc": args.roc, "redo": args.redo}
    result = run_comparison(groups, trials, out, ranks, **options)
    if ranks.rank == 0:
        save_comparison(result, out, args.wandb)
        print((out / "table.md").read_text(encoding="utf-8"))
        print(f"Wrote {out / 'table.csv'}, table.md, table.tex and the plots.")


def _require_yaml(arguments: list[str]) -> None:
    """The parser would take a mistyped list for one name, and keep only the last of two equal labels."""
    for flag, _, text in (argument.partition("=") for argument in with_equals(arguments)):
        if flag in ("--receivers", "--tasks", "--redo") and text.startswith(("[", "{")):
            try:
                parse_yaml(f"{flag[2:]}: {text}")
            except InputError as error:
                advice = (
                    "Put a space after each colon, and quotes around a name that has brackets or starts with a sign"
                )
                raise InputError(f"{flag}={text}: {error}. {advice}") from error
