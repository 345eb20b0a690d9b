"""The rows that `listen` finds, as CSV, as JSON Lines and as SigMF annotations."""

import csv
import json
import math
import os
import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, Self

from unfold.errors import InputError, warn
from unfold.io.files import reading
from unfold.io.recordings.clock import Clock
from unfold.io.recordings.source import NAMESPACE
from unfold.io.recordings.tuned import TunedRecording
from unfold.listening.interface import Row, StreamListener

JSON_LINES = (".jsonl", ".ndjson")
SUFFIXES = (".csv", *JSON_LINES)
UTC_KEY = "utc"
LONGEST_LINE = 2**16


def is_json_lines(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in JSON_LINES


def holds_no_rows(path: Path) -> bool:
    """Whether a table is that of a run which heard nothing, or a pipe."""
    if not path.is_file():
        return True
    with path.open("rb") as file:
        return re.fullmatch(rb"(time_s,[\w,]+\n)?", file.read(LONGEST_LINE)) is not None


class PacketTable(ExitStack):
    """Each row is written at once, and whole or not at all. An earlier file stays until there is a row to write."""

    def __init__(
        self, path: Path | None, formats: Mapping[str, str], clock: Clock | None = None, append: bool = False
    ) -> None:
        """None is standard output. `formats` are a listener's. With a `clock`, each row has its UTC too."""
        super().__init__()
        self.path, self.formats, self.clock, self.append = path, formats, clock, append
        self.keys, self.is_json = [*formats, *([UTC_KEY] if clock else [])], is_json_lines(path)
        self.file: IO[bytes] | None = None
        self.begun = False
        if append and path and path.is_file():
            self._require_the_same_keys(path)

    def __enter__(self) -> Self:
        return self

    def line(self, row: Row) -> str:
        """No cell needs quotes."""
        cells = {name: format(getattr(row, name), spec) for name, spec in self.formats.items()}
        utc = {UTC_KEY: self.clock.utc(row.time_s)} if self.clock else {}
        if not self.is_json:
            return ",".join(cell or "" for cell in (*cells.values(), *utc.values())) + "\n"
        return json.dumps({name: _value(getattr(row, name), cell) for name, cell in cells.items()} | utc) + "\n"

    def add(self, row: Row | None) -> None:
        """None adds no row, but makes the file."""
        text = "" if row is None else self.line(row)
        header = "" if self.begun or self.is_json else ",".join(self.keys) + "\n"
        try:
            if self.path is None:
                print(header + text, end="", flush=True)
            elif self.file:
                _write_whole(self.file, text)
            else:
                self.file = self._begin(self.path, header, text)
            self.begun = True
        except BrokenPipeError:
            raise
        except OSError as error:
            if self.path is None:  # or Python would try again as it ends, and print a traceback
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise InputError(f"{self.path or 'stdout'}: cannot be written ({error.strerror or error})") from error

    def _begin(self, path: Path, header: str, text: str) -> IO[bytes]:
        file = self.enter_context(path.open("a+b" if self.append else "wb", buffering=0))
        if size := os.fstat(file.fileno()).st_size:
            file.seek(size - 1)
            if header := "" if file.read() == b"\n" else "\n":
                warn(f"{path}: its last line has no end, so a crash may have cut it short. It is kept as it is")
        _write_whole(file, header + text)
        return file

    def _require_the_same_keys(self, path: Path) -> None:
        with reading(path, "a table of rows"), path.open(encoding="utf-8-sig") as file:
            first = file.readline(LONGEST_LINE)
            if not first or (self.is_json and not first.endswith("}\n") and first.startswith("{")):
                return
            keys = list(json.loads(first)) if self.is_json else next(csv.reader([first]))
        if set(keys) != set(self.keys) if self.is_json else keys != self.keys:
            cure = "give another --out"
            if set(keys) ^ set(self.keys) == {UTC_KEY} and not self.is_json:
                cure = "give --utc" if UTC_KEY in keys else "omit --utc and --start_time"
            raise InputError(f"{path}: has the columns {keys!a}, so these rows cannot be appended to it: {cure}")


def _value(value: Any, cell: str) -> Any:
    """A JSON value, rounded as in a CSV."""
    return (float(cell) if math.isfinite(value) else None) if isinstance(value, float) else value


def _write_whole(file: IO[bytes], text: str) -> None:
    data, size = text.encode(), os.fstat(file.fileno()).st_size
    try:
        while data:
            data = data[file.write(data) :]
    except OSError:
        with suppress(OSError):
            file.truncate(size)
        raise


def annotation(row: Row, listener: StreamListener, tuned: TunedRecording) -> dict[str, Any]:
    """Its edges are where a viewer shows the signal: in its segment's tuning, and mirrored if the file is."""
    band, start = listener.band, round(row.time_s * listener.band.rate_hz)
    low = band.offset_hz + row.doppler_hz - band.scenario.spacing_hz / 2
    edges = sorted(tuned.as_recorded(hz, start) for hz in (low, low + band.width_hz))
    if band.aliasing:  # it wraps round, and so fills the recording
        edges = [tuned.segment_at(start).frequency_hz + side * band.rate_hz / 2 for side in (-1, 1)]
    return {
        "core:sample_start": start,
        "core:sample_count": round(listener.airtime_s * band.rate_hz),
        "core:freq_lower_edge": edges[0],
        "core:freq_upper_edge": edges[1],
        "core:label": listener.label(row),
    } | {f"{NAMESPACE}:{name}": getattr(row, name) for name in listener.formats}
