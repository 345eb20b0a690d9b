"""Bring a user's arrays to the receivers' shapes and type, or say exactly what is wrong with them."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, warn
from unfold.io.arrays import require_size, shaped
from unfold.io.captures.corrections import AXES, Correction, cut, runs_of
from unfold.io.recordings.source import Segment
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario

MAX_CODE_VALUES = 2**22  # the search's tables are 24 times the codebook
SIZE_HINT = "If your link has other sizes, give them with --scenario.KEY"


def conform(
    name: str,
    signal: np.ndarray,
    codes: np.ndarray,
    scenario: Scenario,
    correction: Correction | None = None,
    segments: Sequence[Segment] = (),
    source: str = "",
) -> tuple[Tensor, Tensor]:
    """`y` [B, Q, N, M, Na] or `samples` [B, time, Na], by its name, and codes [U, Q, N, M], in single precision.

    The batch axis and any axes of length 1 may be missing, and samples may be of any length. `segments` are those of
    a recording. `source` begins each warning.
    """
    if signal.dtype.kind in "fiu" and signal.any():  # MATLAB stores complex zeros as real
        raise InputError(f"{name} is real-valued ({signal.dtype}); the receiver needs complex samples, I + 1j*Q")
    correction = correction or Correction()
    signal = signal.transpose(correction.order(name, signal.ndim))
    book = conform_codes(codes, scenario, name, signal.shape)
    expected = burst_shape(name, book.shape[1], scenario)
    if not _fits(name, signal.shape, expected):
        order, axes = _reordering(name, signal.shape, expected)
        if not order or name == "y" or segments or correction.axes:  # several axes of y may have one length
            raise InputError(_mismatch(name, signal, expected, axes, bool(segments)))
        warn(f"{source}{name} of shape {list(signal.shape)} is read as --axes={axes}")
        signal = signal.transpose(order)
    single = _single(name, signal)
    if name == "samples":
        stream, row = single.reshape(-1, expected[1]), _long_axes(single.shape, expected)[-2]
        if segments:
            runs = runs_of(segments, expected[0], correction.triggered, source)
        else:  # rows of whole bursts follow each other
            row = row if row % expected[0] or correction.triggered else len(stream)
            runs = [(first, first + row) for first in range(0, len(stream), row)]
        single = cut(stream, runs, expected[0], correction.start, source)
    elif correction.start:
        raise InputError("--start needs raw samples, because `y` has no cyclic prefixes")
    return correction.values(name, torch.from_numpy(single).reshape(-1, *expected), scenario), book


def conform_codes(codes: np.ndarray, scenario: Scenario, name: str = "y", signal: Sequence[int] = ()) -> Tensor:
    """Codes [U, Q, N, M] in single precision. If U or Q is missing, a signal's shape or the scenario says which."""
    grid, leading = (scenario.doppler_bins, scenario.delay_bins), codes.shape[:-2] or (1, 1)
    if codes.shape[-2:] != grid or len(leading) > 2 or 0 in leading:
        raise InputError(f"codes: expected shape [U, Q, {grid[0]}, {grid[1]}], found {list(codes.shape)}. {SIZE_HINT}")
    if len(leading) == 1:
        fitting = [one for one in {1, *leading} if _fits(name, signal, burst_shape(name, one, scenario))]
        if (frames := fitting[0] if len(fitting) == 1 else scenario.frames) not in (1, *leading):
            raise InputError(
                f"the first axis of codes {list(codes.shape)} could be devices or frames: keep both axes, or give "
                "--scenario.frames"
            )
        leading = (leading[0] // frames, frames)
    cure = "keep at most {most:,} devices in one codebook, and decode the capture once with each"
    require_size("codes", (*leading, *grid), MAX_CODE_VALUES, cure)
    return torch.from_numpy(_single("codes", codes)).reshape(*leading, *grid)


def as_read(name: str, signal: Tensor, reads: str, scenario: Scenario) -> Tensor:
    """Bursts of `y` or `samples` in the form that a receiver `reads`."""
    if name == reads:
        return signal
    if name == "y":
        raise InputError(
            "this model reads raw `samples` with their cyclic prefixes, but the input is `y`, which has no prefixes. "
            "Use a model that reads `y`, as the default does"
        )
    return torch.cat([demodulate(scenario, part) for part in signal.split(64)])


def name_by_shape(found: Sequence[int], scenario: Scenario) -> str:
    """Whether an array without a name is `y` or `samples`."""
    frame, have = _long_axes(burst_shape("y", 1, scenario)), _long_axes(found)
    return "y" if len(found) > 4 or len(have) > 3 or have[-len(frame) :] == frame else "samples"


def burst_shape(name: str, frames: int, scenario: Scenario) -> tuple[int, ...]:
    if name == "y":
        return frames, scenario.doppler_bins, scenario.delay_bins, scenario.antennas
    return frames * scenario.doppler_bins * scenario.symbol_samples, scenario.antennas


def _long_axes(shape: Sequence[int], burst: Sequence[int] = ()) -> list[int]:
    """Without the axes of length 1, but for the one antenna of a `burst` of samples."""
    return [size for size in shape if size != 1] + [1] * (len(burst) == 2 and burst[1] == 1)


def _fits(name: str, found: Sequence[int], expected: Sequence[int]) -> bool:
    have, want = _long_axes(found, expected), _long_axes(expected, expected)
    if name == "y":
        return 0 not in have and want in (have, have[1:]) and (len(found) != 5 or tuple(found[1:]) == tuple(expected))
    return 0 not in have and len(have) in (2, 3) and have[-1] == want[-1] and have[-2] >= want[0]


def _reordering(name: str, found: Sequence[int], expected: Sequence[int]) -> tuple[tuple[int, ...], str]:
    """The first transposition that makes an array fit, and the axes that it then had."""
    names = AXES[name][-len(found) :]
    for order in permutations(range(len(found))) if len(expected) <= len(found) <= len(expected) + 1 else ():
        if _fits(name, [found[axis] for axis in order], expected):
            return order, ",".join(names[order.index(axis)] for axis in range(len(found)))
    return (), ""


def _mismatch(name: str, signal: np.ndarray, expected: Sequence[int], axes: str, recorded: bool) -> str:
    found, hint = list(signal.shape), SIZE_HINT
    if recorded:
        if found[1] < expected[1]:
            hint += ". For one file of each antenna, give their .sigmf-collection; for a headerless file, --channels"
        return (
            f"expected whole bursts of {expected[0]} samples on {expected[1]} channels, found {found[0]} samples on "
            f"{found[1]}. {hint}"
        )
    if axes:
        hint = f"If the axes are in another order, give that order, such as --axes={axes}. {hint}"
    names, sizes = ", ".join(AXES[name]), ", ".join(map(str, expected))
    return f"{name}: expected shape [{names}] = [B, {sizes}], where Q comes from the codes; found {found}. {hint}"


def _single(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "cfiu":
        raise InputError(f"{name} holds {array.dtype}, not numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        single = np.require(array, np.complex64, ["C", "W"])
    if not (finite := np.isfinite(single)).all():
        where = [int(index) for index in np.unravel_index(finite.argmin(), single.shape)]
        raise InputError(f"{name} holds NaN or infinity in single precision, first at index {where}")
    return single


def as_array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def conform_labels(labels: np.ndarray, shape: tuple[int, int, int], levels: int) -> Tensor:
    """Symbol indices [B, U, M] as integers. Whole numbers may come as floats, and axes of length 1 may be missing."""
    labels = shaped("true_symbols [B, U, M]", labels, shape)
    if fault := _fault_of_labels(labels, levels):
        raise InputError(f"true_symbols {fault}. A label is an index into the alphabet, from 0, or -1 for silence")
    return torch.from_numpy(labels.astype(np.int64))


def _fault_of_labels(labels: np.ndarray, levels: int) -> str | None:
    if labels.dtype.kind not in "iuf" or (labels % 1).any():
        return "holds fractions or complex numbers, perhaps the levels themselves"
    low, high, zeros, silent = int(labels.min()), int(labels.max()), labels == 0, labels < 0
    blank = zeros.all(-1)
    # No device sends the first level M times over, burst after burst.
    silence_is_zero = low == 0 and blank.sum() > 2 + 4 * blank.size / levels ** labels.shape[-1]
    if low >= -1 and not zeros[~blank].any() and (high == levels or (silence_is_zero and 0 < high < levels)):
        return f"runs from {low} to {high}: it seems to be counted from 1, as in MATLAB"
    if low < -1 or high >= levels:
        return f"runs from {low} to {high}, but the alphabet has {levels} levels"
    if silence_is_zero:
        return f"has no -1, and {blank.sum()} packets of zeros: it seems to mark silence by 0"
    if (silent.any(-1) != silent.all(-1)).any():
        return "has a device that is silent in only some symbols, so its axes may not be [B, U, M]"
    return None
