"""--optimizer and --lr_scheduler."""

from functools import partial

import pytest
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException

from tests.support import QUIET, unfold
from tests.training.helpers import FEW, FIT, STILL, assert_same_weights, few_bursts, plain_trainer
from tests.training.tiny import Tiny
from unfold import InputWarning
from unfold.io.checkpoint import read_checkpoint
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
SGD = ["--optimizer=SGD", "--optimizer.lr=0.01", "--optimizer.momentum=0.9"]
COSINE = ["--lr_scheduler=CosineAnnealingLR", "--lr_scheduler.T_max=6"]
# No loss falls by 99%, so every epoch after the first lowers the rates.
PLATEAU = [
    f"--lr_scheduler{text}" for text in ("=ReduceLROnPlateau", ".monitor=val/loss", ".patience=0", ".threshold=0.99")
]
RESUME = ["fit", "--ckpt_path=runs/part/checkpoints/last.ckpt", FIT[1], "--trainer.logger=false"]


@pytest.mark.parametrize(
    ("flags", "stop", "rates"),
    [
        ([*SGD, *COSINE, *QUIET], "max_steps=4", [0.005]),
        pytest.param(["--optimizer=AdamW", *QUIET], "max_steps=2", [0.001], marks=pytest.mark.slow),
        pytest.param([*PLATEAU, QUIET[0]], "max_steps=6", [0.02 / 100, 0.002 / 100], marks=pytest.mark.slow),
        pytest.param([*SGD, *PLATEAU, QUIET[0]], "max_steps=4", [0.01 / 100], marks=pytest.mark.slow),
    ],
)
def test_they_set_the_rates_and_resume_exactly_without_allow_import(flags, stop, rates):
    fit = [*FIT, *FEW, "--trainer.max_epochs=3", *flags]
    unfold(*fit, "--run_name=whole")
    unfold(*fit, f"--trainer.{stop}", "--run_name=part")
    unfold(*RESUME, "--run_name=rest")
    assert_same_weights("rest", "whole")
    whole, rest = (read_checkpoint(f"runs/{name}/checkpoints/last.ckpt") for name in ("whole", "rest"))
    assert [group["lr"] for group in whole["optimizer_states"][0]["param_groups"]] == pytest.approx(rates)
    assert whole["lr_schedulers"] == rest["lr_schedulers"]


@pytest.mark.slow
def test_settings_that_cannot_apply_are_named(refused, capsys):
    unfold(*FIT, *QUIET, *SGD, "--model.head_rate=0.5", "--trainer.max_steps=1", "--run_name=part")
    assert "model.head_rate has no effect: optimizer replaces it\n" in capsys.readouterr().err
    assert "optimizer.init_args.lr=0.01" in refused(*RESUME, *SGD, "--optimizer.lr=0.5")
    assert "lr_scheduler" in refused(*RESUME, *COSINE)
    assert "learning rate" in refused(*FIT, *QUIET, "--optimizer=SGD", "--optimizer.lr=-1")
    assert "val/lost" in refused(*FIT, *FEW, QUIET[0], *PLATEAU, "--lr_scheduler.monitor=val/nothing")


def test_a_schedule_that_counts_batches_is_named():
    cycle = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1, epochs=1, steps_per_epoch=2)
    with pytest.warns(InputWarning, match="lasts 2 steps, but trainer.max_epochs is 1"):
        plain_trainer(max_epochs=1).fit(ReceiverModule(STILL, Tiny, lr_scheduler=cycle), few_bursts())


def test_a_scheduler_can_step_on_every_batch_and_resumes_exactly(refused):
    fit = [*FIT, *FEW, *QUIET, *SGD, *COSINE, "--model.lr_interval=step"]
    unfold(*fit, "--trainer.max_steps=3", "--run_name=whole")
    unfold(*fit, "--trainer.max_steps=2", "--run_name=part")
    unfold(*RESUME, "--trainer.max_steps=3", "--run_name=rest")
    assert_same_weights("rest", "whole")
    assert read_checkpoint("runs/rest")["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.005)
    assert "needs an lr_scheduler" in refused(*FIT, *QUIET, "--model.lr_interval=step")


def test_a_plateau_without_its_metric_stops_after_the_epochs_checkpoint():
    module = ReceiverModule(STILL, Tiny, lr_scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau)
    trainer = plain_trainer(max_epochs=3, limit_val_batches=0)
    with pytest.raises(MisconfigurationException, match="val/loss which is not available"):
        trainer.fit(module, few_bursts())
    assert read_checkpoint(trainer.checkpoint_callback.best_model_path)["global_step"] == 2


def test_in_python_they_are_functions_and_a_plateau_counts_only_new_validations():
    plateau = partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.99)
    module = ReceiverModule(STILL, kind=Tiny, optimizer=partial(torch.optim.SGD, lr=0.01), lr_scheduler=plateau)
    trainer = plain_trainer(max_epochs=5, check_val_every_n_epoch=2, enable_checkpointing=False)
    trainer.fit(module, few_bursts(train_bursts=2))
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.001)
