"""The verdicts of scripts/claims.py, on records whose truth is known."""

import json
import runpy

import numpy as np
import pytest

from tests.support import ROOT
from unfold.evaluation.summary import Record
from unfold.evaluation.sweep_folder import SweepFolder
from unfold.io.config import read_config

SCRIPT = runpy.run_path(str(ROOT / "scripts/claims.py"))
AGAINST_ALGORITHM_1 = {"convsbl-published": 8, "gmmv-published": 8, "convsbl-gamp+mp": 2, "gmmv-amp+gamp": 0.5}
AGAINST_ALGORITHM_1 |= {"oracle-lmmse": 0.5}


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    """On the committed configs' own points, so that a claim cannot name one that they lack."""
    root, rng = tmp_path_factory.mktemp("figures"), np.random.default_rng(0)
    point, hardness = (
        {"devices": 40, "delay_bins": 16, "snr_db": 2, "frames": 8, "activity": 0.1},
        rng.uniform(1, 3, 60),
    )
    for name in SCRIPT["SWEEPS"]:
        config, folder = read_config(ROOT / f"conf/figures/{name}.yaml"), SweepFolder(root / name)
        folder.open({"axis": config["axis"], "scenario": point | config["scenario"]})
        lines = []
        for receiver in config["receivers"]:
            for value in config["values"]:
                level = AGAINST_ALGORITHM_1.get(receiver, 1) * 10 ** (-value / 10 * (config["axis"] == "snr_db"))
                for index in range(60 if value in config["more_at"] else config["max_bursts_for"].get(receiver, 60)):
                    record = Record(4, 0, int(rng.poisson(4 * level * hardness[index])), 0, level * hardness[index], 0)
                    lines.append(json.dumps([receiver, value, index, *record]) + "\n")
        folder.log.write_text("".join(lines))
    curves = {f"mrf-mp-gamp, K={count}": [[each] * 150 for each in hardness] for count in (1, 2, 4)}
    (root / "convergence").mkdir()
    (root / "convergence/curves.json").write_text(json.dumps({"on-grid": curves, "off-grid": curves}))
    rows = [[cell.strip() for cell in line.split("|")] for line in SCRIPT["table"](SCRIPT["Runs"](root))]
    return {row[1]: row[2:6] for row in rows[2:]}


@pytest.mark.parametrize(
    ("claim", "published", "strengthened"),
    [
        ("Q = 12: a fifth of ConvSBL's SER", "reproduced", "ahead, but by less"),
        ("0 dB: NMSE 1.2 dB below ConvSBL and 2.2 dB below GMMV", "reproduced", "not reproduced"),
        ("Algorithm 1 has the lowest AER on-grid", "too few bursts to tell", "too few bursts to tell"),
        ("At SER 0.01, 2 dB ahead of Oracle-LMMSE", "not reproduced", ""),
    ],
)
def test_verdicts(verdicts, claim, published, strengthened):
    assert verdicts[claim][1::2] == [published, strengthened]


def test_every_comparison_has_the_larger_count_of_bursts(verdicts):
    assert not any("20 bursts" in cell for row in verdicts.values() for cell in row)


def test_a_crossing_is_interpolated_on_a_logarithmic_scale():
    assert SCRIPT["crossing"]([0, 4, 8], np.array([1, 0.1, 0.001]), 0.01) == pytest.approx(6)
