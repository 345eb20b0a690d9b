"""A progress bar that makes way for warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

DELAY_S = 2  # a shorter run shows no bar


@contextmanager
def progress_bar(total: int | None, unit: str, disable: bool = False) -> Iterator[tqdm]:
    """It shows only on a terminal, never in a log. While it is open, each warning begins a line of its own."""
    show, disable = warnings.showwarning, disable or not sys.stderr.isatty()

    def show_alone(*warning: Any, **options: Any) -> None:
        if not bar.disable and bar.last_print_t >= bar.start_t + DELAY_S:
            bar.clear()
        show(*warning, **options)

    with tqdm(total=total, unit=unit, unit_scale=True, delay=DELAY_S, leave=False, disable=disable) as bar:
        warnings.showwarning = show_alone
        try:
            yield bar
        finally:
            warnings.showwarning = show
