"""scripts/convergence.py, on a folder that the first release began."""

import json
import runpy
import shutil
import sys

import pytest
import torch

from tests.support import ROOT, SMALL_FLAGS

SAMPLE = ROOT / "tests/io/formats/1/convergence"


@pytest.mark.slow
def test_curves_that_no_longer_replay_are_kept_beside_the_new(tmp_path, monkeypatch):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    flags = [f"--out={tmp_path}", "--bursts=2", "--components=[2]", "--iterations=4", *SMALL_FLAGS]
    monkeypatch.setattr(sys, "argv", ["convergence.py", *flags])
    with torch.no_grad():
        runpy.run_path(str(ROOT / "scripts/convergence.py"))["main"]()
    old, new = (json.loads((folder / "curves.json").read_text()) for folder in (SAMPLE, tmp_path))
    kept = {
        name: curves for _, name, curves in map(json.loads, (tmp_path / "superseded.jsonl").read_text().splitlines())
    }
    assert "mrf-mp-gamp, K=2" in kept and all(len(curves) == 2 for curves in new["off-grid"].values())
    assert {name: kept.get(name, new["off-grid"][name][:1]) for name in old} == old
