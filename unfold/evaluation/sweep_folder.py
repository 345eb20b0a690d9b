"""A sweep's folder: its settings, a log of every burst from which it resumes, and the results."""

import csv
import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unfold.errors import InputError, warn
from unfold.evaluation import version1
from unfold.evaluation.summary import Record
from unfold.io.config import flatten
from unfold.io.files import atomic, reading, require_version, require_writable
from unfold.io.user_code import package_digest
from unfold.link.scenario import Scenario

# 2 adds the counts of packets to each burst, 3 its notes, and 4 the digests of code. Each adds settings.
FORMAT_VERSION = 4
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run a cell that starts so
Records = dict[tuple[str, float], list[Record]]


class SweepFolder:
    """settings.json, bursts.jsonl, results.csv and pairs.csv. A folder keeps the format in which it was begun."""

    def __init__(self, path: Path) -> None:
        self.path, self.settings, self.log = path, path / "settings.json", path / "bursts.jsonl"
        self.version = FORMAT_VERSION

    def open(self, settings: Mapping[str, Any], again: Collection[str] = ()) -> Records:
        """Begin a new sweep, or return the records of an earlier one with the same settings.

        The records of the receivers in `again` are dropped.
        """
        asked = json.loads(json.dumps({"format_version": FORMAT_VERSION, **settings, "package": package_digest()}))
        require_writable(self.settings)
        if not self.settings.exists():
            if self.log.exists() or (self.path / "results.csv").exists():
                raise InputError(f"{self.path}: holds results but no settings.json; choose another --out")
            if any(self.path.glob("tasks/*/costs.json")):
                raise InputError(f"{self.path}: holds a comparison; choose another --out")
            write_json(self.settings, asked)
            return defaultdict(list)
        stored = self._stored()
        self.version = stored["format_version"]
        merged, stale = self._reconcile(stored, asked)
        records = self._read_log()
        if dropped := [key for key in records if key[0] in {*again, *stale}]:
            for key in dropped:
                del records[key]
            self._rewrite_log(records)
        if not any(records.values()):
            merged = merged | {"package": asked["package"]}
        elif merged.get("package") != asked["package"] and self.version > 1:  # the first has a notice of its own
            warn(
                f"{self.path}: leo-unfold's own code has changed since these results were begun. They are kept; "
                "choose another --out to measure again"
            )
        if merged != stored:
            write_json(self.settings, merged)
        return records

    def read(self) -> tuple[dict[str, Any], Records]:
        """The settings and the records so far. It changes nothing, so the sweep may still be running."""
        return self._stored(), self._read_log(repair=False)

    def append(self, receiver: str, value: float, index: int, record: Record) -> None:
        try:
            with self.log.open("a", encoding="utf-8") as file:
                file.write(_line(receiver, value, index, record))
        except OSError as error:
            raise InputError(
                f"{self.log}: cannot be written ({error.strerror or error}). The bursts so far are kept, and the same "
                "command resumes"
            ) from error

    def as_stored(self, record: Record) -> Record:
        """Only what this folder's format counts, so that every column of a row is over the same bursts."""
        return record._replace(**version1.UNCOUNTED) if self.version == 1 else record

    def write_results(self, rows: Sequence[Mapping[str, Any]], pairs: Sequence[Mapping[str, Any]] = ()) -> None:
        write_csv(self.path / "results.csv", rows)
        if pairs:
            write_csv(self.path / "pairs.csv", pairs)

    def _stored(self) -> dict[str, Any]:
        with reading(self.settings, "a sweep's settings"):
            settings = json.loads(self.settings.read_text(encoding="utf-8"))
            require_version(settings["format_version"], FORMAT_VERSION)
        return settings

    def _reconcile(self, stored: dict[str, Any], asked: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """The settings to store, and the receivers whose records are stale. A sweep refuses to have any."""
        self._require_same(stored, asked)
        if "code" not in stored and asked.get("code"):
            warn(
                f"{self.path}: was begun by a release that did not record the code of {', '.join(asked['code'])}. If "
                "that code has changed since, choose another --out"
            )
            return stored | {"code": asked["code"]}, []
        self._require_same_code(stored.get("code", {}), asked.get("code", {}))
        return stored, []

    def _require_same_code(self, stored: Mapping[str, str], asked: Mapping[str, str]) -> None:
        if changed := [name for name in asked if stored.get(name) != asked[name]]:
            raise InputError(
                f"{self.path}: holds results of other code, because {', '.join(changed)} or something that it loads "
                "has changed; choose another --out"
            )

    def _require_same(self, stored: Mapping[str, Any], asked: Mapping[str, Any], free: Collection[str] = ()) -> None:
        free = {*free, "format_version", "code", "package"}
        stored, asked = (flatten({key: side[key] for key in side if key not in free}) for side in (stored, asked))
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

    def _rewrite_log(self, records: Records) -> None:
        lines = (_line(*key, index, record) for key, own in records.items() for index, record in enumerate(own))
        write_text(self.log, "".join(lines))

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


def _line(receiver: str, value: float, index: int, record: Record) -> str:
    return json.dumps([receiver, value, index, *(field for field in record if field is not None)]) + "\n"


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({key: _cell(value) for key, value in row.items()})


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value
