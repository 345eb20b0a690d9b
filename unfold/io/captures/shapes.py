"""Bring a user's arrays to the receivers' shapes and type, or say exactly what is wrong with them."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, warn
from unfold.io.arrays import require_size
from unfold.io.captures.corrections import AXES, Correction, cut, runs_of
from unfold.io.recordings.recording import Segment
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario

MAX_CODE_VALUES = 2**22  # the search's tables are 24 times the codebook
SIZE_HINT = "If your link has other sizes, give them with --scenario.KEY"
NO_FIT, REORDERED, RAGGED, EXACT = range(4)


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
    correction = correction or Correction()
    signal = signal.transpose(correction.order(name, signal.ndim))
    options = _code_shapes(codes.shape, scenario)
    fits = [_fit(name, signal.shape, _burst_shape(name, shape[1], scenario)) for shape in options]
    if max(fits) == NO_FIT or (max(fits) == REORDERED and (name == "y" or segments or correction.axes)):
        raise InputError(_mismatch(name, signal, options[0][1], scenario, bool(segments)))
    options = [shape for shape, fit in zip(options, fits, strict=True) if fit == max(fits)]
    if len(options) > 1 and max(fits) == EXACT and not segments:  # rows of just one burst say most
        options = [one for one in options if _batch(signal.shape, _burst_shape(name, one[1], scenario))] or options
    shape = _only(options, codes.shape, scenario)
    expected = _burst_shape(name, shape[1], scenario)
    if signal.dtype.kind in "fiu" and signal.any():  # MATLAB stores complex zeros as real
        raise InputError(f"{name} is real-valued ({signal.dtype}); the receiver needs complex baseband samples")
    if max(fits) == REORDERED:
        order, axes = _reordering(name, signal.shape, expected)
        warn(f"{source}{name} of shape {list(signal.shape)} is read as --axes={axes}")
        signal = signal.transpose(order)
    single = _single(name, signal)
    if name == "samples":
        single = _bursts(single, expected, correction, segments, source)
    elif correction.start:
        raise InputError("--start needs raw samples, because `y` has no cyclic prefixes")
    return correction.values(name, single.reshape(-1, *expected), scenario), _single("codes", codes).reshape(shape)


def conform_codes(codes: np.ndarray, scenario: Scenario) -> Tensor:
    """Codes [U, Q, N, M] in single precision, where there is no signal to show Q."""
    return _single("codes", codes).reshape(_only(_code_shapes(codes.shape, scenario), codes.shape, scenario))


def as_read(name: str, signal: Tensor, reads: str, scenario: Scenario) -> Tensor:
    """Bursts of `y` or `samples` in the form that a receiver `reads`."""
    if name == reads:
        return signal
    if name == "y":
        raise InputError(
            "this model reads raw `samples` with their cyclic prefixes, but the input is `y`, which has no prefixes. "
            "The models refined and unrolled read `y`"
        )
    return torch.cat([demodulate(scenario, part) for part in signal.split(64)])


def fit(name: str, found: Sequence[int], codes: Sequence[int], scenario: Scenario) -> int:
    """How well an array of this shape fits as `name`, with codes of that shape: from NO_FIT to EXACT."""
    try:
        return max(_fit(name, found, _burst_shape(name, shape[1], scenario)) for shape in _code_shapes(codes, scenario))
    except InputError:
        return NO_FIT


def name_by_shape(found: Sequence[int], codes: Sequence[int], scenario: Scenario) -> str:
    """Whether an array without a name is `y` or `samples`."""
    y, samples = (fit(name, found, codes, scenario) for name in AXES)
    return "samples" if samples > y or (y == NO_FIT and 0 < len(found) <= 3) else "y"


def _only(options: list[tuple[int, ...]], found: Sequence[int], scenario: Scenario) -> tuple[int, ...]:
    if len(options) > 1:
        options = [shape for shape in options if shape[1] == scenario.frames]
        if not options:
            raise InputError(
                f"the first axis of codes {list(found)} could be devices or frames: give --scenario.frames"
            )
    cure = "keep at most {most:,} devices in one codebook, and decode the capture once with each"
    require_size("codes", options[0], MAX_CODE_VALUES, cure)
    return options[0]


def _code_shapes(found: Sequence[int], scenario: Scenario) -> list[tuple[int, ...]]:
    grid, leading = (scenario.doppler_bins, scenario.delay_bins), tuple(found[:-2])
    if tuple(found[-2:]) != grid or len(leading) > 2 or 0 in leading:
        raise InputError(f"codes: expected shape [U, Q, {grid[0]}, {grid[1]}], found {list(found)}. {SIZE_HINT}")
    if len(leading) == 2:
        return [(*leading, *grid)]
    count = leading[0] if leading else 1
    return list(dict.fromkeys([(1, count, *grid), (count, 1, *grid)]))


def _burst_shape(name: str, frames: int, scenario: Scenario) -> tuple[int, ...]:
    if name == "y":
        return frames, scenario.doppler_bins, scenario.delay_bins, scenario.antennas
    return frames * scenario.doppler_bins * scenario.symbol_samples, scenario.antennas


def _fit(name: str, found: Sequence[int], expected: Sequence[int]) -> int:
    if _batch(found, expected):
        return EXACT
    if name == "samples" and (length := _row_length(found, expected)):
        return RAGGED if length % expected[0] else EXACT
    return REORDERED if _reordering(name, found, expected)[0] else NO_FIT


def _batch(found: Sequence[int], expected: Sequence[int]) -> int:
    """How many bursts an array of this shape holds, one to a row; 0 if it does not fit."""
    if len(found) == len(expected) + 1:
        return found[0] if tuple(found[1:]) == tuple(expected) else 0
    have, want = ([size for size in shape if size != 1] for shape in (found, expected))
    return 1 if have == want else have[0] if have[1:] == want else 0


def _row_length(found: Sequence[int], expected: Sequence[int]) -> int:
    """The length of samples [time, Na] or [rows, time, Na], if it is a burst or more; else 0."""
    have, antennas = [size for size in found if size != 1] + ([1] if expected[1] == 1 else []), expected[1]
    fits = len(have) in (2, 3) and have[-1] == antennas and have[-2] >= expected[0] and 0 not in have
    return have[-2] if fits else 0


def _reordering(name: str, found: Sequence[int], expected: Sequence[int]) -> tuple[tuple[int, ...], str]:
    """The first transposition that makes an array fit, and the axes that it then had."""
    names = AXES[name][-len(found) :]
    for order in permutations(range(len(found))) if len(expected) <= len(found) <= len(expected) + 1 else ():
        shape = [found[axis] for axis in order]
        if _batch(shape, expected) or (name == "samples" and shape[-1] == expected[1] and _row_length(shape, expected)):
            return order, ",".join(names[order.index(axis)] for axis in range(len(found)))
    return (), ""


def _bursts(
    samples: Tensor, expected: Sequence[int], correction: Correction, segments: Sequence[Segment], source: str
) -> Tensor:
    stream, length = samples.reshape(-1, expected[1]).numpy(), _row_length(samples.shape, expected)
    if segments:
        runs = runs_of(segments, expected[0], correction.triggered, source)
    elif length % expected[0] or correction.triggered:
        runs = [(first, first + length) for first in range(0, len(stream), length)]
    else:
        runs = [(0, len(stream))]
    return torch.from_numpy(cut(stream, runs, expected[0], correction.start, source))


def _mismatch(name: str, signal: np.ndarray, frames: int, scenario: Scenario, recorded: bool) -> str:
    expected, found = _burst_shape(name, frames, scenario), list(signal.shape)
    if recorded:
        return (
            f"expected whole bursts of {expected[0]} samples on {expected[1]} channels, "
            f"found {found[0]} samples on {found[1]}. {SIZE_HINT}"
            + (
                ". If there is one file for each antenna, give their .sigmf-collection. For a headerless file, give "
                "--channels"
                if found[1] < expected[1]
                else ""
            )
        )
    axes = "[B, Q, N, M, Na]" if name == "y" else "[B, Q*N*(prefix+M), Na]"
    hint = SIZE_HINT
    if order := _reordering(name, found, expected)[1]:
        hint = f"If the axes are in another order, give that order, such as --axes={order}. {hint}"
    elif signal.dtype.kind in "fiu" and 2 in found:
        hint = f"It is real-valued: if an axis holds I and Q, save I + 1j*Q. {hint}"
    sizes = ", ".join(map(str, expected))
    return f"{name}: expected shape {axes} = [B, {sizes}], where Q comes from the codes; found {found}. {hint}"


def _single(name: str, array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "cfiu":
        raise InputError(f"{name} holds {array.dtype}, not numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        single = np.require(array, np.complex64, ["C", "W"])
    for start in range(0, single.size, 1 << 20):
        bad = np.flatnonzero(~np.isfinite(single.reshape(-1)[start : start + (1 << 20)]))
        if len(bad):
            where = [int(index) for index in np.unravel_index(start + bad[0], single.shape)]
            raise InputError(f"{name} holds NaN or infinity in single precision, first at index {where}")
    return torch.from_numpy(single)
