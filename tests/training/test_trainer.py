"""The trainer's settings: resumed, refused, and what a run says."""

import csv
import re
import sys
from pathlib import Path

import fsspec
import pytest
import torch
import yaml

from tests.support import QUIET, TINY_RECEIVER, logged, unfold, weights
from unfold import InputError
from unfold.io.checkpoint import read_checkpoint
from unfold.io.files import locked

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FIT = ["fit", *TINY_RECEIVER, '--model.args={"dropout": 0.2}']
BAR = "--trainer.enable_progress_bar=true"
LAST = "runs/part/checkpoints/last.ckpt"


def resume(*flags, source=LAST):
    unfold("fit", f"--ckpt_path={source}", "--allow_import", "--trainer.logger=false", "--run_name=rest", *flags)
    return weights("runs/rest")


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("step", [4, 6])
def test_so_is_one_from_a_users_own_checkpoint(step):
    saver = {"dirpath": "mine", "every_n_train_steps": 2, "save_top_k": -1}
    flags = ["--trainer.callbacks=ModelCheckpoint", *(f"--trainer.callbacks.{k}={v}" for k, v in saver.items())]
    unfold(*FIT, *QUIET, *flags, "--run_name=whole")
    source = f"mine/epoch=0-step={step}.ckpt"
    torch.testing.assert_close(resume(source=source), weights("runs/whole"), atol=0, rtol=0)


@pytest.mark.parametrize("stop", [2, 3])
def test_a_run_that_validates_within_an_epoch_numbers_its_steps_as_an_unbroken_one(stop):
    flags = [*FIT, "--trainer.val_check_interval=2", "--trainer.log_every_n_steps=1", "--data.validation_bursts=1"]
    unfold(*flags, f"--trainer.max_steps={stop}", "--run_name=part")
    unfold(*flags, f"--ckpt_path={LAST}", "--trainer.max_steps=7", "--run_name=rest")
    tables = (Path(f"runs/{name}/metrics.csv").read_text().splitlines() for name in ("part", "rest"))
    rows = [row for table in tables for row in csv.DictReader(table)]
    assert [int(row["step"]) for row in rows if row["train/loss"]] == list(range(7))


def test_a_log_gets_the_steps_done_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr("unfold.io.progress.LOG_INTERVAL_S", 0)
    unfold(*FIT, QUIET[0], "--trainer.max_steps=3", "--data.validation_bursts=4")
    said = capsys.readouterr().err
    assert re.search(r"^2 of 3 steps in \S+, \S+ left$", said, re.M) and "1 of 2 batches in" in said


def test_a_run_takes_a_free_name_and_holds_its_folder(monkeypatch):
    def while_training(*_):
        with pytest.raises(InputError, match="another command is writing it"), locked(Path("runs/a-2")):
            pass
        sys.exit()

    Path("runs/a").mkdir(parents=True)
    monkeypatch.setattr("unfold.training.ReceiverModule.on_train_start", while_training)
    with pytest.raises(SystemExit):
        unfold(*FIT, *QUIET, "--run_name=a")
    assert Path("runs/a-2/config.yaml").exists() and not list(Path("runs/a").iterdir())


@pytest.mark.slow
def test_a_fit_ends_with_its_figures_and_a_resume_keeps_the_first(capsys):
    unfold(*FIT, "--trainer.logger=false", "--trainer.enable_progress_bar=false", "--run_name=whole")
    line = capsys.readouterr().out
    assert re.fullmatch(
        r"[^.]*\. Validation on 12 held-out bursts, before -> after: active SER .* -> .*, packet error rate .*\n", line
    )
    unfold(*FIT, "--trainer.max_steps=3", "--run_name=part")
    before, after = logged("runs/part", "val/loss")
    assert f"loss {before:.3g} -> {after:.3g}." in capsys.readouterr().out.splitlines()[-1]
    resume("--trainer.enable_progress_bar=false")
    assert capsys.readouterr().out == line
    unfold(*FIT, "--trainer.logger=false", "--model.layer_rate=0", "--model.head_rate=0", "--trainer.max_epochs=1")
    assert "No statistically significant change" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("terminal", "flags", "shown"), [(False, [], False), (True, [], True), (False, [BAR], True)], ids=str
)
def test_only_a_terminal_gets_the_bar_unasked_and_the_parser_is_not_deprecated(
    terminal, flags, shown, monkeypatch, capsys, recwarn
):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    monkeypatch.setenv("JSONARGPARSE_DEPRECATION_WARNINGS", "all")
    unfold(*FIT, *QUIET, "--trainer.max_steps=1", *flags)
    assert ("Epoch 0" in capsys.readouterr().out) == shown
    assert not [str(one.message) for one in recwarn if "Jsonargparse" in one.category.__name__]


