"""Files as each format version wrote them still open. Never rewrite a folder in formats/: add one for a new version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import unfold


@pytest.fixture(autouse=True, params=sorted((Path(__file__).parent / "formats").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))


def test_a_capture_and_a_checkpoint_give_the_stored_result():
    unfold("detect", "capture.npz", "--model=model.ckpt", "--out=again.npz")
    old, new = np.load("result.npz"), np.load("again.npz")
    assert old["active"].any()
    assert set(old) <= set(new)
    np.testing.assert_array_equal(new["symbols"], old["symbols"])
    np.testing.assert_allclose(new["channel"].sum(1), old["channel"].sum(1), atol=0.02)


def test_a_checkpoint_resumes_with_its_config():
    unfold("fit", "--config=config.yaml", "--ckpt_path=model.ckpt", "--trainer.max_epochs=2", "--run_name=again")
    assert Path("runs/again/checkpoints/last.ckpt").is_file()


def test_a_sweep_folder_resumes():
    log = Path("sweep/bursts.jsonl").read_bytes()
    unfold("sweep", "--receivers=[genie]", "--values=[-5]", "--max_bursts=3", "--out=sweep")
    assert Path("sweep/bursts.jsonl").read_bytes() == log
    assert Path("sweep/results.png").is_file()
