"""A comparison as Markdown and as LaTeX. Both are made from the same cells."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tabulate import LATEX_ESCAPE_RULES, tabulate

from unfold.evaluation.comparison.settings import Trial
from unfold.evaluation.summary import Row

LEGEND = (
    "Brackets are 95% intervals over bursts. A group of runs has their mean ± the standard deviation between them. "
    "Information is that of a bit's soft output, in bits. Operations and times are for one burst."
)
# What tabulate does not escape. pdfLaTeX stops at Greek letters, and a row cannot start with [ or *.
GREEK = {
    sign: unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda") for sign in "αβγδεζηθικλμνξπρστυφχψω"
}
MATHS = GREEK | {sign: GREEK[sign.lower()].title() for sign in "ΓΔΘΛΞΠΣΦΨΩ"}
MATHS |= {"±": "pm", "≤": "le", "≥": "ge", "≈": "approx", "≠": "ne", "∞": "infty", "|": "vert"}
LATEX = {sign: f"$\\{name}$" for sign, name in MATHS.items()} | {"[": "{[}", "*": "{*}", "\N{MINUS SIGN}": "$-$"}


class Table(NamedTuple):
    """Plain text. The first column holds labels, and the others hold figures."""

    title: str
    header: list[str]
    cells: list[list[str]]
    notes: Sequence[str] = ()


class Column(NamedTuple):
    title: str
    cell: Callable[[Row], str]


def figure(row: Row, metric: str, scale: float = 1, digits: int = 1, interval: bool = True) -> str:
    """The mean, the spread between runs if there are several, and the interval over bursts."""
    if row[metric] is None or not math.isfinite(row[metric]):
        return ""
    value, spread, low, high = (row[metric + end] for end in ("", "_spread", "_low", "_high"))

    def text(number: float) -> str:
        return f"{scale * number:.{digits}f}" if number else "0"

    bounds = f" [{text(low)}, {text(high)}]" if interval and math.isfinite(high - low) else ""
    if spread is None:
        return text(value) + bounds
    small = spread and not float(text(spread))  # rounded to 0, it would say that the runs agree
    return f"{text(value)} ± {f'{scale * spread:.1g}' if small else text(spread)}{bounds}"


def _rounded(value: float | None, scale: float = 1) -> str:
    """With at least two significant digits, and no exponent."""
    if not value:
        return ""
    return f"{scale * value:,.{max(1 - math.floor(math.log10(scale * value)), 0)}f}"


COLUMNS = {
    "lost": Column("Packets lost, %", lambda row: figure(row, "lost", 100)),
    "false": Column("False devices a burst", lambda row: figure(row, "false", digits=3)),
    "nmse_db": Column("NMSE, dB", lambda row: figure(row, "nmse_db")),
    "information": Column("Information", lambda row: figure(row, "information", digits=3, interval=False)),
    "parameters": Column("Parameters", lambda row: f"{row['parameters']:,}"),
    "flops": Column("MFLOP", lambda row: _rounded(row["flops"], 1e-6)),
    "ms_per_burst": Column("ms", lambda row: _rounded(row["ms_per_burst"])),
}


def task_table(trial: Trial, rows: Sequence[Row]) -> Table:
    """A receiver that cannot do the task has empty cells, and its reason in a note."""
    rows = [row for row in rows if row["task"] == trial.name]
    cells = [[_label(row), *("" if row["reason"] else cell(row) for _, cell in COLUMNS.values())] for row in rows]
    counts = f"the first {trial.bursts} of {trial.shortened_from}" if trial.shortened_from else trial.bursts
    packets = next((f", {row['packets']:,} packets" for row in rows if not row["reason"]), "")
    notes = [f"{row['receiver']}: {row['reason']}" for row in rows if row["reason"]]
    notes += [f"{row['receiver']}: MFLOP leaves out {row['uncounted']}" for row in rows if row["uncounted"]]
    notes += [
        f"{row['receiver']}: {row['saturated_bursts']:g} bursts were saturated"
        for row in rows
        if row["saturated_bursts"]
    ]
    return Table(
        f"{trial.name}: {counts} bursts{packets}", ["Receiver", *(title for title, _ in COLUMNS.values())], cells, notes
    )


def overview(trials: Sequence[Trial], rows: Sequence[Row]) -> Table:
    """Packets lost, with a column for each task."""
    lost = {(_label(row), row["task"]): figure(row, "lost", 100, interval=False) for row in rows}
    cells = {label: [lost.get((label, trial.name), "") for trial in trials] for label, _ in lost}
    header = [trial.name + (f" (first {trial.bursts} bursts)" if trial.shortened_from else "") for trial in trials]
    return Table("Packets lost, %", ["Receiver", *header], [[label, *own] for label, own in cells.items()])


def _label(row: Row) -> str:
    marks = ", ".join(filter(None, [row["runs"] > 1 and f"{row['runs']} runs", row["transmitter"]]))
    return row["receiver"] + (f" ({marks})" if marks else "")


def as_markdown(table: Table) -> str:
    def text(plain: str) -> str:
        return re.sub(r"[\\`*_|&<>$~]|\](?=[(\[])", r"\\\g<0>", " ".join(plain.split()))

    notes = "".join(f"- {text(note)}\n" for note in table.notes)
    body = _tabulated([list(map(text, line)) for line in (table.header, *table.cells)], "pipe")
    return "\n".join(filter(None, [table.title and f"**{text(table.title)}**\n", f"{body}\n", notes]))


def as_latex(table: Table) -> str:
    """A table that is wider than the page is scaled to fit. Its title and its notes are paragraphs."""

    def text(plain: str) -> str:
        return "".join(LATEX_ESCAPE_RULES.get(sign, sign) for sign in " ".join(plain.split()))

    cells = [[label, *(cell.replace("-", "\N{MINUS SIGN}") for cell in figures)] for label, *figures in table.cells]
    body = _tabulated([[" ".join(cell.split()) for cell in line] for line in (table.header, *cells)], "latex_booktabs")
    scaled = rf"\resizebox{{\ifdim\width>\linewidth\linewidth\else\width\fi}}{{!}}{{{body}}}"
    parts = [text(table.title), scaled, *map(text, table.notes)]
    return "".join(f"\\noindent {part}\\par\n" for part in parts).translate(str.maketrans(LATEX))


def _tabulated(lines: list[list[str]], style: str) -> str:
    """Labels stay text, even if they look like numbers."""
    header, *cells = lines
    return tabulate(cells, header, style, disable_numparse=True, colalign=["left", *["right"] * (len(header) - 1)])


def documents(trials: Sequence[Trial], rows: Sequence[Row]) -> dict[str, str]:
    """The text of table.md and table.tex."""
    tables = [task_table(trial, rows) for trial in trials]
    tables = [overview(trials, rows), *tables] if len(trials) > 1 else tables
    preface = f"% Needs \\usepackage{{booktabs,graphicx}}. {LEGEND.replace('±', '+/-')}\n"
    return {
        "table.md": "\n".join([*map(as_markdown, tables), f"{LEGEND}\n"]),
        "table.tex": preface + "\n\\medskip\n".join(map(as_latex, tables)),
    }
