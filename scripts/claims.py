"""Judge the paper's claims on the folders that `make figures` fills, and print the evidence as a Markdown page.

    python scripts/claims.py runs/figures

Every comparison is on the same bursts, with a paired 95% interval: a burst has the same devices, symbols and paths at
every point, on the grid and off it. docs/paper.md defines the verdicts.
"""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.evaluation.intervals import Interval, crossing, decibels, error_rate, paired_ratio
from unfold.evaluation.summary import Record
from unfold.evaluation.sweep_folder import SweepFolder

MP, CNN, ORACLE = "mrf-mp-gamp", "mrf-mp-gamp-cnn", "oracle-lmmse"
PUBLISHED, STRENGTHENED = ("convsbl-published", "gmmv-published"), ("convsbl-gamp+mp", "gmmv-amp+gamp")
SWEEPS = [f"{axis}-{grid}-grid" for axis in ("snr", "frames", "activity") for grid in ("on", "off")]
HOLDS, SMALLER, OPEN, FAILS = "reproduced", "ahead, but by less", "too few bursts to tell", "not reproduced"
FEWEST_TO_RESAMPLE = 20
NEAR_DB, STABLE_DB = 1.0, 0.3  # our reading of "comparable" and of "stable"
INADEQUATE_SER = 0.03  # and of "inadequate"
FLOOR_RATIO = 0.5  # and of "error floor": the SER does not halve from 6 to 10 dB
SNRS, HIGH_SNRS, HIGH_ACTIVITIES = (-10, -6, -2, 0, 2, 6, 10), (0, 2, 6, 10), (0.2, 0.3)
INTRODUCTION = """\
# Evidence for each claim

`make figures` writes this page. [The paper's claims](../paper.md) summarises it, and defines the verdicts.

A receiver runs on-grid at 2 dB, with Q = 8 and activity 0.1, unless the row says otherwise. `mrf-mp-gamp` is
Algorithm 1. "A / B" is a ratio of error rates, and "A - B" is a difference in dB. Brackets are 95% intervals, paired
where two receivers are compared."""


class At(NamedTuple):
    """A receiver at a point."""

    receiver: str
    on_grid: bool = True
    snr_db: float = 2
    frames: int = 8
    activity: float = 0.1

    def __str__(self) -> str:
        units = {"snr_db": "{:g} dB", "frames": "Q = {:g}", "activity": "activity {:g}"}
        changed = [
            text.format(getattr(self, key)) for key, text in units.items() if getattr(self, key) != getattr(At(""), key)
        ]
        settings = changed if self.on_grid else ["off-grid", *changed]
        return f"`{self.receiver}` ({', '.join(settings)})" if settings else f"`{self.receiver}`"


class Check(NamedTuple):
    """The paper puts this quantity within (low, high), and perhaps as far down as `size`."""

    what: str
    found: Interval
    bursts: int
    high: float
    low: float = -math.inf
    size: float = math.inf

    @property
    def verdict(self) -> str:
        _, low, high = self.found
        if (self.low < low or self.low == -math.inf) and (high < self.high or self.high == math.inf):
            return SMALLER if low > self.size else HOLDS
        return FAILS if low >= self.high or high <= self.low or low > self.size else OPEN

    @property
    def claimed(self) -> str:
        if self.size < math.inf:
            return f"{self.size:g} or less"
        if self.low == -math.inf:
            return f"below {self.high:.3g}"
        return f"above {self.low:g}" if self.high == math.inf else f"{self.low:g} to {self.high:g}"

    def row(self) -> str:
        measured = "{:.3g} [{:.3g}, {:.3g}]".format(*self.found)
        return f"| {self.what} | {measured} | {self.claimed} | {self.bursts} | {self.verdict} |"


def verdict(checks: Sequence[Check]) -> str:
    return max((check.verdict for check in checks), key=[HOLDS, SMALLER, OPEN, FAILS].index)


