"""`unfold send`."""

from pathlib import Path

from unfold.api.sending import send, send_message
from unfold.commands.parsing import Command
from unfold.errors import InputError
from unfold.io.recordings.recorder import datatype_for
from unfold.io.recordings.recording import is_sigmf

PACKET_KEYS = ("codes", "device", "payload")
RECORDING_KEYS = ("rate_hz", "offset_hz", "datatype", "overwrite")


def run(arguments: list[str]) -> None:
    command = Command("send", "Write a message, or one device's packet, as a recording that a radio can play.")
    command.add("--out", str, "A .sigmf-meta file, a .wav file, or a headerless file such as NAME.cs8.", required=True)
    command.add("--message", str, "The message to send, as bytes in hex.")
    command.add("--text", str, "The message to send, as text. It is encoded in UTF-8.")
    command.add("--payload", str, "A packet's payload, as one number in hex. That is 8 digits in the paper's scenario.")
    command.take(send, "codes", "device", "seed", *RECORDING_KEYS)
    args = command.parse(arguments, "format", "scenario")
    recording = command.values("out", *RECORDING_KEYS)
    if args.message is not None or args.text is not None:
        command.refuse((*PACKET_KEYS, "seed", "scenario"), "is for a packet, and cannot be used with a message")
        samples = send_message(_bytes(args.message, args.text), **recording, **args.format)
    else:
        if missing := [f"--{key}" for key in PACKET_KEYS if args[key] is None]:
            raise InputError(f"a packet needs {' and '.join(missing)}; for a message, give --message or --text")
        command.refuse(["format"], "needs --message or --text")
        samples = send(**command.values(*PACKET_KEYS, "seed"), **recording, **args.scenario)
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
