"""Arrays as the public functions take them."""

from pathlib import Path

import numpy as np
from torch import Tensor


def path_or_array(codes: str | Path | Tensor | np.ndarray) -> Path | np.ndarray:
    return Path(codes) if isinstance(codes, str | Path) else as_array(codes)


def as_array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
