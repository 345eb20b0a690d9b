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
    """While it is open, each warning begins a line of its own."""
    show = warnings.showwarning

    def show_alone(*warning: Any, **options: Any) -> None:
        if not bar.disable and bar.last_print_t >= bar.start_t + DELAY_S:
            bar.clear()
            if not sys.stderr.isatty():  # in a log, a carriage return clears nothing
                print(file=sys.stderr)
        show(*warning, **options)

    with tqdm(total=total, unit=unit, unit_scale=True, delay=DELAY_S, leave=False, disable=disable) as bar:
        warnings.showwarning = show_alone
        try:
            yield bar
        finally:
            warnings.showwarning = show
