"""The trainer's settings: resumed, refused, and what a run says."""

import re
import sys

import pytest
import torch

from tests.support import QUIET, ROOT, TINY_RECEIVER, logged, python, unfold, weights
from unfold.io.checkpoint import read_checkpoint

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FIT = ["fit", *TINY_RECEIVER, '--model.args={"dropout": 0.2}']
LAST = "runs/part/checkpoints/last.ckpt"


def resume(*flags, source=LAST):
    unfold("fit", f"--ckpt_path={source}", "--allow_import", "--trainer.logger=false", "--run_name=rest", *flags)
    return weights("runs/rest")


@pytest.mark.parametrize(
    ("settings", "stop", "rest"),
    [
        (["--trainer.accumulate_grad_batches=2"], "max_epochs=1", ["--trainer.max_epochs=2"]),
        (["--trainer.accumulate_grad_batches=4"], "max_steps=3", []),
        (["--trainer.limit_train_batches=3", "--trainer.gradient_clip_val=0.01"], "max_steps=3", []),
        (["--seed_everything=5"], "max_steps=1", []),
        ([], "max_steps=5", []),
        (["--trainer.max_steps=10"], "max_epochs=1", ["--trainer.max_epochs=2"]),
        (["--trainer.max_steps=10"], "max_steps=2", ["--trainer.max_steps=10"]),
        (
            ["--trainer.callbacks=GradientAccumulationScheduler", "--trainer.callbacks.scheduling={1: 3}"],
            "max_steps=7",
            [],
        ),
    ],
)
def test_a_resume_is_exact_from_any_step_and_keeps_the_trainers_settings(settings, stop, rest):
    unfold(*FIT, *QUIET, *settings, "--run_name=whole")
    unfold(*FIT, *QUIET, *settings, f"--trainer.{stop}", "--run_name=part")
    torch.testing.assert_close(resume(*rest), weights("runs/whole"), atol=0, rtol=0)


@pytest.mark.parametrize("step", [4, 6])
def test_so_is_one_from_a_users_own_checkpoint(step):
    saver = {"dirpath": "mine", "every_n_train_steps": 2, "save_top_k": -1}
    flags = ["--trainer.callbacks=ModelCheckpoint", *(f"--trainer.callbacks.{k}={v}" for k, v in saver.items())]
    unfold(*FIT, *QUIET, *flags, "--run_name=whole")
    source = f"mine/epoch=0-step={step}.ckpt"
    torch.testing.assert_close(resume(source=source), weights("runs/whole"), atol=0, rtol=0)


def test_a_fit_ends_with_its_figures_and_a_resume_keeps_the_first(capsys):
    unfold(*FIT, "--trainer.logger=false", "--trainer.enable_progress_bar=false", "--run_name=whole")
    line = capsys.readouterr().out
    assert re.fullmatch(
        r"Validation on 12 held-out bursts, before -> after: active SER .* -> .*, packet error rate .*\n", line
    )
    unfold(*FIT, "--trainer.max_steps=3", "--run_name=part")
    before, after = logged("runs/part", "val/loss")
    assert f"loss {before:.3g} -> {after:.3g}." in capsys.readouterr().out.splitlines()[-1]
    resume("--trainer.enable_progress_bar=false")
    assert capsys.readouterr().out == line
    unfold(*FIT, "--trainer.logger=false", "--model.layer_rate=0", "--model.head_rate=0", "--trainer.max_epochs=1")
    assert "Nothing was gained" in capsys.readouterr().out


STOPPING = ["--trainer.callbacks=EarlyStopping", "--trainer.callbacks.monitor=val/nothing"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--trainer.precision=bf16-mixed"], "trainer.precision"),
        (["--trainer.precision=64-true"], "trainer.precision"),
        (["--trainer.accelerator=tpu" if torch.cuda.is_available() else "--trainer.accelerator=gpu"], "pu"),
        (["--trainer.accelerator=abacus"], "abacus"),
        (["--trainer.strategy=deepspeed"], "deepspeed"),
        (["--trainer.devices=0"], "devices"),
        (["--trainer.accumulate_grad_batches=0"], "accumulate_grad_batches"),
        (["--trainer.limit_train_batches=1.5"], "limit_train_batches"),
        (["--trainer.val_check_interval=99"], "val_check_interval"),
        (["--trainer.max_time=soon"], "soon"),
        (STOPPING, "val/nothing, which is not logged"),
        ([*STOPPING, "--trainer.limit_val_batches=0"], "val/nothing"),
        ([*STOPPING, "--trainer.callbacks.mode=best"], "mode"),
    ],
)
def test_settings_that_cannot_work_are_refused_in_one_line(flags, cause, refused):
    message = refused(*FIT, "--trainer.logger=false", *flags)
    assert cause in message.lower() and message.count("\n") == 1


def test_apples_gpu_is_not_picked_by_itself(monkeypatch):
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda *_: True)
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda *_: True)
    unfold(*FIT, *QUIET, "--trainer.max_steps=1")


def test_two_processes_train_an_alphabet_and_print_only_our_lines():
    script = [ROOT / "scripts/train.py"]
    two = ["--model.learn_alphabet=true", "--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.accelerator=cpu"]
    quiet = "--trainer.enable_progress_bar=false"
    lines = python(*script, *FIT, *two, quiet, "--trainer.max_steps=2", "--run_name=part", both=True).splitlines()
    assert [line.split()[0] for line in lines if not line.startswith("[Gloo]")] == ["Validation", "Run"]
    checkpoint = read_checkpoint(LAST)
    assert int(checkpoint["unfold"]["settings"]["trainer"]["devices"]) == 2  # a resume takes as many
    assert checkpoint["optimizer_states"][0]["state"][4]["exp_avg"].all()  # the levels', after four other weights


PLANTED = {"class_path": "planted.Thing"}


@pytest.mark.parametrize("command", ["fit", "validate", "test"])
def test_a_checkpoint_imports_nothing_by_itself(command, tiny_run, tmp_path, monkeypatch, refused, capsys):
    (tmp_path / "planted.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)

    def plant(section, **settings):
        checkpoint = read_checkpoint(tiny_run / "checkpoints/last.ckpt")
        checkpoint["unfold"]["settings"][section] |= settings
        hyper = {"_class_path": "planted.Thing", "_instantiator": "planted.Thing", "args": {"a": PLANTED}}
        torch.save(checkpoint | {"hyper_parameters": hyper, "datamodule_hyper_parameters": hyper}, "a.ckpt")
        return [command, "--ckpt_path=a.ckpt", "--trainer.logger=false"]

    for settings in (
        {"kind": "planted:Thing"},
        {"head": {"kind": "planted.py:Thing"}},
        {"network.denoiser": "planted:Thing"},
        {"args": {"a": PLANTED}},
        {"args": "{a: {class_path: planted.Thing}}"},
    ):
        assert re.search("planted.*Thing.*--allow_import", refused(*plant("model", **settings)))
    unfold(*plant("trainer", callbacks=[PLANTED], strategy="planted.Thing", logger=PLANTED))
    assert ("--allow_import" in capsys.readouterr().err) == (command == "fit")
    assert "planted" not in sys.modules


def test_a_class_in_the_users_own_flags_needs_no_leave(refused):
    unfold(*FIT, *QUIET, "--trainer.max_steps=1", "--run_name=part")
    assert "tiny.py:Tiny" in refused("fit", f"--ckpt_path={LAST}")
    unfold("fit", f"--ckpt_path={LAST}", TINY_RECEIVER[0], "--trainer.logger=false", "--trainer.max_steps=2")
    assert "do not fit" in refused("fit", f"--model.start_from={LAST}")