STOPPING = ["--trainer.callbacks=EarlyStopping", "--trainer.callbacks.monitor=val/nothing"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--trainer.precision=bf16-mixed"], "trainer.precision"),
        (["--trainer.precision=64-true"], "trainer.precision"),
        (["--trainer.accelerator=tpu" if torch.cuda.is_available() else "--trainer.accelerator=gpu"], "pu"),
        (["--trainer.accelerator=abacus"], "abacus"),
        (["--trainer.accelerator=mps"], "double precision"),
        (["--trainer.strategy=deepspeed"], "deepspeed"),
        (["--trainer.strategy=DDPStrategy", "--trainer.strategy.start_method=spawn"], "start_method"),
        (["--trainer.default_root_dir=memory://runs"], "local or mounted"),
        (["--trainer.devices=0"], "devices"),
        (["--trainer.accumulate_grad_batches=0"], "accumulate_grad_batches"),
        (["--trainer.limit_train_batches=1.5"], "limit_train_batches"),
        (["--trainer.val_check_interval=99"], "val_check_interval"),
        (["--trainer.max_time=soon"], "soon"),
        (STOPPING, "`val/nothing` which is not available"),
        ([*STOPPING, "--trainer.limit_val_batches=0"], "val/nothing"),
        ([*STOPPING, "--trainer.callbacks.mode=best"], "mode"),
    ],
)
def test_settings_that_cannot_work_are_refused_in_one_line(flags, cause, refused):
    message = refused(*FIT, "--trainer.logger=false", *flags)
    assert cause in message.lower() and message.count("\n") == 1


@pytest.mark.slow
def test_apples_gpu_is_not_picked_by_itself(monkeypatch):
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda *_: True)
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda *_: True)
    unfold(*FIT, *QUIET, "--trainer.max_steps=1")


@pytest.mark.slow
@pytest.mark.parametrize(("text", "batches"), [("1", 1), ("1.0", 6), ("0.5", 3)])
def test_a_whole_number_of_batches_is_a_count(text, batches, capsys):
    limits = [f"--trainer.limit_{split}_batches={text}" for split in ("train", "val")]
    unfold(*FIT, *limits, "--trainer.logger=false", "--trainer.max_epochs=1")
    said = capsys.readouterr()
    assert f"1 x cpu. Bursts in a step: 2 (the global batch). Steps: {batches} an epoch" in said.err
    assert f"Validation on {2 * batches} held-out" in said.out


def test_so_it_is_in_a_config_and_for_every_such_setting(capsys):
    keys = [*(f"limit_{split}_batches" for split in ("train", "val", "test")), "overfit_batches", "val_check_interval"]
    Path("a.yaml").write_text(yaml.safe_dump({"trainer": dict.fromkeys(keys, 1)}))
    with pytest.raises(SystemExit):
        unfold("fit", "--config=a.yaml", "--print_config")
    printed = yaml.safe_load(capsys.readouterr().out)["trainer"]
    assert [repr(printed[key]) for key in keys] == ["1"] * len(keys)


def test_a_users_own_checkpoints_may_go_to_any_file_system():
    unfold(*FIT, *QUIET, "--trainer.callbacks=ModelCheckpoint", "--trainer.callbacks.dirpath=memory://kept")
    assert fsspec.filesystem("memory").ls("kept") and [path.name for path in Path().iterdir()] == ["runs"]


def test_on_a_gpu_deterministic_warns_and_does_not_stop_the_run(monkeypatch, capsys):
    given = {}
    monkeypatch.setattr("unfold.commands.launching.device_for", lambda _: torch.device("cuda"))
    monkeypatch.setattr("unfold.commands.train_run.Trainer", lambda **options: given.update(options) or sys.exit())
    with pytest.raises(SystemExit):
        unfold(*FIT, *QUIET, "--trainer.deterministic=true")
    assert given["deterministic"] == "warn" and "Two runs may differ" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_that_started_from_a_model_resumes_twice_with_its_own_flags():
    flags = [*FIT, *QUIET, "--trainer.max_steps=1", "--model.start_from=runs/first/checkpoints/last.ckpt"]
    unfold(*flags[:-1], "--run_name=first")
    unfold(*flags, "--run_name=1")
    for step in (2, 3):
        source = f"--ckpt_path=runs/{step - 1}/checkpoints/last.ckpt"
        unfold(*flags, source, f"--trainer.max_steps={step}", f"--run_name={step}")
    assert read_checkpoint("runs/3/checkpoints/last.ckpt")["global_step"] == 3


@pytest.mark.slow
def test_a_class_in_the_users_own_flags_needs_no_allow_import(refused):
    unfold(*FIT, *QUIET, "--trainer.max_steps=1", "--run_name=part")
    assert "tiny.py:Tiny" in refused("fit", f"--ckpt_path={LAST}")
    unfold("fit", f"--ckpt_path={LAST}", TINY_RECEIVER[0], "--trainer.logger=false", "--trainer.max_steps=2")
    assert "do not fit" in refused("fit", f"--model.start_from={LAST}")