class Runs:
    """Every burst of the sweeps and of the convergence run. Of a point that two sweeps share, the longer run counts."""

    def __init__(self, root: Path) -> None:
        self.records: dict[At, list[Record]] = {}
        for name in SWEEPS:
            settings, records = SweepFolder(root / name).read()
            point = {key: settings["scenario"][key] for key in At._fields[1:]}
            self.devices, self.bins = settings["scenario"]["devices"], settings["scenario"]["delay_bins"]
            for (receiver, value), found in records.items():
                at = At._make([receiver, *(point | {settings["axis"]: value}).values()])
                self.records[at] = max(found, self.records.get(at, []), key=len)
        self.curves = json.loads((root / "convergence/curves.json").read_text(encoding="utf-8"))

    def column(self, key: str, *points: At) -> np.ndarray:
        """[point, burst], on the bursts that all the points have."""
        if missing := [at for at in points if not self.records.get(at)]:
            raise InputError(f"no bursts of {missing[0]}: finish `make figures`")
        count = min(len(self.records[at]) for at in points)
        return np.array([[getattr(record, key) for record in self.records[at][:count]] for at in points])

    def ser(self, at: At, below: float = math.inf, above: float = -math.inf) -> Check:
        (errors,) = self.column("symbol_errors", at)
        rate = error_rate(errors.tolist(), len(errors) * self.devices * self.bins, self.bins)
        return Check(f"SER: {at}", rate, len(errors), below, above)

    def fewer_errors(self, first: At, second: At, size: float = math.inf) -> Check:
        ours, theirs = self.column("symbol_errors", first, second).tolist()
        return Check(f"SER: {first} / {second}", paired_ratio(ours, theirs, self.bins), len(ours), 1, size=size)

    def lower_nmse(self, first: At, second: At, size: float = math.inf) -> Check:
        return _in_db(f"{first} - {second}", *self.column("nmse", first, second))._replace(size=size)

    def fewer_activity_errors(self, first: At, second: At, points: Sequence[dict[str, Any]]) -> Check:
        """Summed over the points, since few of them have any errors."""
        both = [at._replace(**point) for at in (first, second) for point in points]
        ours, theirs = self.column("activity_errors", *both).reshape(2, len(points), -1).sum(1).tolist()
        what = f"AER, pooled over {len(points)} points: {first} / {second}, {sum(ours)} / {sum(theirs)} errors"
        return Check(what, paired_ratio(ours, theirs), len(ours), 1)

    def lead_at(self, ser: float, first: str, second: str, snrs: Sequence[float], size: float) -> Check:
        """The SNR at which the first receiver reaches `ser`, minus the second's, with a bootstrap over bursts."""
        errors = self.column("symbol_errors", *(At(name, snr_db=snr) for name in (first, second) for snr in snrs))
        count = errors.shape[1]

        def gap(bursts: np.ndarray) -> Interval:
            """With its bounds: a curve that crosses outside the points could cross anywhere there."""
            rates = (errors[:, bursts].sum(1) + 0.5) / (count * self.devices * self.bins)
            ours, theirs = (crossing(snrs, half, ser) for half in rates.reshape(2, -1))
            first, last = snrs[0], snrs[-1]
            return Interval(ours - theirs, min(ours, last) - max(theirs, first), max(ours, first) - min(theirs, last))

        gaps = [gap(bursts) for bursts in np.random.default_rng(0).integers(count, size=(2000, count))]
        low, high = sorted(each.low for each in gaps)[49], sorted(each.high for each in gaps)[-50]
        enough = count >= FEWEST_TO_RESAMPLE
        found = Interval(gap(np.arange(count)).value, low if enough else -math.inf, high if enough else math.inf)
        return Check(f"SNR for SER {ser:g}, dB: `{first}` - `{second}`", found, count, 0, size=size)

    def curve(self, grid: str, components: int, iteration: int = 0) -> np.ndarray:
        """Each burst's NMSE after an iteration; 0 is the last."""
        return np.array([each[min(iteration, len(each)) - 1] for each in self.curves[grid][f"{MP}, K={components}"]])


