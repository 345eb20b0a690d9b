"""A label, a colour and a marker for each receiver. A built-in one has the same in every figure."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from unfold.io.checkpoint import LAST

STYLES = {  # colours that stay apart for colour-blind readers, and markers for print
    "whole": ("#332288", "h", "-"),
    "whole-genie": ("#44AA99", "1", "--"),
    "refined": ("#D55E00", "o", "-"),
    "unrolled": ("#0072B2", "s", "-"),
    "attention": ("#CC3311", "*", "-"),
    "attention-spot": ("#661100", "X", "-"),
    "soft-ic": ("#117733", "8", "-"),
    "lista": ("#999933", "3", "-"),
    "lamp": ("#EE7733", "d", "-"),
    "oamp": ("#AA3377", "p", "-"),
    "mrf-mp-gamp": ("#009E73", "D", "-"),
    "mrf-mp-gamp-cnn": ("#56B4E9", "P", "-"),
    "mrf-mp-gamp-printed": ("#882255", "X", ":"),
    "convsbl-gamp+mp": ("#E69F00", "^", "-."),
    "gmmv-amp+gamp": ("#CC79A7", ">", "-."),
    "convsbl-published": ("#997700", "2", ":"),
    "gmmv-published": ("#AA4499", "<", ":"),
    "oracle-lmmse": ("#888888", "x", "--"),
    "genie": ("#000000", "+", "--"),
}


def as_text(label: str) -> str:
    """A run's checkpoint goes by the run's folder. Matplotlib would read a formula between two dollar signs."""
    return label.removesuffix(f"/{LAST}").replace("$", r"\$")


def styles_of(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Arguments for `plot`. Any other receiver gets the colour that is furthest from those taken."""
    chosen = {name: STYLES[name] for name in names if name in STYLES}
    palette = [to_hex(colormaps[name](index)) for name, size in (("tab10", 10), ("Dark2", 8)) for index in range(size)]
    for name, marker in zip((name for name in names if name not in STYLES), cycle("oXsD^P")):
        taken = [to_rgb(colour) for colour, _, _ in chosen.values()]
        colour = max(palette, key=lambda one: min((math.dist(to_rgb(one), other) for other in taken), default=0))
        chosen[name] = colour, marker, "-"
    keys = ("color", "marker", "linestyle")
    return {name: dict(zip(keys, chosen[name], strict=True), markersize=4.5, linewidth=1.3) for name in names}
