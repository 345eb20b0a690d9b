"""`unfold send`."""

from pathlib import Path

from unfold.api.sending import send, send_message
from unfold.commands.parsing import (
    add_band_arguments,
    add_format_arguments,
    add_switch,
    given_scenario,
    new_parser,
    parse,
    refuse_given,
)
from unfold.errors import InputError
from unfold.io.recordings.recorder import datatype_for
from unfold.io.recordings.recording import is_sigmf
from unfold.link.scenario import Scenario

PACKET_KEYS = ("codes", "device", "payload")


def run(arguments: list[str]) -> None:
    parser = new_parser("send", "Write a message, or one device's packet, as a recording that a radio can play.")
    add = parser.add_argument
    add("--message", type=str, help="The message to send, as bytes in hex.")
    add("--text", type=str, help="The message to send, as text. It is encoded in UTF-8.")
    add("--codes", type=str, help="For a packet: a .npz, .npy or .mat file with `codes`, and optionally `alphabet`.")
    add("--device", type=int, help="For a packet: the index of the device in the codes, from 0.")
    add(
        "--payload",
        type=str,
        help="For a packet: its payload as one number in hex. That is 8 digits in the paper's scenario.",
    )
    add(
        "--out",
        type=str,
        required=True,
        help="The output: a .sigmf-meta file, a .wav file, or a headerless file such as NAME.cs8.",
    )
    add("--seed", type=int, help="For a packet with --scenario.dither_hz: fixes the dither, which is otherwise random.")
    add_switch(parser, "--overwrite", "Replace --out even if it is not a SigMF recording that this command wrote.")
    add_band_arguments(parser, datatype=None)
    add_format_arguments(parser)
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, arguments)
    recording = {key: args[key] for key in ("rate_hz", "offset_hz", "datatype", "overwrite")}
    if args.message is not None or args.text is not None:
        refuse_given(
            parser, args, (*PACKET_KEYS, "seed", "scenario"), "is for a packet, and cannot be used with a message"
        )
        samples = send_message(_bytes(args.message, args.text), args.out, **recording, **args.format.as_dict())
    else:
        if missing := [f"--{key}" for key in PACKET_KEYS if args[key] is None]:
            raise InputError(f"a packet needs {' and '.join(missing)}; for a message, give --message or --text")
        refuse_given(parser, args, ["format"], "needs --message or --text")
        link = given_scenario(parser, arguments)
        samples = send(args.codes, args.device, args.payload, args.out, seed=args.seed, **recording, **link)
    kind = datatype_for(Path(args.out), args.datatype).name.removesuffix("_le")
    print(f"Wrote {len(samples)} samples to {args.out}" + ("" if is_sigmf(Path(args.out)) else f", as {kind}"))
    if args.rate_hz is None and not args.offset_hz:
        print(
            "At this sample rate, the upper subcarriers alias to negative frequencies. For a radio, give --rate_hz "
            "or --offset_hz."
        )


def _bytes(message: str | None, text: str | None) -> bytes:
    if message is None:
        return (text or "").encode(errors="surrogateescape")  # keeps the bytes of an argument that is not UTF-8
    if text is not None:
        raise InputError("give --message or --text, not both")
    try:
        return bytes.fromhex(message.strip().lower().removeprefix("0x"))
    except ValueError as error:
        raise InputError(f"--message must be pairs of hex digits, found {message!a}; for text, use --text") from error
