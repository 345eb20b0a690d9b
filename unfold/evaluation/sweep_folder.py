"""A sweep's folder: its settings, a log of every burst from which it resumes, and the results."""

import csv
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unfold.compat import version1
from unfold.errors import InputError
from unfold.evaluation.summary import Record
from unfold.io.config import flatten
from unfold.io.files import atomic, reading, require_version
from unfold.link.scenario import Scenario

# 2 adds the counts of packets to each burst, and 3 its notes. Both add settings, which are off by default.
FORMAT_VERSION = 3
Records = dict[tuple[str, float], list[Record]]


class SweepFolder:
    """settings.json, bursts.jsonl, results.csv and pairs.csv. A folder keeps the format in which it was begun."""

    def __init__(self, path: Path) -> None:
        self.path, self.settings, self.log = path, path / "settings.json", path / "bursts.jsonl"
        self.version = FORMAT_VERSION

    def open(self, settings: Mapping[str, Any]) -> Records:
        """Begin a new sweep, or return the records of an earlier one with the same settings."""
        settings = json.loads(json.dumps({"format_version": FORMAT_VERSION, **settings}))
        if self.settings.exists():
            self._require_same(settings)
        elif self.log.exists() or (self.path / "results.csv").exists():
            raise InputError(f"{self.path}: holds results but no settings.json; choose another --out")
        else:
            with atomic(self.settings) as partial:
                partial.write_text(json.dumps(settings, indent=1) + "\n", encoding="utf-8")
        return self._read_log()

    def read(self) -> tuple[dict[str, Any], Records]:
        """The settings and the records so far. It changes nothing, so the sweep may still be running."""
        with reading(self.settings, "a sweep's settings"):
            settings = json.loads(self.settings.read_text(encoding="utf-8"))
            require_version(settings["format_version"], FORMAT_VERSION)
        return settings, self._read_log(repair=False)

    def append(self, receiver: str, value: float, index: int, record: Record) -> None:
        fields = [field for field in record if field is not None]
        with self.log.open("a", encoding="utf-8") as file:
            file.write(json.dumps([receiver, value, index, *fields]) + "\n")

    def as_stored(self, record: Record) -> Record:
        """Only what this folder's format counts, so that every column of a row is over the same bursts."""
        return record._replace(**version1.UNCOUNTED) if self.version == 1 else record

    def write_results(self, rows: Sequence[Mapping[str, Any]], pairs: Sequence[Mapping[str, Any]] = ()) -> None:
        write_csv(self.path / "results.csv", rows)
        if pairs:
            write_csv(self.path / "pairs.csv", pairs)

    def _require_same(self, settings: Mapping[str, Any]) -> None:
        with reading(self.settings, "a sweep's settings"):
            stored, asked = flatten(json.loads(self.settings.read_text(encoding="utf-8"))), flatten(settings)
            self.version = stored.pop("format_version")
            require_version(self.version, asked.pop("format_version"))
        stored = flatten(json.loads(json.dumps({"scenario": asdict(Scenario())}))) | stored  # keys added since
        if self.version == 1:
            asked = version1.comparable_settings(asked, stored)
        stored |= {"split": "test"} if "split" in asked and "split" not in stored else {}
        for key in asked | stored:
            if stored.get(key) != asked.get(key):
                raise InputError(
                    f"{self.path}: holds a sweep with other settings ({key} is {stored.get(key)} in the folder, but "
                    f"{asked.get(key)} in this command); choose another --out"
                )

    def _read_log(self, repair: bool = True) -> Records:
        records: Records = defaultdict(list)
        if self.log.exists():
            with reading(self.log, "a sweep's log"), self.log.open("r+b" if repair else "rb") as file:
                text = file.read()
                whole = text[: text.rfind(b"\n") + 1]  # a kill can leave half a line
                for receiver, value, index, *fields in map(json.loads, whole.splitlines()):
                    if index == len(records[receiver, value]):
                        records[receiver, value].append(Record(*fields))
                if repair:
                    file.truncate(len(whole))
        return records


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({key: f"{value:.6g}" if isinstance(value, float) else value for key, value in row.items()})
