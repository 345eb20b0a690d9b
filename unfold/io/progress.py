"""Progress: a bar on a terminal, and in a log a line about once a minute."""

import sys
from typing import Any

from tqdm import tqdm

BAR_DELAY_S = 2  # a shorter run shows no bar
LOG_INTERVAL_S = 60


class _Lines(tqdm):
    """Prints whole lines, without the carriage returns that would garble a log."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(self, file=sys.stderr, flush=True)
        return False  # nothing is on the screen for tqdm to erase


def progress(total: float | None, unit: str, *, initial: float = 0, disable: bool = False) -> tqdm:
    """A counter to `update` in a `with` block. It shows what is done and the time left, unless the run is short."""
    style: dict[str, Any] = {"total": total, "initial": initial, "unit": f" {unit}", "leave": False, "disable": disable}
    if sys.stderr.isatty():
        return tqdm(unit_scale=True, delay=BAR_DELAY_S, **style)
    line = "{n:.0f} of {total:.0f}{unit} in {elapsed}, {remaining} left" if total else "{n:.0f}{unit} in {elapsed}"
    return _Lines(bar_format=line, delay=LOG_INTERVAL_S, mininterval=LOG_INTERVAL_S, miniters=0, **style)
