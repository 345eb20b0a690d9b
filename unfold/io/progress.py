"""Progress: a bar on a terminal, and in a log a line about once a minute."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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

    def clear(self, nolock: bool = False) -> None:
        pass


@contextmanager
def progress(total: float | None, unit: str, *, initial: float = 0, disable: bool = False) -> Iterator[tqdm]:
    """Yield a counter to `update`, which shows on stderr what is done and the time left. A short run shows nothing."""
    style: dict[str, Any] = {"total": total, "initial": initial, "unit": f" {unit}", "leave": False, "disable": disable}
    if sys.stderr.isatty():
        bar = tqdm(unit_scale=True, delay=BAR_DELAY_S, **style)
    else:
        line = "{n:.0f} of {total:.0f}{unit} in {elapsed}, {remaining} left" if total else "{n:.0f}{unit} in {elapsed}"
        bar = _Lines(bar_format=line, delay=LOG_INTERVAL_S, mininterval=LOG_INTERVAL_S, miniters=0, **style)
    show = warnings.showwarning

    def show_on_its_own_line(*warning: Any, **options: Any) -> None:
        if not bar.disable and bar.last_print_t >= bar.start_t + BAR_DELAY_S:
            bar.clear()
        show(*warning, **options)

    warnings.showwarning = show_on_its_own_line
    try:
        with bar:
            yield bar
    finally:
        warnings.showwarning = show
