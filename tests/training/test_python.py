"""The public classes, under a user's own Trainer."""

import csv
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.loggers import CSVLogger

import unfold
from tests.support import ROOT, SMALL, SMALL_FLAGS, STILL_LINK, logged, python
from tests.support import unfold as command
from tests.training.helpers import STILL, few_bursts, plain_trainer
from tests.training.tiny import Tiny
from unfold import InputError, InputWarning
from unfold.io.checkpoint import read_checkpoint
from unfold.parts import NetworkConfig
from unfold.training import BurstDataModule, CaptureDataModule, ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
STORED = sorted([*ROOT.glob("checkpoints/*.ckpt"), *ROOT.glob("tests/io/formats/*/model.ckpt")])


def fitted(module, data=None, **options):
    trainer = plain_trainer(**{"max_steps": 2} | options)
    trainer.fit(module, data or few_bursts())
    trainer.save_checkpoint("a.ckpt")
    return trainer


@pytest.mark.slow
def test_a_plain_trainer_logs_draws_and_leaves_a_checkpoint_for_every_command():
    module = ReceiverModule(SMALL, network=NetworkConfig(layers=2, slots=9), head_rate=0.01)
    trainer = fitted(module, few_bursts(SMALL), logger=CSVLogger("logs"))
    folder, path = Path(trainer.log_dir), trainer.checkpoint_callback.best_model_path
    assert {"curves.png", "constants.png"} <= {one.name for one in folder.iterdir()}
    assert "head_rate: 0.01" in (folder / "hparams.yaml").read_text()
    y, codes, _ = unfold.simulate(SMALL)
    expected = module.eval()(y, codes)
    torch.testing.assert_close(unfold.detect(y, codes, path, check=False).channel, expected.channel)
    torch.testing.assert_close(ReceiverModule.load_from_checkpoint(path).eval()(y, codes).channel, expected.channel)
    command("validate", f"--ckpt_path={path}", "--data.validation_bursts=2", "--run_name=again")
    assert logged("runs/again", "val/nmse_db") == pytest.approx(logged(folder, "val/nmse_db"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_stored_checkpoint_loads_with_no_other_argument(path):
    stored, module = read_checkpoint(path), ReceiverModule.load_from_checkpoint(path)
    torch.testing.assert_close(dict(module.state_dict()), dict(stored["state_dict"]), atol=0, rtol=0)
    settings = stored["unfold"]["settings"]["model"]
    assert (module.learn, module.layer_rate) == (settings["learn"], settings["layer_rate"])


def test_arguments_replace_the_stored_ones_and_stored_hyperparameters_do_nothing():
    planted = {"_instantiator": "planted.make", "kind": "planted:Thing", "start_from": "absent"}
    torch.save(read_checkpoint("refined") | {"hyper_parameters": planted}, "a.ckpt")
    assert ReceiverModule.load_from_checkpoint("a.ckpt", layer_rate=0.5).layer_rate == 0.5
    assert ReceiverModule.load_from_checkpoint("refined").spec.kind == "refined"


def test_a_class_that_the_process_has_needs_no_allow_import_and_any_other_does():
    class Local(Tiny):
        """No module holds it, as when a notebook's cell has been run again."""

    for kind in (Local, Tiny):
        fitted(ReceiverModule(STILL, kind=kind, args={"dropout": 0.5}), max_steps=1)
        assert type(unfold.load_model("a.ckpt")) is type(ReceiverModule.load_from_checkpoint("a.ckpt").receiver) is kind
    Path("planted.py").write_text("raise SystemError")
    checkpoint = read_checkpoint("a.ckpt")
    spec = checkpoint["unfold"]["spec"]
    for name in ("planted:Thing", "planted.py:Thing", "os:system"):
        for change in ({"kind": name}, {"scenario": spec["scenario"] | {"channel": name}}):
            torch.save(checkpoint | {"unfold": checkpoint["unfold"] | {"spec": spec | change}}, "b.ckpt")
            with pytest.raises(InputError, match="allow_import"):
                ReceiverModule.load_from_checkpoint("b.ckpt")
        unfold.simulate(unfold.load_model("b.ckpt").scenario)  # nor is a channel's class imported later


SCRIPT = f"""
import lightning, torch, unfold
from tests.training.tiny import Tiny
from unfold.training import BurstDataModule, ReceiverModule

class Mine(Tiny): ...

if __name__ == "__main__":
    scenario = unfold.Scenario(**{STILL_LINK})
    module, data = ReceiverModule(scenario, kind=Mine, learn_alphabet=True), BurstDataModule(scenario, 1, 6, 3)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", devices=2, strategy="ddp_fork", logger=False)
    trainer.fit(module, data)
    path = trainer.checkpoint_callback.best_model_path
    assert type(unfold.load_model(path)) is Mine and torch.load(path)["global_step"] == 3
    assert module.receiver.sharpness != 8
    assert torch.load(path)["optimizer_states"][0]["state"][4]["exp_avg"].all()  # the levels', after four other weights
"""


@pytest.mark.heavy
def test_a_scripts_own_class_and_an_alphabet_train_on_two_processes_which_split_the_bursts_once(monkeypatch):
    Path("mine.py").write_text(SCRIPT)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    python("mine.py")
    (path,) = Path("checkpoints").iterdir()
    with pytest.raises(InputError, match=r"mine\.py:Mine.*allow_import"):
        unfold.load_model(path)
    assert type(unfold.load_model(path, allow_import=True)).__name__ == "Mine"


def test_a_notebooks_class_must_be_defined_again(monkeypatch):
    notebook = type(sys)("__main__")
    monkeypatch.setitem(sys.modules, "__main__", notebook)
    notebook.Mine = type("Mine", (Tiny,), {"__module__": "__main__"})
    fitted(ReceiverModule(STILL, kind=notebook.Mine), max_steps=1)
    del notebook.Mine
    with pytest.raises(InputError, match="Define or import Mine"):
        unfold.load_model("a.ckpt", allow_import=True)
    notebook.Mine = type("Mine", (Tiny,), {"__module__": "__main__"})
    assert type(unfold.load_model("a.ckpt")) is notebook.Mine


def test_it_validates_then_learns_an_alphabet_and_reloads_it():
    scenario = replace(STILL, ebn0_db=None, cn0_dbhz=60)
    module, data = ReceiverModule(scenario, kind=Tiny, learn_alphabet=True), few_bursts(scenario)
    plain_trainer().validate(module, data, verbose=False)  # in inference mode
    fitted(module, data)
    again = ReceiverModule.load_from_checkpoint("a.ckpt").receiver
    torch.testing.assert_close(again.levels, module.receiver.levels)
    assert again.scenario == unfold.load_model("a.ckpt").scenario


class SaveWithin(Callback):
    """As Lightning does on SLURM's signal."""

    def __init__(self, step):
        self.step = step

    def on_before_backward(self, trainer, module, loss):
        if trainer.global_step == self.step:
            trainer.save_checkpoint("within.ckpt")


@pytest.mark.parametrize("step", [0, 2, 3], ids=["first of all", "first of an epoch", "last of an epoch"])
def test_a_checkpoint_from_the_middle_of_a_batch_skips_nothing(step):
    whole, rest = (ReceiverModule(STILL, kind=Tiny, args={"dropout": 0.2}) for _ in range(2))
    rest.seed += 1  # a new process has another
    fitted(whole, max_steps=-1, max_epochs=2, limit_val_batches=0, callbacks=[SaveWithin(step)])
    plain_trainer(max_epochs=2, limit_val_batches=0).fit(rest, few_bursts(), ckpt_path="within.ckpt")
    torch.testing.assert_close(rest.state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
def test_both_data_modules_read_captures():
    command("simulate", *SMALL_FLAGS, "--bursts=5", "--out=a.npz")
    modules = [ReceiverModule(SMALL, kind="refined", start_from="refined") for _ in range(2)]
    fitted(modules[0], BurstDataModule(SMALL, captures="a.npz"), max_steps=1, limit_val_batches=0)
    fitted(modules[1], CaptureDataModule(SMALL, "a.npz"), max_steps=1, limit_val_batches=0)
    torch.testing.assert_close(modules[0].state_dict(), modules[1].state_dict(), atol=0, rtol=0)
    assert not modules[0].state_dict()["receiver.constants.raw"].equal(unfold.load_model("refined").constants.raw)


def test_a_receiver_without_a_channel_has_no_nmse():
    trainer = fitted(ReceiverModule(STILL, kind=Tiny), logger=CSVLogger("logs"), log_every_n_steps=1)
    with Path(trainer.log_dir, "metrics.csv").open() as file:
        columns = next(csv.reader(file))
    assert {"val/ser", "train/loss_symbols"} <= set(columns)
    assert not [name for name in columns if "nmse" in name]


def test_numpys_numbers_do_not_spoil_the_checkpoint():
    value = np.float64(0.25)
    fitted(ReceiverModule(replace(STILL, snr_db=value), Tiny, layer_rate=value, args={"dropout": value}), max_steps=1)
    assert unfold.load_model("a.ckpt").dropout.p == value


def test_half_precision_is_refused():
    with pytest.raises(InputError, match="32-true"):
        fitted(ReceiverModule(STILL, kind=Tiny), precision="bf16-mixed")


def test_kernels_are_not_built_for_a_gpu(monkeypatch):
    monkeypatch.setattr(Tiny, "compile_training", lambda _: pytest.fail("it compiled"))
    monkeypatch.setattr("unfold.training.module.device_for", torch.device)
    module = ReceiverModule(STILL, kind=Tiny, compile=True)
    module.trainer = plain_trainer()
    monkeypatch.setattr(type(module.trainer.strategy), "root_device", torch.device("cuda"))
    with pytest.warns(InputWarning, match="trains eager on cuda"):
        module.setup("fit")
