"""`unfold export`."""

from pathlib import Path

from unfold.commands.launching import require_local
from unfold.commands.parsing import add_model_arguments, given_scenario, new_parser, parse
from unfold.io.checkpoint import load_receiver, locate
from unfold.io.export import export
from unfold.io.files import require_writable


def run(arguments: list[str]) -> None:
    parser = new_parser("export", "Export a receiver to a file that needs only torch to run.")
    parser.add_argument(
        "--out",
        type=str,
        required=True,
        help="The output file: MODEL.pt for TorchScript, or MODEL.pt2 for torch.export.",
    )
    add_model_arguments(parser)
    args = parse(parser, arguments)
    require_local("out", args.out)
    require_writable(Path(args.out), inputs=[locate(args.model)])
    export(
        *load_receiver(args.model, args.slots, allow_import=args.allow_import, **given_scenario(parser, arguments)),
        Path(args.out),
    )
    print(f"Wrote {args.out}")
