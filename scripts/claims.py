"""The paper's claims, judged on the folders that `make figures` fills. It prints a Markdown table.

    python scripts/claims.py runs/figures

Every comparison is on the same bursts, with a paired 95% interval: a burst has the same devices, symbols and paths at
every point, on the grid and off it. A claim is reproduced if each of its intervals lies on the paper's side, and not
reproduced if one lies on the other. Where the paper gives a lead's size, an interval that falls short of it is "ahead,
but by less" if it shows a lead, and otherwise not reproduced.
"""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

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
        return " ".join([f"`{self.receiver}`", *([] if self.on_grid else ["off-grid"]), *changed])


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

    def __str__(self) -> str:
        return "{}: {:.3g} [{:.3g}, {:.3g}], {} bursts".format(self.what, *self.found, self.bursts)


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
        return Check(f"SER of {at}", rate, len(errors), below, above)

    def fewer_errors(self, first: At, second: At, size: float = math.inf) -> Check:
        ours, theirs = self.column("symbol_errors", first, second).tolist()
        return Check(f"SER of {first} over {second}", paired_ratio(ours, theirs, self.bins), len(ours), 1, size=size)

    def lower_nmse(self, first: At, second: At, size: float = math.inf) -> Check:
        return _in_db(f"NMSE of {first} less {second}", *self.column("nmse", first, second))._replace(size=size)

    def fewer_activity_errors(self, first: str, second: str, points: Sequence[At]) -> Check:
        """Summed over the points, since few of them have any errors."""
        both = [at._replace(receiver=name) for name in (first, second) for at in points]
        ours, theirs = self.column("activity_errors", *both).reshape(2, len(points), -1).sum(1).tolist()
        return Check(f"AER of `{first}` over `{second}`", paired_ratio(ours, theirs), len(ours), 1)

    def lead_at(self, ser: float, first: str, second: str, snrs: Sequence[float], size: float) -> Check:
        """The SNR at which the first receiver reaches `ser`, less the second's, with a bootstrap over bursts."""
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
        return Check(f"SNR for SER {ser:g} of `{first}` less `{second}`, dB", found, count, 0, size=size)

    def curve(self, grid: str, components: int, iteration: int = 0) -> np.ndarray:
        """Each burst's NMSE after an iteration; 0 is the last."""
        return np.array([each[min(iteration, len(each)) - 1] for each in self.curves[grid][f"{MP}, K={components}"]])


def _in_db(what: str, first: np.ndarray, second: np.ndarray) -> Check:
    used = (first > 0) | (second > 0)  # an empty burst has no NMSE
    ratio = paired_ratio(first[used].tolist(), second[used].tolist())
    return Check(f"{what}, dB", Interval(*map(decibels, ratio)), int(used.sum()), 0)


def _within(check: Check, margin: float) -> Check:
    return check._replace(low=-margin, high=margin)


