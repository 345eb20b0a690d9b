"""A label, a colour and a marker for each receiver. A built-in one has the same in every figure."""

import math
import os
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path, PurePath
from typing import Any

from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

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
SAYS_NOTHING = ("checkpoints", "last.ckpt")  # every run has these in its path


def labels_of(names: Sequence[str]) -> dict[str, str]:
    """The shortest end of each name that tells it from the others. A run's checkpoint goes by the run's name."""
    parts = {name: _parts(name) or [name] for name in names}

    def label(name: str) -> str:
        own = parts[name]
        for count in range(1, len(own) + 1):
            if all(theirs[-count:] != own[-count:] for other, theirs in parts.items() if other != name):
                return str(PurePath(*own[-count:]))
        return name

    return {name: as_text(label(name)) for name in names}


def _parts(name: str) -> list[str]:
    """Those of a path. A label such as `ours w/o EM` is not one."""
    path = Path(name)
    if ".ckpt" in name or ".py:" in name or any(os.path.isdir(folder) for folder in path.parents[:-1]):  # noqa: PTH112
        return [part for part in path.parts if part not in SAYS_NOTHING]
    return []


def as_text(label: str) -> str:
    """Matplotlib would read what stands between two dollar signs as a formula."""
    return label.replace("$", r"\$")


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
