"""`unfold listen`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

from unfold.api.listening import listen, listen_messages
from unfold.commands.parsing import Command, plot_path
from unfold.errors import InputError
from unfold.io.arrays import require_suffix
from unfold.io.captures.codebook import Codebook, read_codes
from unfold.io.files import output
from unfold.io.progress import progress
from unfold.io.recordings.clock import Clock, start_of
from unfold.io.recordings.pipes import open_pipe
from unfold.io.recordings.recorder import require_new_metadata, write_annotations
from unfold.io.recordings.recording import open_recording
from unfold.io.recordings.source import RawFormat, Recording
from unfold.io.signals import stopping_gently
from unfold.link.message.format import MessageFormat
from unfold.listening.driver import Listening, listening_for_packets
from unfold.listening.interface import Row
from unfold.listening.messages.driver import listening_for_messages
from unfold.listening.tables import SUFFIXES, PacketTable, annotation, holds_no_rows, is_json_lines

STANDARD = "-"  # input, or output
OPTIONS = ("offset_hz", "swap_iq", "workers")
PACKET_OPTIONS = ("model", "slots", "min_confidence", "compile", "allow_import")


def run(arguments: list[str]) -> None:
    command = Command("listen", "Find the packets or messages in a recording of any length, at any start times.")
    add = command.add
    add("recording", str, "A SigMF, WAV, KrakenSDR or headerless recording, or - for standard input.")
    add("--out", str, "A .csv or .jsonl file, with a row for each find. Give - for standard output.", required=True)
    add("--messages", bool, "Listen for messages instead of packets. Messages need no codes file.", False)
    add("--append", bool, "Keep the rows that are already in the output, and add to them.", False)
    add("--overwrite", bool, "Replace the rows, the plot and the annotations, if their files exist.", False)
    add("--utc", bool, "Add the column `utc` to a CSV. JSON Lines always have it.", False)
    add("--start_time", str | None, "The first sample's time, as in 2030-01-31T12:00:00Z, or `now`. It implies --utc.")
    add("--plot", str | None, "Plot a waterfall to this file, or else beside --out.", nargs="?", const="")
    add("--annotations", str | None, "Also write the rows as SigMF annotations, to this new .sigmf-meta file.")
    command.take(RawFormat, "datatype", "channels", "rate_hz")
    command.take(listen, *OPTIONS, "codes", *PACKET_OPTIONS, "accelerator")
    command.take(listen_messages, "doppler_rate_hz_per_s")
    args = command.parse(arguments, "format", "scenario")
    if args.messages:
        packets_only = ["codes", *PACKET_OPTIONS, *["accelerator"] * (args.accelerator not in ("cpu", "auto"))]
        command.refuse(packets_only, "is for packets, and cannot be used with --messages")
    else:
        command.refuse(["format", "doppler_rate_hz_per_s"], "needs --messages")
        if not args.codes:
            raise InputError("give --codes to listen for packets, or --messages to listen for messages")
    if out := None if args.out == STANDARD else Path(args.out):
        require_suffix(out, SUFFIXES)
    picture, annotations = plot_path(args.plot, out), Path(args.annotations) if args.annotations else None
    recording, codes = _open(args)
    start = None if args.start_time is None else start_of(args.start_time)  # `now` is when the first bytes have come
    claim = partial(output, inputs=[Path(args.codes) if args.codes else None, *recording.files])
    with ExitStack() as claims:
        if out:
            claims.enter_context(claim(out, overwrite=args.overwrite or args.append, ours=holds_no_rows))
        for path in filter(None, (picture, annotations)):
            claims.enter_context(claim(path, overwrite=args.overwrite))
        if annotations:
            require_new_metadata(annotations)
        own = [*PACKET_OPTIONS, "accelerator"] if codes else ["doppler_rate_hz_per_s"]
        options = command.values("rate_hz", *OPTIONS, *own)
        if codes:
            listening = listening_for_packets(recording, codes, args.scenario, **options)
        else:
            listening = listening_for_messages(recording, args.format, args.scenario, **options)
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


def _open(args: Namespace) -> tuple[Recording, Path | Codebook | None]:
    """The recording and any codes. Those of a pipe are read now, since they give its count of channels."""
    codes = Path(args.codes) if args.codes else None
    if args.recording != STANDARD:
        return open_recording(Path(args.recording), RawFormat(args.datatype, args.channels, args.rate_hz)), codes
    book = read_codes(codes, args.scenario) if codes else None
    link = book.scenario if book else MessageFormat(**args.format).link(**args.scenario)
    channels = link.antennas if args.channels is None else args.channels
    return open_pipe(sys.stdin.buffer, args.datatype, channels, args.rate_hz), book
