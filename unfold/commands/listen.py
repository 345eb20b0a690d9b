"""`unfold listen`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace

from unfold.commands.parsing import (
    add_accelerator_argument,
    add_compile_switch,
    add_format_arguments,
    add_import_switch,
    add_raw_format_arguments,
    add_switch,
    given_scenario,
    message_format,
    new_parser,
    out_and_plot,
    parse,
    plot_path,
    raw_format,
    refuse_given,
)
from unfold.errors import InputError
from unfold.io.captures.codebook import Codebook, read_codes
from unfold.io.files import output
from unfold.io.progress import progress
from unfold.io.recordings.clock import Clock, start_of
from unfold.io.recordings.recorder import require_new_metadata, write_annotations
from unfold.io.recordings.recording import Recording, open_pipe, open_recording
from unfold.link.scenario import Scenario
from unfold.listening.driver import DEFAULT_MODEL, Listening, listening_for_packets
from unfold.listening.interface import Row
from unfold.listening.messages.driver import listening_for_messages
from unfold.listening.signals import stopping_gently
from unfold.listening.tables import SUFFIXES, PacketTable, annotation, holds_no_rows, is_json_lines

STANDARD = "-"  # input, or output
OPTIONS = ("rate_hz", "offset_hz", "swap_iq", "workers")
PACKET_OPTIONS = ("codes", "model", "slots", "min_confidence", "compile", "allow_import")


def run(arguments: list[str]) -> None:
    parser = _parser()
    args, given = parse(parser, arguments), given_scenario(parser, arguments)
    if args.messages:
        refuse_given(parser, args, PACKET_OPTIONS, "is for packets, and cannot be used with --messages")
        if args.accelerator not in (None, "cpu", "auto"):
            raise InputError(f"--accelerator is {args.accelerator}, but the message receiver runs on the CPU only")
    else:
        refuse_given(parser, args, ["format", "doppler_rate_hz_per_s"], "needs --messages")
        if not args.codes:
            raise InputError("give --codes to listen for packets, or --messages to listen for messages")
    if args.append and args.out == STANDARD:
        raise InputError("--append needs a file, and cannot be used with --out=-")
    if args.start_time is not None:
        start_of(args.start_time)  # refused before any wait for a pipe
    recording, codes = _open(args, given)
    start = None if args.start_time is None else start_of(args.start_time)
    inputs = [Path(args.codes) if args.codes else None, *recording.files]
    out, picture = (
        (None, plot_path(args, None, inputs)) if args.out == STANDARD else out_and_plot(args, SUFFIXES, inputs)
    )
    annotations = Path(args.annotations) if args.annotations else None
    with ExitStack() as claims:
        if out:
            claims.enter_context(output(out, overwrite=args.overwrite or args.append, ours=holds_no_rows))
        for path in filter(None, (picture, annotations)):
            claims.enter_context(output(path, inputs=inputs, overwrite=args.overwrite))
        if annotations:
            require_new_metadata(annotations)
        options = {key: args[key] for key in OPTIONS}
        if codes is None:
            format_keys = parse(parser, arguments, defaults=False).as_dict().get("format", {})
            options["doppler_rate_hz_per_s"] = args.doppler_rate_hz_per_s
            listening = listening_for_messages(recording, format_keys, given, **options)
        else:
            options |= {key: args[key] for key in (*PACKET_OPTIONS, "accelerator") if key != "codes"}
            listening = listening_for_packets(recording, codes, given, **options)
        table = PacketTable(out, listening.listener.formats, _clock(listening, start, out, args.utc), args.append)
        with stopping_gently(recording.stopping), claims.pop_all():  # released first, since SIGHUP ends the process
            _write(listening, table, picture, annotations)


def _clock(listening: Listening, start: datetime | None, out: Path | None, utc: bool) -> Clock | None:
    """None if the rows need none."""
    if not (utc or start or is_json_lines(out)):
        return None
    clock = Clock(listening.recording, listening.band.rate_hz, start)
    if utc and not clock.origins:
        raise InputError(f"{listening.recording.name}: has no core:datetime, so --utc needs --start_time")
    return clock


def _write(listening: Listening, table: PacketTable, picture: Path | None, annotations: Path | None) -> None:
    """Run any listener. If the rows go to standard output, all else goes to standard error."""
    recording, listener, out = listening.recording, listening.listener, table.path
    console, waterfall, kept = sys.stdout if out else sys.stderr, None, list[Row]()
    if picture:
        from unfold.evaluation.plots.waterfall import Waterfall  # matplotlib is slow to import

        waterfall = Waterfall(listener)
    if recording.description:
        print(f"Reading {recording.name} as {recording.description}", file=console, flush=True)

    def watch(block: np.ndarray) -> None:
        bar.set_postfix({f"{listener.noun}s": listening.reported}, refresh=False)
        bar.update(len(block))
        if waterfall:
            waterfall.add(block)

    with (
        table,
        progress(recording.length, "samples", disable=out is None and sys.stdout.isatty()) as bar,
        closing(listening.rows(watch, waterfall.mark if waterfall else None)) as rows,
    ):
        try:
            for row in rows:
                _add(table, row, rows, recording)
                kept += [row] if picture or annotations else []
            if not (recording.stopping.is_set() and out and out.exists()):  # a stopped run replaces nothing by nothing
                table.add(None)
        finally:  # a run that is stopped keeps what it has found
            if table.begun and annotations:
                marks = [annotation(row, listener, listening.tuned) for row in kept]
                write_annotations(annotations, recording, marks, listening.notes)
            if table.begun and picture and waterfall:
                waterfall.draw(kept, picture)
    sentences = [f"{listener.totals(listening.reported, listening.counts)} in {listening.seconds:.3g} s"]
    if listening.suppressed:
        sentences.append(f"Suppressed {listening.suppressed}")
    if written := ", ".join(str(path) for path in (out, picture, annotations) if path and table.begun):
        sentences.append(f"Wrote {written}")
    print(". ".join(sentences), file=console)
    if listening.doubtful:
        print(f"{listening.doubtful} more have a doubtful payload; --min_confidence=0 lists them too.", file=console)


def _add(table: PacketTable, row: Row, later: Iterator[Row], recording: Recording) -> None:
    """If the disk is full, the rows of all that has arrived are printed instead, since a pipe cannot be read again."""
    try:
        table.add(row)
    except InputError as error:
        if table.path is None:
            raise
        recording.stopping.set()
        with suppress(OSError, InputError):
            for one in chain([row], later):
                print(table.line(one), end="", flush=True)
        time_s = format(row.time_s, table.formats["time_s"])
        raise InputError(f"{error}. The rows from time_s={time_s} on went to standard output") from error


def _open(args: Namespace, given: dict[str, Any]) -> tuple[Recording, Path | Codebook | None]:
    """The recording and any codes. Those of a pipe are read now, since they give its count of channels."""
    codes = Path(args.codes) if args.codes else None
    if args.recording != STANDARD:
        return open_recording(Path(args.recording), raw_format(args)), codes
    book = read_codes(codes, given) if codes else None
    antennas = (book.scenario if book else message_format(args).link(**given)).antennas
    return open_pipe(
        sys.stdin.buffer, args.datatype, antennas if args.channels is None else args.channels, args.rate_hz
    ), book


def _parser() -> ArgumentParser:
    parser = new_parser("listen", "Find the packets or messages in a recording of any length, at any start times.")
    add = parser.add_argument
    add("recording", type=str, help="A SigMF, WAV, KrakenSDR or headerless recording, or - for standard input.")
    add(
        "--codes",
        type=str | None,
        help="For packets: a .npz, .npy or .mat file with `codes`, and optionally `alphabet`.",
    )
    add_switch(parser, "--messages", "Listen for messages instead of packets. Messages need no codes file.")
    add(
        "--out",
        type=str,
        required=True,
        help="The output, a .csv or .jsonl file with one row for each packet or message. Give - for standard output.",
    )
    add_switch(parser, "--append", "Keep the rows that are already in the output, and add to them.")
    add_switch(parser, "--overwrite", "Replace the rows, the plot and the annotations, if their files exist.")
    add_switch(parser, "--utc", "Add the column `utc` to a CSV. JSON Lines always have it.")
    add(
        "--start_time",
        type=str | None,
        help="The time of the first sample, as in 2030-01-31T12:00:00Z, or `now`. It implies --utc. If not set, it is "
        "the recording's core:datetime.",
    )
    add(
        "--offset_hz",
        type=float | None,
        help="The baseband frequency of subcarrier 0, in Hz. If not set, it is the value stored in the recording, "
        "or else 0.",
    )
    add_raw_format_arguments(parser, "If not set, it is 1 for a file, and the number of antennas for a pipe.")
    add_switch(parser, "--swap_iq", "Swap I and Q. Use this if the radio mirrored the spectrum.")
    add(
        "--min_confidence",
        type=float,
        default=0.5,
        help="Omit packets whose probability of being correct is below this.",
    )
    add(
        "--plot",
        type=str | None,
        nargs="?",
        const="",
        help="Plot a waterfall to this file. The default name is that of --out, with the suffix .png.",
    )
    add(
        "--annotations", type=str | None, help="Also write the rows as SigMF annotations, to this new .sigmf-meta file."
    )
    add(
        "--workers",
        type=int,
        default=1,
        help="The number of processes that decode the recording. The rows do not depend on it.",
    )
    add(
        "--doppler_rate_hz_per_s",
        type=tuple[float, float] | None,
        help="For messages: the Doppler rates to search, as '[LOW,HIGH]' in Hz/s. If not set, they follow from "
        "--scenario.carrier_hz and --scenario.altitude_km.",
    )
    add(
        "--model", type=str, default=DEFAULT_MODEL, help="For packets: a shipped model, a checkpoint or a run's folder."
    )
    add(
        "--slots",
        type=int | None,
        help="The largest number of packets that the receiver holds at one time. If not set, the model keeps its own.",
    )
    add_accelerator_argument(parser)
    add_compile_switch(parser)
    add_import_switch(parser)
    add_format_arguments(parser)
    parser.add_class_arguments(Scenario, "scenario")
    return parser
