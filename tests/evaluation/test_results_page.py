"""The manual's tables are those of the committed results, and the leaderboard is whole."""

import runpy

import pytest

from tests.support import ROOT
from unfold.evaluation.comparison.settings import trials_of
from unfold.evaluation.entries import labelled
from unfold.io.config import read_config

SCRIPT = runpy.run_path(str(ROOT / "scripts/results.py"))


@pytest.mark.parametrize("page", SCRIPT["PAGES"], ids=lambda page: page.stem)
def test_a_page_has_the_committed_figures(page):
    text = page.read_text(encoding="utf-8")
    assert SCRIPT["with_tables"](text) == text
    assert text.count("<!-- results") == len(SCRIPT["BLOCK"].findall(text))


@pytest.mark.parametrize("path", sorted(ROOT.glob("conf/results/*.yaml")), ids=lambda path: path.stem)
def test_committed_results_have_every_receiver_on_all_the_bursts(path):
    config, rows = read_config(path), SCRIPT["read_rows"](path.stem)
    for link in config["tasks"].values() if isinstance(config["tasks"], dict) else ():
        if isinstance(link, dict):
            link.pop("codes", None)  # it may be a file that `make results` trains
    trials = trials_of(config["tasks"], {})
    bursts = {trial.name: trial.bursts for trial in trials}
    assert [(row["task"], row["receiver"]) for row in rows] == [
        (trial.name, label)
        for trial in trials
        for label in labelled(config["receivers"]) | (labelled(trial.receivers) if trial.receivers else {})
    ], "run `make results`"
    for row in rows:
        assert "cannot decode" in row["reason"] if row["reason"] else row["bursts"] == bursts[row["task"]]


def test_a_cell_is_its_rows_figure():
    (row,) = (row for row in SCRIPT["read_rows"]("training") if row["receiver"] == "lamp")
    table = SCRIPT["with_tables"]("<!-- results {from: training, show: [lost]} -->\nstale\n<!-- end -->")
    cells = f"| lamp | {100 * row['lost']:.1f} [{100 * row['lost_low']:.1f}, {100 * row['lost_high']:.1f}] |"
    assert cells in " ".join(table.split())
    assert "stale" not in table