def claims(runs: Runs, convsbl: str, gmmv: str) -> Iterator[tuple[str, list[Check]]]:
    """Each claim of the paper's results section, in its order, against these two baselines."""
    both, grids, fewer = (convsbl, gmmv), ("on-grid", "off-grid"), runs.fewer_errors
    yield (
        "Stable after about 100 iterations, whatever K",
        [
            _within(
                _in_db(f"{grid}, K = {k}, 100 less the last", runs.curve(grid, k, 100), runs.curve(grid, k)), STABLE_DB
            )
            for grid in grids
            for k in (1, 2, 4)
        ],
    )
    yield (
        "K = 2 is slightly better than 1, and 4 is worse",
        [_in_db(f"{grid}, K = 2 less {k}", runs.curve(grid, 2), runs.curve(grid, k)) for grid in grids for k in (1, 4)],
    )
    yield "One frame is inadequate", [runs.ser(At(name, frames=1), above=0.03) for name in (MP, *both)]
    yield (
        "On-grid, more frames help the schemes that estimate the channel",
        [
            compare(At(name, frames=12), At(name, frames=1))
            for name in (MP, *both)
            for compare in (fewer, runs.lower_nmse)
        ],
    )
    yield "They help Oracle-LMMSE too, by a tenth or more", [fewer(At(ORACLE, frames=12), At(ORACLE, frames=1), 0.9)]
    twelve = At(MP, frames=12)
    yield "Q = 12: SER below 0.01", [runs.ser(twelve, below=0.01)]
    yield "Q = 12: a fifth of ConvSBL's SER", [fewer(twelve, At(convsbl, frames=12), 0.2)]
    yield (
        "Q = 12: NMSE 0.5 dB below ConvSBL and 2 dB below GMMV",
        [runs.lower_nmse(twelve, At(name, frames=12), size) for name, size in zip(both, (-0.5, -2), strict=True)],
    )
    yield "The CNN gains further", [fewer(At(CNN, frames=12), twelve)]
    yield (
        "Off-grid, best near Q = 12, and worse beyond (the paper blames φ's Q unknowns; ours has one slope)",
        [runs.lower_nmse(At(MP, False, frames=12), At(MP, False, frames=frames)) for frames in (6, 18)],
    )
    yield (
        "Off-grid with the CNN, ahead of Oracle-LMMSE for Q from 6 to 18",
        [fewer(At(CNN, False, frames=frames), At(ORACLE, frames=frames)) for frames in (6, 8, 12, 18)],
    )
    yield (
        "0 dB: NMSE 1.2 dB below ConvSBL and 2.2 dB below GMMV",
        [
            runs.lower_nmse(At(MP, snr_db=0), At(name, snr_db=0), size)
            for name, size in zip(both, (-1.2, -2.2), strict=True)
        ],
    )
    snrs, above = (-10, -6, -2, 0, 2, 6, 10), (0, 2, 6, 10)
    yield "At SER 0.01, 2 dB ahead of Oracle-LMMSE", [runs.lead_at(0.01, MP, ORACLE, snrs, -2)]
    yield (
        "The two-phase schemes have high error floors: 4 dB more do not halve their SER",
        [fewer(At(name, snr_db=10), At(name, snr_db=6))._replace(low=0.5, high=math.inf) for name in both],
    )
    yield (
        "Off-grid NMSE below on-grid GMMV's, and near ConvSBL's",
        [
            runs.lower_nmse(At(MP, False), At(gmmv)),
            runs.lower_nmse(At(MP, False), At(convsbl))._replace(high=NEAR_DB),
        ],
    )
    yield (
        "Off-grid SER below both on-grid baselines' above -2 dB",
        [fewer(At(MP, False, snr), At(name, snr_db=snr)) for name in both for snr in above],
    )
    yield (
        "Off-grid with the CNN, ahead of Oracle-LMMSE above -2 dB",
        [fewer(At(CNN, False, snr), At(ORACLE, snr_db=snr)) for snr in above],
    )
    yield (
        "Above activity 0.1, off-grid with the CNN beats all three baselines",
        [
            fewer(At(CNN, False, activity=share), At(name, activity=share))
            for name in (*both, ORACLE)
            for share in (0.2, 0.3)
        ],
    )
    yield (
        "Every scheme suffers as activity grows",
        [fewer(At(name), At(name, activity=0.3)) for name in (MP, CNN, *both, ORACLE)],
    )
    points = [At("", snr_db=snr) for snr in snrs] + [At("", activity=share) for share in (0.2, 0.3)]
    yield "Algorithm 1 has the lowest AER on-grid", [runs.fewer_activity_errors(MP, name, points) for name in both]


def cell(checks: Sequence[Check]) -> str:
    return f"{'<br>'.join(map(str, checks))} | {verdict(checks)}"


def table(runs: Runs) -> Iterator[str]:
    yield "| the paper | with the published baselines | verdict | with the strengthened ones | verdict |"
    yield "|---|---|---|---|---|"
    for (claim, checks), (_, others) in zip(claims(runs, *PUBLISHED), claims(runs, *STRENGTHENED), strict=True):
        same = [check.what for check in checks] == [check.what for check in others]
        yield f"| {claim} | {cell(checks)} | {' | ' if same else cell(others)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="?", default=Path("runs/figures"))
    try:
        print("\n".join(table(Runs(parser.parse_args().runs))))
    except (InputError, FileNotFoundError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