def _in_db(what: str, first: np.ndarray, second: np.ndarray) -> Check:
    used = (first > 0) | (second > 0)  # an empty burst has no NMSE
    ratio = paired_ratio(first[used].tolist(), second[used].tolist())
    return Check(f"NMSE, dB: {what}", Interval(*map(decibels, ratio)), int(used.sum()), 0)


def _within(check: Check, margin: float) -> Check:
    return check._replace(low=-margin, high=margin)


Claims = Iterator[tuple[str, list[Check]]]


def on_convergence(runs: Runs) -> Claims:
    grids = ("on-grid", "off-grid")
    yield (
        "The iteration is stable after about 100 steps, for any K",
        [
            _within(
                _in_db(f"step 100 - last step ({grid}, K = {k})", runs.curve(grid, k, 100), runs.curve(grid, k)),
                STABLE_DB,
            )
            for grid in grids
            for k in (1, 2, 4)
        ],
    )
    yield (
        "K = 2 is slightly better than K = 1, and K = 4 is worse",
        [
            _in_db(f"(K = 2) - (K = {k}), {grid}", runs.curve(grid, 2), runs.curve(grid, k))
            for grid in grids
            for k in (1, 4)
        ],
    )


def on_frames(runs: Runs, convsbl: str, gmmv: str) -> Claims:
    both, fewer, twelve = (convsbl, gmmv), runs.fewer_errors, At(MP, frames=12)
    yield "One frame is inadequate", [runs.ser(At(name, frames=1), above=INADEQUATE_SER) for name in (MP, *both)]
    yield (
        "On-grid, more frames help the schemes that estimate the channel",
        [
            compare(At(name, frames=12), At(name, frames=1))
            for name in (MP, *both)
            for compare in (fewer, runs.lower_nmse)
        ],
    )
    yield "More frames help Oracle-LMMSE too", [fewer(At(ORACLE, frames=12), At(ORACLE, frames=1), 0.9)]
    yield "At Q = 12, the SER is below 0.01", [runs.ser(twelve, below=0.01)]
    yield "At Q = 12, the SER is a fifth of ConvSBL's", [fewer(twelve, At(convsbl, frames=12), 0.2)]
    yield (
        "At Q = 12, the NMSE is 0.5 dB below ConvSBL's and 2 dB below GMMV's",
        [runs.lower_nmse(twelve, At(name, frames=12), size) for name, size in zip(both, (-0.5, -2), strict=True)],
    )
    yield "The CNN lowers the SER further", [fewer(At(CNN, frames=12), twelve)]
    yield (
        "Off-grid, performance is best near Q = 12 and worse beyond",
        [runs.lower_nmse(At(MP, False, frames=12), At(MP, False, frames=frames)) for frames in (6, 18)],
    )
    yield (
        "Off-grid, the CNN beats Oracle-LMMSE for Q from 6 to 18",
        [fewer(At(CNN, False, frames=frames), At(ORACLE, frames=frames)) for frames in (6, 8, 12, 18)],
    )


