"""The `true_symbols` of a labelled capture, checked against it."""

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.io.arrays import shaped


def conform_labels(labels: np.ndarray, shape: tuple[int, int, int], levels: int) -> Tensor:
    """Symbol indices [B, U, M] as integers. Whole numbers may come as floats, and axes of length 1 may be missing."""
    labels = shaped("true_symbols [B, U, M]", labels, shape)
    if fault := _fault(labels, levels):
        raise InputError(
            f"true_symbols {fault}. Labels must be indices into the alphabet, counted from 0, with -1 for a silent "
            "device"
        )
    return torch.from_numpy(labels.astype(np.int64))


def _fault(labels: np.ndarray, levels: int) -> str | None:
    if labels.dtype.kind not in "iuf" or (labels % 1).any():
        return "holds fractions or complex numbers, perhaps the levels themselves"
    low, high, zeros, silent = int(labels.min()), int(labels.max()), labels == 0, labels < 0
    blank = zeros.all(-1)
    # No device sends the first level M times over, burst after burst.
    silence_is_zero = low == 0 and blank.sum() > 2 + 4 * blank.size / levels ** labels.shape[-1]
    if low >= -1 and not zeros[~blank].any() and (high == levels or (silence_is_zero and 0 < high < levels)):
        but = " from every label except -1" if low < 0 else ""
        return f"runs from {low} to {high}: it seems to be counted from 1, as in MATLAB; subtract 1{but}"
    if labels.dtype.kind == "u" and high == np.iinfo(labels.dtype).max:
        return f"is {labels.dtype}, in which -1 became {high}; save it as a signed type"
    if low < -1 or high >= levels:
        return f"runs from {low} to {high}, but the alphabet has {levels} levels"
    if silence_is_zero:
        return f"has no -1, and {blank.sum()} packets of zeros: it seems to mark silence by 0"
    if (silent.any(-1) != silent.all(-1)).any():
        return "has a device that is silent in only some symbols, so its axes may not be [B, U, M]"
    return None
