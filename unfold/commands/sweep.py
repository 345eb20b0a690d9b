"""`unfold sweep`."""

import sys
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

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
from unfold.evaluation.sweep import Sweep, run_sweep
from unfold.io.own_link import settings_of_codes
from unfold.link.scenario import Scenario
from unfold.plots.sweep import plot_sweep


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "sweep",
        "Compare receivers on the same bursts, while one key of the scenario varies. To resume a stopped sweep, run "
        "the same command again.",
    )
    parser.add_class_arguments(Sweep)
    parser.add_argument("--out", type=str, required=True, help="The folder for results.csv and the plots.")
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
    args = parse(parser, arguments)
    settings: dict[str, Any] = {field.name: args[field.name] for field in fields(Sweep)}
    given, link = parse(parser, arguments, defaults=False), given_scenario(parser, arguments)
    if args.captures is None:
        link = settings_of_codes(link) | link
    else:  # a stored set is run to its end, unless the user says otherwise
        settings |= {key: sys.maxsize for key in ("max_bursts", "target_errors") if key not in given}
    settings["scenario"] = Scenario(**link)
    sweep, out = Sweep(**settings), Path(args.out)
    ranks = launch(args)
    rows = run_sweep(sweep, out, ranks, args.compile, args.allow_import)
    if ranks.rank == 0:
        pictures = plot_sweep(rows, sweep.axis, sweep.at(sweep.values[0]), out)
        if args.wandb:
            _log(sweep, rows, pictures, out)
        print(f"Wrote {out / 'results.csv'} and its plots.")


def _log(sweep: Sweep, rows: list[dict[str, Any]], pictures: list[Path], out: Path) -> None:
    from unfold.evaluation.tracking import wandb_logger

    logger = wandb_logger(out)
    logger.log_hyperparams(asdict(sweep))
    logger.log_table("results", list(rows[0]), [list(row.values()) for row in rows])
    logger.log_image("plots", [str(path) for path in pictures])
    logger.experiment.finish()
