"""A comparison as Markdown and as LaTeX. Both are made from the same cells."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from unfold.evaluation.comparison.rows import Row
from unfold.evaluation.comparison.settings import Trial

LEGEND = (
    "Brackets are 95% intervals over bursts. A group of runs has their mean ± the standard deviation between them. "
    "Operations and times are for one burst."
)
HEADING_WIDTH = 10  # characters, so that the eight tasks fit across a page
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
# pdfLaTeX stops at Greek letters and at most mathematical signs.
GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA") for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
MATHS = {letter: f"\\{name.lower()}" for letter, name in GREEK.items()}
MATHS |= {letter: f"\\{GREEK[letter.lower()].title()}" for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
MATHS |= {"≤": r"\le", "≥": r"\ge", "≈": r"\approx", "≠": r"\ne", "∞": r"\infty", "\N{MINUS SIGN}": "-"}
LATEX |= {sign: f"${command}$" for sign, command in MATHS.items()}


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
    return Table(
        f"{trial.name}: {counts} bursts{packets}", ["Receiver", *(title for title, _ in COLUMNS.values())], cells, notes
    )


def overview(trials: Sequence[Trial], rows: Sequence[Row]) -> Table:
    """Packets lost, with a column for each task."""
    cells: dict[str, list[str]] = {}
    for row in rows:
        cells.setdefault(_label(row), []).append(figure(row, "lost", 100, interval=False))
    header = [trial.name + (f" (first {trial.bursts} bursts)" if trial.shortened_from else "") for trial in trials]
    return Table("Packets lost, %", ["Receiver", *header], [[label, *own] for label, own in cells.items()])


def _label(row: Row) -> str:
    return row["receiver"] + (f" ({row['runs']} runs)" if row["runs"] > 1 else "")


def as_markdown(table: Table) -> str:
    def text(plain: str) -> str:
        return re.sub(r"[\\`*_|&<>$~]|\](?=[(\[])", r"\\\g<0>", " ".join(plain.split()))

    lines = [[text(cell) for cell in line] for line in (table.header, *table.cells)]
    lines.insert(1, [":---", *["---:"] * (len(table.header) - 1)])
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    notes = "".join(f"- {text(note)}\n" for note in table.notes)
    return "\n".join(filter(None, [table.title and f"**{text(table.title)}**\n", body, notes]))


def as_latex(table: Table) -> str:
    """To fit a page, each interval stands under its figure, and a long heading takes several lines."""

    def text(plain: str) -> str:
        return "".join(LATEX.get(sign, sign) for sign in " ".join(plain.split())).replace("--", "-{}-")

    def heading(plain: str) -> str:
        parts = re.split(r"(?<=\d-)(?=\D)", plain)  # textwrap breaks at no hyphen after a digit, as in set3-massive
        lines = [line for part in parts for line in textwrap.wrap(part, HEADING_WIDTH, break_long_words=False)]
        return r"\shortstack[r]{" + r"\\".join(rf"\strut {text(line)}" for line in lines) + "}"

    def line(label: str, cells: Iterable[str]) -> str:
        return " & ".join([text(label), *(text(cell).replace("-", "$-$") for cell in cells)]) + r" \\"

    body, width = [], len(table.header)
    for label, *cells in table.cells:
        figures, brackets, intervals = zip(*(cell.partition("[") for cell in cells), strict=True)
        body += [line(label, figures)] + [line("", map(str.__add__, brackets, intervals))] * any(brackets)
    lines = [
        r"\noindent{\footnotesize\setlength{\tabcolsep}{3pt}%",
        rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}",
        r"\toprule",
        rf"\multicolumn{{{width}}}{{l}}{{{text(table.title)}}} \\",
        " & ".join([table.header[0], *map(heading, table.header[1:])]) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        *(rf"\multicolumn{{{width}}}{{p{{0.9\linewidth}}}}{{{text(note)}}} \\" for note in table.notes),
        r"\end{tabular}}",
    ]
    return "\n".join(lines) + "\n"


def documents(trials: Sequence[Trial], rows: Sequence[Row]) -> dict[str, str]:
    """The text of table.md and table.tex."""
    tables = [task_table(trial, rows) for trial in trials]
    tables = [overview(trials, rows), *tables] if len(trials) > 1 else tables
    preface = f"% Needs \\usepackage{{booktabs}}. {LEGEND.replace('±', '+/-')}\n"
    return {
        "table.md": "\n".join([*map(as_markdown, tables), f"{LEGEND}\n"]),
        "table.tex": preface + "\n\\medskip\n".join(map(as_latex, tables)),
    }
