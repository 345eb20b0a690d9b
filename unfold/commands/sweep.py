"""`unfold sweep`."""

from pathlib import Path

from unfold.api.experiments import SWEEP_SETTINGS, sweep
from unfold.commands.compare import parse_and_launch
from unfold.commands.parsing import given_scenario, new_parser, parse
from unfold.evaluation.sweep_settings import Sweep


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "sweep",
        "Compare receivers on the same bursts, while one key of the scenario varies. To resume, or to add "
        "receivers, values or bursts, run it again with the same --out.",
    )
    parser.add_class_arguments(Sweep)
    parser.add_argument("--task", type=str | None, help="The standard task whose link to start from, such as spot.")
    (args, shared, is_first), given = parse_and_launch(parser, arguments), parse(parser, arguments, defaults=False)
    own = {key: args[key] for key in SWEEP_SETTINGS if key in given}
    sweep(**shared, **own, scenario=given_scenario(parser, arguments), task=args.task)
    if is_first:
        print(f"Wrote {Path(args.out, 'results.csv')} and its plots.")
