"""`unfold export`."""

from unfold.api.models import export
from unfold.commands.launching import require_local
from unfold.commands.parsing import add_model_arguments, add_switch, given_scenario, new_parser, parse


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "export",
        "Export a receiver to a file that needs only torch to run. If --model is not set, it is the one with "
        "which `detect` decodes y.",
    )
    parser.add_argument(
        "--out",
        type=str,
        required=True,
        help="The output file: MODEL.pt for TorchScript, or MODEL.pt2 for torch.export.",
    )
    add_switch(parser, "--overwrite", "Replace the output file even if it is not an export.")
    add_model_arguments(parser, default=None)
    args = parse(parser, arguments)
    require_local("out", args.out)
    link = given_scenario(parser, arguments)
    export(args.model, args.out, args.slots, allow_import=args.allow_import, overwrite=args.overwrite, **link)
    print(f"Wrote {args.out}")
