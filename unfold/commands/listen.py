"""`unfold listen`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace
from tqdm import tqdm

from unfold.commands.parsing import add_compile_switch, add_switch, given_scenario, new_parser, out_and_plot, parse
from unfold.errors import InputError
from unfold.inference.listening import Listening
from unfold.io.captures.codebook import Codebook, read_codes
from unfold.io.recordings.packets import PacketTable, annotation
from unfold.io.recordings.recorder import require_new_metadata, write_annotations
from unfold.io.recordings.recording import Recording, open_pipe, open_recording
from unfold.link.scenario import Scenario
from unfold.receivers.whole.stream.listener import Packet

OPTIONS = ("model", "slots", "rate_hz", "offset_hz", "swap_iq", "min_confidence", "compile")


def run(arguments: list[str]) -> None:
    parser = _parser()
    args, given = parse(parser, arguments), given_scenario(parser, arguments)
    recording, codes = _open(args, given)
    out, picture = out_and_plot(args, (".csv",), [Path(args.codes), *recording.files])
    if args.annotations:
        require_new_metadata(Path(args.annotations), recording)
    listening = Listening(recording, codes, given, **{key: args[key] for key in OPTIONS})
    band, waterfall, kept = listening.band, None, list[Packet]()
    if picture:
        from unfold.plots.waterfall import Waterfall  # matplotlib is slow to import

        waterfall = Waterfall(band)

    def watch(block: np.ndarray) -> None:
        bar.set_postfix(packets=listening.reported, refresh=False)
        bar.update(len(block))
        if waterfall:
            waterfall.add(block)

    with (
        PacketTable(out) as table,
        tqdm(total=recording.length, unit="sample", unit_scale=True, delay=2, leave=False) as bar,
    ):
        try:
            for packet in listening.packets(watch):
                table.add(packet)
                kept += [packet] if picture or args.annotations else []
            table.add(None)
        finally:  # a run that is stopped keeps what it has found
            if table.file and args.annotations:
                centre_hz = (recording.metadata.get("captures") or [{}])[0].get("core:frequency") or 0.0
                write_annotations(Path(args.annotations), recording, [annotation(one, band, centre_hz) for one in kept])
            if table.file and picture and waterfall:
                waterfall.draw(kept, picture)
    written = ", ".join(str(path) for path in (out, picture, args.annotations) if path)
    print(f"{listening.reported} packets in {listening.samples / band.rate_hz:.3g} s. Wrote {written}")
    if listening.doubtful:
        print(f"{listening.doubtful} more have a doubtful payload; --min_confidence=0 lists them too.")


def _open(args: Namespace, given: dict[str, Any]) -> tuple[Recording, Path | Codebook]:
    """The recording and its codes. Those of a pipe are read now, since they give its count of channels."""
    if args.recording != "-":
        if args.datatype or args.channels:
            raise InputError("--datatype and --channels describe a pipe; a recording's metadata gives its own")
        return open_recording(Path(args.recording)), Path(args.codes)
    if missing := [f"--{key}" for key in ("datatype", "rate_hz") if args[key] is None]:
        raise InputError(f"samples from a pipe need {' and '.join(missing)}")
    book = read_codes(Path(args.codes), given)
    channels = book.scenario.antennas if args.channels is None else args.channels
    return open_pipe(sys.stdin.buffer, args.datatype, channels, args.rate_hz), book


def _parser() -> ArgumentParser:
    parser = new_parser("listen", "Find the packets in a recording of any length, whenever they start.")
    add = parser.add_argument
    add("recording", type=str, help="A SigMF recording, collection or archive; or - for raw samples on stdin.")
    add("--codes", type=str, required=True, help="A file with `codes`, and perhaps `alphabet`.")
    add("--out", type=str, required=True, help="The packets, .csv.")
    add("--offset_hz", type=float | None, help="Where subcarrier 0 lies. Unset, what the recording says, or 0.")
    add("--rate_hz", type=float | None, help="The sample rate. Unset, what the recording says.")
    add("--datatype", type=str | None, help="Of a pipe: any complex one of SigMF, such as cf32, ci16 or cu8.")
    add("--channels", type=int | None, help="Of a pipe, interleaved sample by sample. Unset, the array's antennas.")
    add_switch(parser, "--swap_iq", "The radio swapped I and Q, or mirrored the spectrum.")
    add("--min_confidence", type=float, default=0.5, help="Leave out packets less likely than this to be right.")
    add("--plot", type=str | None, nargs="?", const="", help="Draw a waterfall, beside --out or to this file.")
    add("--annotations", type=str | None, help="Also write the packets to this new .sigmf-meta file.")
    add("--model", type=str, default="whole", help="whole, or a checkpoint of that kind.")
    add("--slots", type=int | None, help="The most packets in view at once.")
    add_compile_switch(parser)
    parser.add_class_arguments(Scenario, "scenario")
    return parser
