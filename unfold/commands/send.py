"""`unfold send`."""

from pathlib import Path

from unfold.api import send
from unfold.commands.parsing import add_band_arguments, given_scenario, new_parser, parse
from unfold.io.recordings.recorder import datatype_for
from unfold.io.recordings.recording import is_sigmf
from unfold.link.scenario import Scenario


def run(arguments: list[str]) -> None:
    parser = new_parser("send", "Write one device's packet as a recording that a radio can play.")
    parser.add_argument("--codes", type=str, required=True, help="A file with `codes`, and perhaps `alphabet`.")
    parser.add_argument("--device", type=int, required=True, help="Its row in the codes, counted from 0.")
    parser.add_argument("--payload", type=str, required=True, help="In hex: 8 digits in the paper's scenario.")
    parser.add_argument(
        "--out", type=str, required=True, help="A .sigmf-meta or .wav file, or a bare one such as .cs8."
    )
    add_band_arguments(parser, datatype=None)
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, arguments)
    recording = {key: args[key] for key in ("rate_hz", "offset_hz", "datatype")}
    samples = send(args.codes, args.device, args.payload, args.out, **recording, **given_scenario(parser, arguments))
    kind = datatype_for(Path(args.out), args.datatype).name.removesuffix("_le")
    print(f"Wrote {len(samples)} samples to {args.out}" + ("" if is_sigmf(Path(args.out)) else f", as {kind}"))
    if args.rate_hz is None and not args.offset_hz:
        print("At this rate the upper subcarriers wrap round. For a radio, give --rate_hz or --offset_hz.")
