"""`fit`, `validate` and `test` through the command line."""

import multiprocessing
import signal
from itertools import count

import pytest
import torch
import yaml

from tests.support import (
    EXTENDING,
    LEFT_GROUP,
    ON_CPU,
    QUIET,
    SMALL_FLAGS,
    TINY_FIT,
    logged,
    python,
    reporting_its_group,
    unfold,
    weights,
    write_examples,
)
from tests.training.helpers import wandb_history
from unfold.io.checkpoint import read_checkpoint
from unfold.io.config import flatten
from unfold.receivers.mp_gamp.receiver import UnrolledReceiver
from unfold.training.dashboard import Dashboard
from unfold.training.resuming import stored_settings

pytestmark = [pytest.mark.usefixtures("in_scratch_folder"), pytest.mark.slow]


def fit(name, *flags):
    unfold("fit", *SMALL_FLAGS, *TINY_FIT, *QUIET, f"--run_name={name}", *flags)
    return weights(f"runs/{name}")


def test_offline_wandb_run_and_folder_hold_the_dashboard(tiny_run):
    (path,) = tiny_run.glob("wandb/offline-run-*/*.wandb")
    rows = wandb_history(path)
    wanted = ["train/loss", "val/loss", "val/aer", "val/nmse_db", "val/ser", "val/map_ser", "val_nmse_db/layer_03"]
    for key in [*wanted, "constants_alpha/layer_02"]:
        assert [row[key] for row in rows if key in row] == pytest.approx(logged(tiny_run, key))
        assert len(logged(tiny_run, key)) >= 3
    assert any(key.startswith("plots/confusion") for row in rows for key in row)
    assert all((tiny_run / f"{name}.png").stat().st_size > 5000 for name in ("curves", "constants", "confusion"))


def test_saved_config_repeats_the_run_in_a_new_folder(tiny_run):
    unfold("fit", "--config", tiny_run / "config.yaml", *QUIET, "--run_name=tiny")
    torch.testing.assert_close(weights(tiny_run.with_name("tiny-2")), weights(tiny_run), atol=0, rtol=0)


@pytest.mark.parametrize("command", ["validate", "test"])
def test_a_checkpoint_brings_its_settings_and_flags_are_honoured(command, tiny_run, tmp_path):
    for name, flags in (("same", []), ("noisy", ["--scenario.snr_db=-10"])):
        unfold(command, f"--ckpt_path={tiny_run}/checkpoints/last.ckpt", f"--run_name={name}", *flags)
    key = f"{'val' if command == 'validate' else 'test'}/nmse_db"
    (same,), (noisy,) = (logged(tmp_path / "runs" / name, key) for name in ("same", "noisy"))
    assert noisy > same + 3
    assert (same == pytest.approx(logged(tiny_run, "val/nmse_db")[-1])) == (command == "validate")


@pytest.mark.parametrize("flag", ["model.network.constants.alpha=1", "model.head_rate=0.5", "model.operator=paths"])
def test_flags_that_a_checkpoint_would_override_are_refused(flag, tiny_run, refused):
    assert flag.split("=")[0] in refused("fit", f"--ckpt_path={tiny_run}/checkpoints/last.ckpt", f"--{flag}")


def test_so_are_those_that_its_weights_do_not_fit(tiny_run, refused, tmp_path):
    assert "do not fit the model: for receiver.network.layers.3" in refused(
        "fit", f"--ckpt_path={tiny_run}", "--model.network.layers=5"
    )
    assert not (tmp_path / "runs").exists()


def test_a_shipped_model_cannot_be_resumed_but_can_be_started_from(refused):
    assert "--model.start_from" in refused("fit", "--ckpt_path=refined")
    still = ["--model.layer_rate=0", "--trainer.max_steps=1", "--run_name=tuned"]
    unfold("fit", *SMALL_FLAGS, *QUIET, "--model.kind=refined", "--model.start_from=refined", *still)
    torch.testing.assert_close(weights("runs/tuned"), read_checkpoint("refined")["state_dict"])


def fit_and_die_while_saving(number):
    save, calls = torch.save, count(1)

    def dying_save(checkpoint, file):
        if next(calls) == number:
            file.write(b"half a checkpoint"), file.flush()
            signal.raise_signal(signal.SIGKILL)
        save(checkpoint, file)

    torch.save = dying_save
    fit("killed", ON_CPU)


@pytest.mark.parametrize("epoch", [1, 2])
def test_a_kill_while_saving_resumes_to_the_unbroken_weights(epoch, tiny_run):
    process = multiprocessing.get_context("fork").Process(target=fit_and_die_while_saving, args=[epoch + 1])
    process.start()
    process.join(300)
    assert process.exitcode == -signal.SIGKILL
    unfold("fit", "--ckpt_path=runs/killed/checkpoints/last.ckpt", *QUIET, "--data.workers=1", "--run_name=resumed")
    torch.testing.assert_close(weights("runs/resumed"), weights(tiny_run), atol=0, rtol=0)


