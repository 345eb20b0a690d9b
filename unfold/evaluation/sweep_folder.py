"""A sweep's folder: its settings, a log of every burst from which it resumes, and the results."""

import csv
import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from unfold.errors import InputError, warn
from unfold.evaluation.summary import Record
from unfold.io.config import flatten
from unfold.io.files import atomic, reading, require_version
from unfold.io.migrations import SWEEP_VERSION, current_sweep, names_of_labels

SAME_BURSTS = ("axis", "seed", "split", "captures", "scenario")  # the settings that a folder cannot change
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run a cell that starts so
Records = dict[tuple[str, float], list[Record]]  # by a run's key and the value on the axis


class SweepFolder:
    """settings.json and bursts.jsonl. Records that no longer hold move to superseded.jsonl, so none is ever lost."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self.settings, self.log = path, path / "settings.json", path / "bursts.jsonl"
        self.overwrite = overwrite

    def open(self, settings: Mapping[str, Any]) -> Records:
        """Begin a sweep, or return the records of an earlier one on the same bursts."""
        asked = json.loads(json.dumps({"format_version": SWEEP_VERSION, **settings}))
        stored, records = self.read() if holds_settings(self.settings) else (asked, defaultdict(list))
        old, new = (flatten({key: side.get(key) for key in SAME_BURSTS}) for side in (stored, asked))
        if (key := next((key for key in new if old[key] != new[key]), None)) and not self.overwrite:
            raise InputError(
                f"{self.path}: holds a sweep with other settings ({key} is {old[key]} in the folder, but {new[key]} in "
                "this command). Choose another --out, or give --overwrite"
            )
        has_other_bursts = key is not None or stored.get("files") != asked.get("files")
        self.set_aside(records, {name for name, _ in records} if has_other_bursts else (), "the bursts have changed")
        write_text(self.settings, json.dumps(asked, indent=1) + "\n")
        return records

    def read(self) -> tuple[dict[str, Any], Records]:
        """The settings and the records so far. It changes nothing, so the sweep may still be running."""
        with reading(self.settings, "a sweep's settings"):
            stored = json.loads(self.settings.read_bytes())
            require_version(stored["format_version"], SWEEP_VERSION)
            settings, names = json.loads(json.dumps(current_sweep(stored))), names_of_labels(stored)
        records: Records = defaultdict(list)
        if self.log.exists():
            with reading(self.log, "a sweep's log"):
                lines = self.log.read_bytes().split(b"\n")[:-1]  # a kill can leave half a line
                for name, value, index, *fields in map(json.loads, lines):
                    if index == len(own := records[names.get(name, name), value]):
                        own.append(Record(*fields))
        return settings, records

    def set_aside(self, records: Records, names: Collection[str], reason: str) -> None:
        """Take the records of these receivers out of `records` and of the log. Their settings go before them."""
        if old := {key: own for key in list(records) if key[0] in names and (own := records.pop(key))}:
            self._add("superseded.jsonl", [json.dumps(self.read()[0]) + "\n", *_lines(old)])
            stale = ", ".join(dict.fromkeys(name for name, _ in old))
            warn(f"{stale}: measured again, because {reason}. The old records are in {self.path}/superseded.jsonl")
        write_text(self.log, "".join(_lines(records)))

    def append(self, name: str, value: float, index: int, record: Record) -> None:
        self._add(self.log.name, [json.dumps([name, value, index, *record]) + "\n"])

    def _add(self, name: str, lines: Iterable[str]) -> None:
        with (self.path / name).open("a", encoding="utf-8") as file:
            file.writelines(lines)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """With no rows there is no file, since one that is there would be of earlier results."""
    if not rows:
        return path.unlink(missing_ok=True)
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)


def holds_settings(path: Path) -> bool:
    return path.is_file() and b'"format_version"' in path.read_bytes()


def _lines(records: Records) -> Iterator[str]:
    return (json.dumps([*key, index, *one]) + "\n" for key, own in records.items() for index, one in enumerate(own))


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value
