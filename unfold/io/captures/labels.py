"""The `true_symbols` of a labelled capture, checked against it."""

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError

RULE = "Labels must be indices into the alphabet, counted from 0, with -1 for a silent device"


def conform_labels(labels: np.ndarray, shape: tuple[int, int, int], levels: int) -> Tensor:
    """Symbol indices [B, U, M] as integers. Whole numbers may come as floats, and axes of length 1 may be missing."""
    _check_shape(labels.shape, shape)
    if labels.dtype.kind not in "iuf":
        raise InputError(f"true_symbols holds {labels.dtype}, perhaps the levels themselves. {RULE}")
    if not np.isfinite(labels).all():
        raise InputError(f"true_symbols holds NaN or infinity. {RULE}")
    if (fractions := labels[labels % 1 != 0]).size:
        raise InputError(
            f"true_symbols holds fractions such as {fractions[0]:g}, perhaps the levels themselves. {RULE}"
        )
    if labels.dtype.kind == "u" and labels.max() == np.iinfo(labels.dtype).max:
        raise InputError(
            f"true_symbols is {labels.dtype}, in which -1 became {labels.max()}; save it as a signed type. {RULE}"
        )
    symbols = labels.clip(None, 2**31).astype(np.int64) if labels.dtype.kind == "f" else labels.astype(np.int64)
    symbols = np.ascontiguousarray(symbols.reshape(shape))
    _check_values(symbols, levels)
    return torch.from_numpy(symbols)


def _check_shape(found: tuple[int, ...], shape: tuple[int, int, int]) -> None:
    have, want = ([size for size in sizes if size != 1] for sizes in (found, shape))
    if have == want:
        return
    cause = ""
    if sorted(have) == sorted(want):
        cause = ": its axes are in another order"
    elif len(found) == 3 and (wrong := [axis for axis in range(3) if found[axis] != shape[axis]]) and len(wrong) == 1:
        what, whose = [("bursts", "the capture has"), ("devices", "the codes have"), ("symbols", "a packet has")][
            wrong[0]
        ]
        cause = f": it labels {found[wrong[0]]} {what}, but {whose} {shape[wrong[0]]}"
    raise InputError(f"true_symbols: expected shape [B, U, M] = {list(shape)}, found {list(found)}{cause}")


def _check_values(symbols: np.ndarray, levels: int) -> None:
    low, high, zeros = symbols.min(), symbols.max(), symbols == 0
    blank = zeros.all(-1)
    # No device sends the first level M times over, burst after burst.
    silence_is_zero = low == 0 and blank.sum() > 2 + 4 * blank.size / levels ** symbols.shape[-1]
    if low >= -1 and not zeros[~blank].any() and (high == levels or (silence_is_zero and 0 < high < levels)):
        remedy = "subtract 1 from every label except -1" if low < 0 else "subtract 1"
        raise InputError(
            f"true_symbols runs from {low} to {high}: it seems to be counted from 1, as in MATLAB; {remedy}. {RULE}"
        )
    if low < -1 or high >= levels:
        raise InputError(f"true_symbols runs from {low} to {high}, but the alphabet has {levels} levels. {RULE}")
    if silence_is_zero:
        raise InputError(
            f"true_symbols has no -1, and {blank.sum()} packets of zeros: it seems to mark silence by 0. {RULE}"
        )
    silent = symbols < 0
    if (partly := np.argwhere(silent.any(-1) != silent.all(-1))).size:
        raise InputError(
            f"true_symbols: device {partly[0][1]} of burst {partly[0][0]} is silent in only some symbols. A device "
            "sends all M symbols or none. Check that the axes are [B, U, M]"
        )
