"""Bring a user's arrays to the receivers' shapes and type, or say exactly what is wrong with them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.io.arrays import require_size
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario

MAX_CODE_VALUES = 2**22  # the search's tables are 24 times the codebook
SIZE_HINT = "If your link has other sizes, give them with --scenario.KEY"


def conform(name: str, signal: np.ndarray, codes: np.ndarray, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """y [B, Q, N, M, Na] and codes [U, Q, N, M] in single precision, from a signal named `y`, `samples` or `stream`.

    A stream is samples with the bursts back to back. The batch axis and any axes of length 1 may be missing.
    """
    options = _code_shapes(codes.shape, scenario)
    fits = [(shape, batch) for shape in options if (batch := _batch(name, signal.shape, shape[1], scenario))]
    if not fits:
        raise InputError(_mismatch(name, signal.shape, options[0][1], scenario))
    if len(fits) > 1:
        fits = [fit for fit in fits if fit[0][1] == scenario.frames]
        if not fits:
            raise InputError(
                f"the first axis of codes {list(codes.shape)} could be devices or frames: give --scenario.frames"
            )
    shape, batch = fits[0]
    require_size("codes", shape, MAX_CODE_VALUES)
    label = "y" if name == "y" else "samples"
    if signal.dtype.kind in "fiu" and signal.any():  # MATLAB stores complex zeros as real
        raise InputError(f"{label} is real-valued ({signal.dtype}); the receiver needs complex baseband samples")
    bursts = _single(label, signal).reshape(batch, *_burst_shape(name, shape[1], scenario))
    y = bursts if name == "y" else torch.cat([demodulate(scenario, part) for part in bursts.split(64)])
    return y, _single("codes", codes).reshape(shape)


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


def _batch(name: str, found: Sequence[int], frames: int, scenario: Scenario) -> int:
    """How many bursts an array of this shape holds; 0 if it does not fit."""
    expected = _burst_shape(name, frames, scenario)
    if name == "stream":
        return found[0] // expected[0] if found[0] % expected[0] == 0 and found[1] == expected[1] else 0
    if len(found) == len(expected) + 1:
        return found[0] if tuple(found[1:]) == expected else 0
    have, want = ([size for size in shape if size != 1] for shape in (found, expected))
    return 1 if have == want else have[0] if have[1:] == want else 0


def _mismatch(name: str, found: Sequence[int], frames: int, scenario: Scenario) -> str:
    expected = _burst_shape(name, frames, scenario)
    if name == "stream":
        return (
            f"expected whole bursts of {expected[0]} samples on {expected[1]} channels, "
            f"found {found[0]} samples on {found[1]}. {SIZE_HINT}"
        )
    axes = "[B, Q, N, M, Na]" if name == "y" else "[B, Q*N*(prefix+M), Na]"
    sizes = ", ".join(map(str, expected))
    return f"{name}: expected shape {axes} = [B, {sizes}] with the codes' Q, found {list(found)}. {SIZE_HINT}"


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
