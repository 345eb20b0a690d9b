"""`unfold sweep`, and the flags that `unfold compare` shares with it."""

from pathlib import Path

from jsonargparse import ArgumentParser

from unfold.api.experiments import SWEEP_SETTINGS, save_sweep
from unfold.commands.launching import launch
from unfold.commands.parsing import (
    add_accelerator_argument,
    add_compile_switch,
    add_import_switch,
    add_switch,
    given_scenario,
    new_parser,
    parse,
)
from unfold.evaluation.sweep import run_sweep
from unfold.evaluation.sweep_settings import Sweep, sweep_of


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "sweep",
        "Compare receivers on the same bursts, while one key of the scenario varies. To resume a stopped sweep, run "
        "the same command again.",
    )
    parser.add_class_arguments(Sweep)
    parser.add_argument("--task", type=str | None, help="The standard task whose link to start from, such as spot.")
    parser.add_argument("--out", type=str, required=True, help="The folder for results.csv and the plots.")
    add_running_arguments(parser)
    args, given = parse(parser, arguments), parse(parser, arguments, defaults=False)
    settings = {key: args[key] for key in SWEEP_SETTINGS if key in given}
    sweep, out = sweep_of(settings, given_scenario(parser, arguments), args.task), Path(args.out)
    ranks = launch(args)
    rows = run_sweep(sweep, out, ranks, args.compile, args.allow_import)
    if ranks.rank == 0:
        save_sweep(sweep, rows, out, args.wandb)
        print(f"Wrote {out / 'results.csv'} and its plots.")


def add_running_arguments(parser: ArgumentParser) -> None:
    """Where and how the receivers run."""
    parser.add_argument("--devices", type=int, default=1, help="The number of processes on each machine.")
    parser.add_argument("--num_nodes", type=int, default=1, help="The number of machines.")
    add_accelerator_argument(parser)
    parser.add_argument(
        "--strategy",
        type=str,
        default="auto",
        help="The Lightning Fabric strategy that starts the processes, such as ddp.",
    )
    add_compile_switch(parser)
    add_switch(parser, "--wandb", "Log the table and the plots to wandb.")
    add_import_switch(parser)
