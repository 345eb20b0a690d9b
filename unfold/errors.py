"""The error and the warning for bad input, and range checks that name the field."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A setting, an array or a file cannot be used. The commands print the message without a traceback."""


class InputWarning(UserWarning):
    """The input was used, but the result may be incomplete or unexpected. The commands print this as one line."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def one_line(error: Exception) -> str:
    """A parser's message on one line. A no-break space stays in it, since that may be the cause."""
    return re.sub(r"\s+", " ", str(error), flags=re.ASCII).strip(" ")


def require_range(name: str, value: float, low: float, high: float = math.inf) -> None:
    """Refuse a value that is not a finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        cure = "; convert it with .item()" if hasattr(value, "item") and not isinstance(value, float) else ""
        raise InputError(f"{name} must be a finite number, found {value!r}{cure}")
    if not low <= value <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {bounds}, found {value:g}")


def require_count(name: str, value: int, low: int = 1, high: float = math.inf) -> None:
    """Refuse a value that is not a whole number in [low, high]."""
    require_range(name, value, low, high)
    if not isinstance(value, int):
        raise InputError(f"{name} must be a whole number, found {value!r}")


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Begin the message of an `InputError` with the file or the setting that it is about, unless it does."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from error