def on_snr(runs: Runs, convsbl: str, gmmv: str) -> Claims:
    both, fewer, lower = (convsbl, gmmv), runs.fewer_errors, runs.lower_nmse
    yield (
        "On-grid, Algorithm 1 clearly outperforms the baselines at every SNR",
        [
            compare(At(MP, snr_db=snr), At(name, snr_db=snr))
            for compare, names in ((fewer, (*both, ORACLE)), (lower, both))
            for name in names
            for snr in SNRS
        ],
    )
    yield (
        "At 0 dB, the NMSE is 1.2 dB below ConvSBL's and 2.2 dB below GMMV's",
        [lower(At(MP, snr_db=0), At(name, snr_db=0), size) for name, size in zip(both, (-1.2, -2.2), strict=True)],
    )
    yield "At an SER of 0.01, Algorithm 1 is 2 dB ahead of Oracle-LMMSE", [runs.lead_at(0.01, MP, ORACLE, SNRS, -2)]
    falls = {name: fewer(At(name, snr_db=10), At(name, snr_db=6)) for name in (MP, *both)}
    yield (
        "The two-phase schemes have high error floors",
        [falls[name]._replace(low=FLOOR_RATIO, high=math.inf) for name in both],
    )
    yield "On-grid, Algorithm 1 has no such floor", [falls[MP]._replace(high=FLOOR_RATIO)]
    yield (
        "Off-grid, the NMSE is below on-grid GMMV's and near ConvSBL's",
        [lower(At(MP, False), At(gmmv)), lower(At(MP, False), At(convsbl))._replace(high=NEAR_DB)],
    )
    yield (
        "Off-grid, the SER is below both two-phase schemes' above -2 dB",
        [fewer(At(MP, False, snr), At(name, snr_db=snr)) for name in both for snr in HIGH_SNRS],
    )
    yield (
        "Off-grid, the CNN beats Oracle-LMMSE above -2 dB",
        [fewer(At(CNN, False, snr), At(ORACLE, snr_db=snr)) for snr in HIGH_SNRS],
    )


def on_activity(runs: Runs, convsbl: str, gmmv: str) -> Claims:
    both, fewer = (convsbl, gmmv), runs.fewer_errors
    yield (
        "On-grid, the CNN is the best scheme at every activity",
        [
            compare(At(CNN, activity=share), At(name, activity=share))
            for compare, names in ((fewer, (MP, *both, ORACLE)), (runs.lower_nmse, (MP, *both)))
            for name in names
            for share in (0.1, *HIGH_ACTIVITIES)
        ],
    )
    yield (
        "Off-grid, the CNN beats all three baselines above activity 0.1",
        [
            fewer(At(CNN, False, activity=share), At(name, activity=share))
            for name in (*both, ORACLE)
            for share in HIGH_ACTIVITIES
        ],
    )
    yield (
        "Every scheme gets worse as activity grows",
        [fewer(At(name), At(name, activity=0.3)) for name in (MP, CNN, *both, ORACLE)],
    )
    crowded = [{"activity": share} for share in HIGH_ACTIVITIES]
    points: list[dict[str, Any]] = [*({"snr_db": snr} for snr in SNRS), *crowded]
    yield (
        "On-grid, Algorithm 1 has the lowest AER",
        [runs.fewer_activity_errors(At(MP), At(name), points) for name in both],
    )
    yield (
        "Off-grid, the AER is comparable to on-grid ConvSBL's above activity 0.1",
        [runs.fewer_activity_errors(At(MP, False), At(convsbl), crowded)._replace(high=10 ** (NEAR_DB / 10))],
    )


def claims(runs: Runs, baselines: tuple[str, str]) -> dict[str, list[Check]]:
    """Each claim of the paper's results section, in its order, against these forms of ConvSBL and GMMV."""
    groups = (group(runs, *baselines) for group in (on_frames, on_snr, on_activity))
    return dict(chain(on_convergence(runs), *groups))


def table(checks: Sequence[Check]) -> str:
    header = ["| quantity | measured | the claim needs | bursts | verdict |", "|---|---|---|---|---|"]
    return "\n".join([*header, *(check.row() for check in checks)])


def page(published: dict[str, list[Check]], strengthened: dict[str, list[Check]]) -> str:
    blocks = [INTRODUCTION]
    for number, (claim, checks) in enumerate(published.items(), 1):
        blocks += [f"## {number}. {claim}", f"Verdict: **{verdict(checks)}**.", table(checks)]
        shown = {check.what for check in checks}
        if others := [check for check in strengthened[claim] if check.what not in shown]:
            blocks += [f"With the strengthened baselines: **{verdict(strengthened[claim])}**.", table(others)]
    return "\n\n".join(blocks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="?", default=Path("runs/figures"))
    try:
        runs = Runs(parser.parse_args().runs)
        print(page(claims(runs, PUBLISHED), claims(runs, STRENGTHENED)))
    except (InputError, FileNotFoundError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
