"""scripts/convergence.py, on a folder that the first release began."""

import json
import runpy
import shutil
import sys

import pytest
import torch

from tests.support import ROOT, SMALL_FLAGS

SAMPLE = ROOT / "tests/io/formats/1/convergence"
SECOND_BURST = [0.999989, 0.727902, 0.456356, 0.507743]  # as that release computed it


@pytest.fixture
def resume(tmp_path, monkeypatch):
    def run(*more):
        flags = [f"--out={tmp_path}", "--bursts=2", "--components=[2]", "--iterations=4", *SMALL_FLAGS, *more]
        monkeypatch.setattr(sys, "argv", ["convergence.py", *flags])
        with torch.no_grad():
            runpy.run_path(str(ROOT / "scripts/convergence.py"))["main"]()
        return json.loads((tmp_path / "curves.json").read_text())["mrf-mp-gamp, K=2"]

    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    return run


@pytest.mark.slow
def test_it_goes_on_with_the_algorithm_that_began_it(resume):
    first, second = resume()
    assert [first] == json.loads((SAMPLE / "curves.json").read_text())["mrf-mp-gamp, K=2"]
    assert second == pytest.approx(SECOND_BURST, abs=1e-4)


def test_it_takes_no_second_grid(resume):
    with pytest.raises(SystemExit, match="started on one grid only"):
        resume("--both_grids")
