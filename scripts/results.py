"""Copy finished comparisons to docs/figures, and write the tables of the manual from the copies.

    python scripts/results.py [NAME ...]

`make results` runs each conf/results/NAME.yaml, and then this. A page asks for a table with two comments:

    <!-- results {from: leaderboard, tasks: [paper, spot], receivers: [lamp, whole], show: [lost, nmse_db]} -->
    <!-- end -->

`tasks` and `receivers` are all of them, unless they are given. With `by_task: true`, the rows are the tasks. With
`pairs: [[A, B]]`, each row compares A with B.
A picture figures/NAME-STEM.png in a page is copied from STEM.png in that comparison's folder.
"""

import csv
import re
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from unfold.evaluation.comparison.tables import COLUMNS, Column, Table, as_markdown, figure
from unfold.evaluation.summary import Row
from unfold.io.config import read_config

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs/figures"
PAGES = (ROOT / "docs/results.md", ROOT / "README.md")
BLOCK = re.compile(r"(<!-- results (\{.*?\}) -->\n).*?(<!-- end -->)", re.S)
SHOWN = COLUMNS | {
    "missed": Column("Missed, %", lambda row: figure(row, "missed", 100)),
    "ser_active": Column("Active SER, %", lambda row: figure(row, "ser_active", 100, 2)),
    "packets": Column("Packets", lambda row: f"{row['packets']:,}"),
    "bursts": Column("Bursts", lambda row: f"{row['bursts']:,}"),
}
PAIRED = {
    "nmse_db": ("NMSE, difference in dB", "difference"),
    "lost": ("Packets lost, ratio", "ratio"),
    "ser_active": ("Active SER, ratio", "ratio"),
}


def read_rows(name: str) -> list[Row]:
    with (FIGURES / f"{name}.csv").open(encoding="utf-8") as file:
        return [{key: parsed(text) for key, text in row.items()} for row in csv.DictReader(file)]


def parsed(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text or None


def table_of(
    name: str, show: Sequence[str], tasks: Sequence[str] = (), receivers: Sequence[str] = (), by_task: bool = False
) -> Table:
    """A row for each receiver that can do one of the tasks. For one receiver, or `by_task`, a row for each task."""
    rows = {(row["task"], row["receiver"]): row for row in read_rows(name)}
    tasks = tasks or list(dict.fromkeys(task for task, _ in rows))
    receivers = receivers or list(dict.fromkeys(receiver for _, receiver in rows))

    def cells(task: str, receiver: str) -> list[str]:
        row = rows.get((task, receiver))  # a task may have receivers of its own
        return ["" if row is None or row["reason"] else SHOWN[key].cell(row) for key in show]

    titles = [SHOWN[key].title for key in show]
    if len(receivers) == 1:
        return Table("", ["Link", *titles], [[task, *cells(task, receivers[0])] for task in tasks])
    if by_task:  # all receivers have the same bursts
        counts = [[task, SHOWN["bursts"].cell(rows[task, receivers[0]])] for task in tasks]
        lines = [[*line, *(cell for one in receivers for cell in cells(line[0], one))] for line in counts]
        return Table("", ["Link", "Bursts", *(f"{one}: {title}" for one in receivers for title in titles)], lines)
    heading = "{title}" if len(tasks) == 1 else "{task}" if len(show) == 1 else "{task}: {title}"
    lines = [[receiver, *(cell for task in tasks for cell in cells(task, receiver))] for receiver in receivers]
    header = ["Receiver", *(heading.format(task=task, title=title) for task in tasks for title in titles)]
    return Table("", header, [line for line in lines if any(line[1:])])


def pairs_of(name: str, show: Sequence[str], pairs: Sequence[Sequence[str]], tasks: Sequence[str] = ()) -> Table:
    """A row for each pair on each task."""
    rows = {(row["task"], row["receiver"], row["versus"], row["metric"]): row for row in read_rows(f"{name}-pairs")}
    tasks = tasks or list(dict.fromkeys(key[0] for key in rows))

    def cell(task: str, first: str, second: str, metric: str) -> str:
        ends = (rows[task, first, second, metric][PAIRED[metric][1] + end] for end in ("", "_low", "_high"))
        return "{:.2f} [{:.2f}, {:.2f}]".format(*ends)

    lines = [
        [
            f"{first} against {second}" + f", {task}" * (len(tasks) > 1),
            *(cell(task, first, second, key) for key in show),
        ]
        for first, second in pairs
        for task in tasks
    ]
    return Table("", ["On the same bursts", *(PAIRED[key][0] for key in show)], lines)


def with_tables(text: str) -> str:
    def filled(block: re.Match[str]) -> str:
        asked = yaml.safe_load(block[2])
        name = asked.pop("from")
        table = pairs_of(name, **asked) if "pairs" in asked else table_of(name, **asked)
        return f"{block[1]}\n{as_markdown(table)}\n{block[3]}"

    return BLOCK.sub(filled, text)


def collect(name: str, pages: str) -> None:
    """Copy a comparison's table, and whatever else the pages use."""
    folder = Path(read_config(ROOT / f"conf/results/{name}.yaml")["out"])
    shutil.copyfile(folder / "table.csv", FIGURES / f"{name}.csv")
    tables = [yaml.safe_load(block[2]) for block in BLOCK.finditer(pages)]
    if any(asked["from"] == name and "pairs" in asked for asked in tables):
        shutil.copyfile(folder / "pairs.csv", FIGURES / f"{name}-pairs.csv")
    for picture in folder.glob("*.png"):
        if f"figures/{name}-{picture.name}" in pages:
            shutil.copyfile(picture, FIGURES / f"{name}-{picture.name}")


def main() -> None:
    if any(name.startswith("-") for name in sys.argv[1:]):
        sys.exit(__doc__)
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    for name in sys.argv[1:]:
        collect(name, "".join(texts.values()))
    for page, text in texts.items():
        page.write_text(with_tables(text), encoding="utf-8")


if __name__ == "__main__":
    main()
