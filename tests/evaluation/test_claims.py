"""The verdicts of scripts/claims.py, on records whose truth is known."""

import json
import re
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
def judged(tmp_path_factory):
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
                    missed = index % 2 * (receiver == "convsbl-published" and value == 0.3)
                    errors = int(rng.poisson(4 * level * hardness[index]))
                    record = Record(4, missed, errors, 0, level * hardness[index], 0)
                    lines.append(json.dumps([receiver, value, index, *record]) + "\n")
        folder.log.write_text("".join(lines))
    curves = {f"mrf-mp-gamp, K={count}": [[each] * 150 for each in hardness] for count in (1, 2, 4)}
    (root / "convergence").mkdir()
    (root / "convergence/curves.json").write_text(json.dumps({"on-grid": curves, "off-grid": curves}))
    runs = SCRIPT["Runs"](root)
    return [SCRIPT["claims"](runs, SCRIPT[baselines]) for baselines in ("PUBLISHED", "STRENGTHENED")]


@pytest.mark.parametrize(
    ("claim", "published", "strengthened"),
    [
        ("At Q = 12, the SER is a fifth", "reproduced", "ahead, but by less"),
        ("At 0 dB, the NMSE", "reproduced", "not reproduced"),
        ("On-grid, Algorithm 1 has the lowest AER", "too few bursts to tell", "too few bursts to tell"),
        ("At an SER of 0.01", "not reproduced", "not reproduced"),
        ("On-grid, Algorithm 1 clearly outperforms", "not reproduced", "not reproduced"),
        ("Off-grid, the AER is comparable", "reproduced", "too few bursts to tell"),
    ],
)
def test_verdicts(judged, claim, published, strengthened):
    (name,) = (name for name in judged[0] if name.startswith(claim))
    assert [SCRIPT["verdict"](claims[name]) for claims in judged] == [published, strengthened]


def test_every_comparison_has_the_larger_count_of_bursts(judged):
    assert {check.bursts for claims in judged for checks in claims.values() for check in checks} == {60}


def test_the_committed_page_has_the_scripts_claims_and_the_summary_has_its_verdicts(judged):
    pattern = r"^## \d+\. (.*)\n\nVerdict: \*\*(.*)\*\*"
    committed = re.findall(pattern, (ROOT / "docs/figures/claims.md").read_text(encoding="utf-8"), re.M)
    written = re.findall(pattern, SCRIPT["page"](*judged), re.M)
    assert list(dict(committed)) == list(dict(written)) == list(judged[0])
    summary = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| \d+ \| (.*?)\. \| (.*?) \|", summary, re.M)) == sorted(committed)


def test_a_crossing_is_interpolated_on_a_logarithmic_scale():
    assert SCRIPT["crossing"]([0, 4, 8], np.array([1, 0.1, 0.001]), 0.01) == pytest.approx(6)
