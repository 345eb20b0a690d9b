"""`fit` on `whole`, and the alphabet that it learned."""

import pytest

from tests.support import logged, unfold, weights
from unfold import load_model
from unfold.link.scenario import Scenario

SMALL = {"devices": 6, "frames": 3, "prefix": 64, "array_z": 2, "array_y": 2, "spot_radius_km": 15}
FLAGS = [f"--scenario.{key}={value}" for key, value in SMALL.items()]


@pytest.mark.heavy
def test_the_waveform_config_learns_a_better_alphabet(tmp_path):
    unfold(
        "fit",
        "--config=conf/waveform.yaml",
        *FLAGS,
        "--scenario.activity=0.4",
        "--model.whole.rounds=2",
        "--model.whole.layers=1",
        "--model.whole.last_layers=1",
        "--model.alphabet_rate=0.1",
        "--data.train_bursts=20",
        "--data.validation_bursts=6",
        "--trainer.accumulate_grad_batches=1",
        "--trainer.max_epochs=1",
        f"--trainer.default_root_dir={tmp_path}",
        "--run_name=wave",
    )
    before, after = logged(tmp_path / "wave", "val/loss_symbols")
    assert after < 0.5 * before
    trained = load_model(tmp_path / "wave/checkpoints/last.ckpt")
    assert trained.scenario.complex_alphabet and len(trained.levels) == 4


@pytest.mark.slow
def test_the_head_trains_behind_frozen_layers(tmp_path):
    short = ["--data.train_bursts=3", "--data.validation_bursts=1", "--trainer.max_epochs=1", "--run_name=head"]
    unfold("fit", "--config=conf/whole-head.yaml", *FLAGS, *short, f"--trainer.default_root_dir={tmp_path}")
    trained, shipped = weights(tmp_path / "head"), load_model("whole").state_dict()
    assert all(trained[f"receiver.{key}"].equal(value) for key, value in shipped.items())
    assert trained["receiver.readout.head.readout.4.weight"].any()


def test_the_name_learned_never_changes_its_meaning():
    """Devices in the field send these levels."""
    levels = [-0.282110 - 0.325482j, -0.367855 + 1.034914j, 0.952387 - 0.902403j, 0.826854 + 0.450612j]
    assert Scenario(alphabet="learned").levels == pytest.approx(levels, abs=1e-6)
