"""How a capture may differ from the link's conventions, and how each difference is undone."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require_count, require_range, warn
from unfold.io.recordings.source import Segment
from unfold.link.array import to_angles
from unfold.link.modem import useful_parts, useful_parts_to_y, y_to_useful_parts
from unfold.link.scenario import Scenario
from unfold.numerics import phasor

AXES = {"y": ("B", "Q", "N", "M", "Na"), "samples": ("B", "time", "Na")}


@dataclass(frozen=True)
class Correction:
    """What `conform` undoes. Each field is a flag of `unfold detect`.

    Args:
        start: The index of the sample at which the first burst starts. It is negative if the capture starts later.
        offset_hz: The baseband frequency of subcarrier 0 in the capture, in Hz.
        swap_iq: Swap I and Q. Use this if the radio mirrored the spectrum.
        conjugate: Conjugate the array. Use this if it was transposed with MATLAB's ' operator.
        antennas: Use this if the last axis of y is antennas instead of angles.
        axes: The order of the array's axes, such as B,Q,N,Na,M or time,Na,B.
        triggered: Whether each SigMF segment starts a new burst. By default, this is inferred from the recording.
    """

    start: int = 0
    offset_hz: float = 0.0
    swap_iq: bool = False
    conjugate: bool = False
    antennas: bool = False
    axes: str | None = None
    triggered: bool | None = None

    def __post_init__(self) -> None:
        require_count("start", self.start, -(2**40), 2**40)
        require_range("offset_hz", self.offset_hz, -1e12, 1e12)

    def flags(self) -> str:
        """As `unfold detect` takes them."""
        values = {one.name: value for one in fields(self) if (value := getattr(self, one.name)) != one.default}
        shown = {name: f"{value:.10g}" if isinstance(value, float) else value for name, value in values.items()}
        return " ".join(f"--{name}" if value is True else f"--{name}={value}" for name, value in shown.items())

    def then(self, other: "Correction") -> "Correction":
        """This correction and then another, as one."""
        sign = -1 if other.swap_iq != other.conjugate else 1
        return Correction(
            self.start + other.start,
            sign * self.offset_hz + other.offset_hz,
            self.swap_iq != other.swap_iq,
            self.conjugate != other.conjugate,
            self.antennas != other.antennas,
            other.axes or self.axes,
            self.triggered,
        )

    def order(self, name: str, dimensions: int) -> list[int]:
        """The transposition that `axes` asks of an array called `name`. It may lack B."""
        if self.axes is None:
            return list(range(dimensions))
        known = [axis.lower() for axis in AXES[name]]
        given = [axis.strip().lower() for axis in self.axes.split(",")]
        given = [axis for axis in given if axis != "b"] if len(given) == dimensions + 1 else given
        if len(given) != dimensions or len(set(given) & set(known)) != dimensions:
            raise InputError(
                f"--axes must name each of the {dimensions} axes of `{name}` once, from {','.join(AXES[name])}; "
                f"found {self.axes}"
            )
        return [given.index(axis) for axis in known if axis in given]

    def values(self, name: str, signal: Tensor, scenario: Scenario) -> Tensor:
        """Bursts of `y` or `samples` with their values corrected. The axes and the cut are `conform`'s."""
        if self.antennas and name == "samples":
            raise InputError("--antennas applies only to `y`. The last axis of raw samples is always antennas")
        if self.conjugate:
            signal = signal.conj().resolve_conj()
        if self.antennas:
            signal = to_angles(signal, scenario.array_z)
        if not self.swap_iq and not self.offset_hz:
            return signal
        count = signal.shape[1] * (scenario.doppler_bins * scenario.symbol_samples if name == "y" else 1)
        time = torch.arange(count, dtype=torch.float64)[:, None]
        turn = phasor(-self.offset_hz * scenario.sample_s * time).to(signal.dtype)
        if name == "y":
            signal, turn = y_to_useful_parts(scenario, signal), useful_parts(scenario, turn)
        signal = (torch.complex(signal.imag, signal.real) if self.swap_iq else signal) * turn
        return useful_parts_to_y(scenario, signal) if name == "y" else signal


def runs_of(segments: Sequence[Segment], burst: int, triggered: bool | None, source: str) -> list[tuple[int, int]]:
    """The spans (first, end) of a recording in each of which bursts lie back to back."""
    total = sum(segment.length for segment in segments)
    starts = [one.start for one in segments[1:] if triggered or (triggered is None and one.follows is False)]
    unknown = [one.start for one in segments[1:] if triggered is None and one.follows is None]
    # A recorder that merely writes in chunks has segments shorter than a burst, or ends on a whole one.
    lengths = np.diff([0, *unknown, total]).tolist()
    if any(start % burst for start in unknown) and min([*lengths[1:-1], max(lengths[0], lengths[-1])]) >= burst:
        if total % burst or starts:
            starts = sorted(starts + unknown)
        else:
            warn(
                f"{source}the segments add up to whole bursts, so they are joined. If each starts one, add --triggered"
            )
    return list(pairwise([0, *starts, total]))


def cut(stream: np.ndarray, runs: Sequence[tuple[int, int]], burst: int, start: int, source: str) -> np.ndarray:
    """The bursts [B, burst, Na] in runs of a stream [time, Na], with a warning about what is left over.

    Once a `start` is given, a burst of which an end is missing is filled with zeros, if half of it is there.
    """
    slack, spans = burst // 2 if start else 0, []
    for first, end in runs:
        origin = first + (start if start >= -slack else (start + slack) % burst - slack)
        begins = range(origin, end - burst + slack + 1, burst)
        spans += [(begin, max(begin, first), min(begin + burst, end)) for begin in begins]
    if not spans:
        longest = max(end - first for first, end in runs)
        raise InputError(
            f"holds no whole burst of {burst} samples: the longest continuous part has {longest} samples, and --start "
            f"is {start}"
        )
    used = sum(end - first for _, first, end in spans)
    if spare := len(stream) - used - max(start, 0) * len(runs):
        where = f"at the ends of its {len(runs)} segments" if len(runs) > 1 else "at its end"
        warn(
            f"{source}{spare} samples {where} do not fill a burst of {burst} samples, and are left out; {len(spans)} "
            "bursts are read. `unfold listen` does not need whole bursts"
        )
    if missing := len(spans) * burst - used:
        warn(f"{source}{missing} samples are missing from the first or last bursts, and are replaced by zeros")
    if len(runs) == 1 and not missing:
        return stream[spans[0][0] : spans[-1][2]].reshape(-1, burst, stream.shape[1])
    bursts = np.zeros((len(spans), burst, stream.shape[1]), stream.dtype)
    for row, (begin, first, end) in zip(bursts, spans, strict=True):
        row[first - begin : end - begin] = stream[first:end]
    return bursts