@pytest.mark.parametrize("part", ["layers", "head"])
def test_either_part_trains_alone(part):
    before, after = (
        fit("before", "--model.layer_rate=0", "--model.head_rate=0", "--model.learn=layers"),
        fit("after", f"--model.learn={part}"),
    )
    changed = {key.split(".")[1] for key in before if not torch.equal(before[key], after[key])}
    assert changed == {"network" if part == "layers" else "head"}


@pytest.mark.parametrize("fault", ["input", "loss"])
def test_a_non_finite_loss_never_reaches_the_weights(fault, monkeypatch, capsys):
    untouched, losses = fit("untouched", "--model.layer_rate=0", "--model.head_rate=0"), UnrolledReceiver.losses

    def faulty(receiver, y, codes, truth):
        if fault == "input":
            return losses(receiver, y * torch.nan, codes, truth)
        return {name: value + torch.inf for name, value in losses(receiver, y, codes, truth).items()}

    monkeypatch.setattr(UnrolledReceiver, "losses", faulty)
    after = fit("faulty")
    assert capsys.readouterr().err.count("unfold: warning: a step was skipped") == 1
    assert all(torch.equal(after[key], untouched[key]) for key in after if "running" not in key)


def test_training_lowers_the_validation_loss(tmp_path):
    unfold(
        "fit",
        *SMALL_FLAGS,
        *TINY_FIT,
        "--data.train_bursts=80",
        "--data.validation_bursts=32",
        "--trainer.max_epochs=1",
        "--run_name=learn",
    )
    for key in ("val/loss_nmse", "val/loss_symbols"):
        before, after = logged(tmp_path / "runs/learn", key)
        assert after < before - 0.05


@pytest.mark.heavy
def test_two_processes_train_and_agree_with_one_on_the_metrics(tmp_path):
    # Half the bursts are empty, so a rank often has no device to train its head on.
    flags = [*SMALL_FLAGS, *TINY_FIT, "--scenario.activity=0.1", "--data.batch_size=1", "--data.validation_bursts=7"]
    write_examples(EXTENDING)
    flags += ["--model.network.denoiser=my_layers.py:Pooled", "--model.network.layer=my_layers.py:Louder"]
    two = ["--trainer.devices=2", "--trainer.strategy=ddp_spawn", "--trainer.accelerator=cpu", "--run_name=two"]
    said = python(reporting_its_group(tmp_path), "fit", *flags, *two, "--trainer.enable_progress_bar=false", both=True)
    assert said.count(LEFT_GROUP) == 2
    # The processes write to the same pipes at any time, so count phrases, and never split the output into lines.
    assert [said.count(phrase) for phrase in ("Validation on 7", "Run folder: ", "Training on 2 x cpu")] == [1, 1, 1]
    assert said.lower().count("warning") == said.count("runs as ddp") > 0
    unfold("validate", "--ckpt_path=runs/two/checkpoints/last.ckpt", "--allow_import", "--run_name=one")
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == ["one", "two"]
    checkpoint = read_checkpoint("runs/two/checkpoints/last.ckpt")
    assert checkpoint["global_step"] == 4
    assert int(checkpoint["unfold"]["settings"]["trainer"]["devices"]) == 2  # a resume takes as many
    for key in ("val/ser", "val/nmse_db", "val/aer"):
        assert logged(tmp_path / "runs/two", key)[-1] == pytest.approx(logged(tmp_path / "runs/one", key)[0], rel=1e-4)


@pytest.mark.heavy
def test_the_papers_network_takes_steps(monkeypatch):
    seen = []
    monkeypatch.setattr(
        Dashboard, "on_train_batch_end", lambda _, trainer, model, out, *__: seen.append((model, out["loss"]))
    )
    small = ["--model.network.layers=4", "--data.train_bursts=2", "--data.batch_size=1", "--trainer.max_epochs=1"]
    unfold("fit", "--config", "conf/paper.yaml", *SMALL_FLAGS, *small, *QUIET, "--trainer.enable_checkpointing=false")
    head, optimiser = seen[0][0].receiver.head, seen[0][0].trainer.optimizers[0]
    assert [block.second.conv.weight.shape[1] for block in head.resnet.blocks] == [64, 64, 128, 128, 256, 256, 512, 512]
    assert optimiser.param_groups[0]["lr"] == 1e-4
    assert optimiser.state[head.resnet.stem.conv.weight]["step"] == len(seen) == 2
    assert optimiser.state[head.resnet.stem.conv.weight]["exp_avg"].any()


@pytest.mark.parametrize("name", ["unrolled", "refined", "symbol-head", "paper-head"])
def test_each_shipped_checkpoint_came_from_its_config(name, capsys):
    with pytest.raises(SystemExit):
        unfold("fit", "--config", f"conf/{name}.yaml", "--print_config")
    printed = flatten(yaml.safe_load(capsys.readouterr().out))
    stored = flatten(stored_settings(read_checkpoint(name), "test"))
    limits = {key: printed[key] for key in stored if key.endswith(("slots", "paths.devices"))}  # they shape no weight
    assert {key: printed[key] for key in stored} == stored | limits
