"""Classes from a user's file reach processes that are started without `fork`, as on macOS and Windows."""

import multiprocessing
from pathlib import Path

import pytest

from tests.support import QUIET, ROOT, SMALL_FLAGS, STILL_LINK, python, unfold
from tests.training.helpers import assert_same_weights
from unfold.plugins import load_class

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
CHANNEL = """
import numpy as np

class OnePath:
    def __init__(self, scenario): ...

    def draw(self, rng, count):
        return {"gain": np.ones((count, 1), complex), "delay_s": np.zeros((count, 1)),
                "doppler_hz": np.zeros(count), "cosines": rng.uniform(-0.5, 0.5, (count, 2))}
"""
TWO_PROCESSES = f"""
import lightning, unfold
from unfold.training import BurstDataModule, ReceiverModule

if __name__ == "__main__":
    scenario = unfold.Scenario(**{STILL_LINK}, channel="channel.py:OnePath")
    module = ReceiverModule(scenario, kind="{ROOT}/tests/training/tiny.py:Tiny")
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", devices=2, strategy="ddp_spawn", logger=False)
    trainer.fit(module, BurstDataModule(scenario, 1, 4, 3))
    assert module.receiver.sharpness != 8 and "val/ser" in trainer.callback_metrics
"""


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_new_process_runs_the_code_that_its_parent_loaded(method):
    Path("mine.py").write_text(f"class Mine:\n    def says(self): return '{method} café'", encoding="utf-8")
    mine = load_class("mine.py:Mine")()
    Path("mine.py").write_text("raise SystemError")
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(mine.says).get(60) == f"{method} café"


@pytest.mark.heavy
def test_a_spawned_data_worker_draws_the_same_bursts(request):
    Path("channel.py").write_text(CHANNEL)
    fit = ["fit", *SMALL_FLAGS, *QUIET, "--model.kind=lamp", "--model.args={layers: 1}", "--trainer.max_steps=2"]
    unfold(*fit, "--scenario.channel=channel.py:OnePath", "--run_name=alone")
    before = multiprocessing.get_start_method()
    request.addfinalizer(lambda: multiprocessing.set_start_method(before, force=True))
    multiprocessing.set_start_method("spawn", force=True)
    unfold(*fit, "--scenario.channel=channel.py:OnePath", "--run_name=spawned", "--data.workers=1")
    assert_same_weights("spawned", "alone")


@pytest.mark.heavy
def test_ddp_spawn_trains_a_receiver_from_a_file(monkeypatch):
    Path("channel.py").write_text(CHANNEL)
    Path("script.py").write_text(TWO_PROCESSES)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    python("script.py")
