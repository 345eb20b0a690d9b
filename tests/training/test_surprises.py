"""A setting that a model does not read is refused, a validation loss means one thing, and no error is a traceback."""

import errno
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.support import QUIET, SMALL, SMALL_FLAGS, logged, unfold
from tests.training.helpers import FEW, FIT, STILL, few_bursts, plain_trainer
from tests.training.tiny import Tiny
from unfold import InputError, InputWarning
from unfold.commands import export
from unfold.io.checkpoint import read_checkpoint
from unfold.parts import NetworkConfig
from unfold.receivers.textbook.lamp import Lamp
from unfold.training import ReceiverModule
from unfold.training.run import csv_logger
from unfold.training.sources import keep_source

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
NO_STEPS = [*QUIET, "--trainer.max_epochs=0"]
ONE_CYCLE = ["--lr_scheduler=OneCycleLR", "--lr_scheduler.max_lr=0.1", "--lr_scheduler.total_steps=2"]


def test_a_setting_that_the_model_does_not_read_is_refused(refused):
    said = "model.network.layers is not a setting of this model: lamp reads only model.args"
    assert said in refused("fit", "--model.kind=lamp", "--model.network.layers=8")  # even at its default
    with pytest.raises(InputError, match=said):
        ReceiverModule(SMALL, "lamp", network=NetworkConfig(layers=2))


def test_a_rate_or_a_key_of_the_scenario_without_effect_is_named_and_so_are_untrained_weights(capsys):
    unfold(*FIT, *NO_STEPS, "--model.alphabet_rate=0.1", "--scenario.snr_db=9")
    said = capsys.readouterr().err
    assert "model.alphabet_rate has no effect" in said and "scenario.snr_db has no effect" in said
    unfold("test", *FIT[1:], "--data.test_bursts=1")
    assert "evaluates untrained weights" in capsys.readouterr().err


class WithOwnLoss(Lamp):
    def losses(self, y, codes, truth):
        """Its own loss is a mean over the devices that send."""
        power = (
            truth.signature.abs().square().sum(-1)[truth.active] * torch.arange(1.0, 7)[truth.active.nonzero()[:, 1]]
        )
        return super().losses(y, codes, truth) | {"mine": power.sum() / max(len(power), 1)}


def validated(batch_size, **options):
    module = ReceiverModule(SMALL, WithOwnLoss, args={"layers": 1}, **options)
    data = few_bursts(replace(SMALL, snr_db=-5), batch_size=batch_size, validation_bursts=5)
    return plain_trainer().validate(module, data, verbose=False)[0]


def test_the_validation_loss_holds_a_users_loss_and_no_batch_size_changes_it():
    one = validated(1)
    assert validated(3) == pytest.approx(one, rel=1e-5)
    terms = [weight * one[f"val/loss_{name}"] for name, weight in {"nmse": 1, "symbols": 3, "activity": 10}.items()]
    assert one["val/loss_mine"] > 1 and one["val/loss"] == pytest.approx(sum(terms) + one["val/loss_mine"])
    with pytest.warns(InputWarning, match="symbol has no effect, since the losses are nmse, symbols"):
        weighted = validated(2, loss_weights={"mine": 0, "activity": 20, "symbol": 1})
    assert weighted["val/loss"] == pytest.approx(sum(terms) + terms[2], rel=1e-5)


@pytest.mark.parametrize("stage", ["fit", "validate"])
@pytest.mark.parametrize(
    ("losses", "cause"),
    [({"mine": 0.5}, "mine .* found float"), ({"mine": torch.ones(2)}, r"shape \[2\]"), (torch.ones(()), "a dict")],
)
def test_a_loss_that_is_not_a_named_scalar_is_refused(stage, losses, cause, monkeypatch):
    monkeypatch.setattr(Tiny, "losses", lambda *_: losses)
    with pytest.raises(InputError, match=cause):
        getattr(plain_trainer(num_sanity_val_steps=0), stage)(ReceiverModule(STILL, Tiny), few_bursts())


def test_a_validation_loss_that_is_not_finite_names_its_term(monkeypatch):
    monkeypatch.setattr(Tiny, "losses", lambda *_: {"good": torch.ones(()), "mine": torch.ones(0).mean()})
    with pytest.warns(InputWarning, match=r"val/loss is not finite, because of mine\."):
        plain_trainer().validate(ReceiverModule(STILL, Tiny), few_bursts(), verbose=False)


@pytest.mark.slow
def test_the_users_source_is_kept_and_never_replaced():
    Path("parts").mkdir()
    Path("parts/helper_of_mine.py").write_text("WIDTH = 1")
    Path("mine.py").write_text(Path(__file__).with_name("tiny.py").read_text() + "import parts.helper_of_mine\n")
    unfold(*FIT, *NO_STEPS, "--model.kind=mine.py:Tiny", "--run_name=a")
    kept = {str(path.relative_to("runs/a/source")): path.read_text() for path in Path("runs/a/source").rglob("*.py")}
    assert kept == {"mine.py": Path("mine.py").read_text(), "parts/helper_of_mine.py": "WIDTH = 1"}
    Path("parts/helper_of_mine.py").write_text("WIDTH = 2")  # as a requeued job may find it
    with pytest.warns(InputWarning, match="helper_of_mine.py has changed"):
        keep_source(Path("runs/a"), ReceiverModule(STILL, "mine.py:Tiny").spec, {"data": {"captures": None}})
    assert sorted(path.read_text() for path in Path("runs/a").rglob("helper*")) == ["WIDTH = 1", "WIDTH = 2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--trainer.default_root_dir=link"], "is a link to gone, which does not exist"),
        (["--trainer.default_root_dir=link/runs"], "is a link to gone"),
        (["--trainer.default_root_dir=file"], "file is not a writable folder"),
        (["--run_name=" + "a" * 300], "name too long"),
        ([*ONE_CYCLE, "--trainer.max_epochs=5"], "Tried to step 3 times"),
        (["--optimizer=SparseAdam"], "optimizer: it cannot train this model: SparseAdam"),
        (["--optimizer=Adam", "--optimizer.capturable=true"], "optimizer: it cannot train this model"),
        ([*ONE_CYCLE, "--lr_scheduler.pct_start=0.5"], "OneCycleLR does not accept these settings"),
    ],
)
def test_what_cannot_work_gives_one_line(flags, cause, refused):
    Path("link").symlink_to("gone")
    Path("file").touch()
    message = refused(*FIT, *QUIET, *flags)
    assert cause in message and message.count("\n") == 1


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_checkpoint(refused, monkeypatch):
    save = torch.save

    def until_full(checkpoint, file):
        if checkpoint["global_step"] > 3:
            raise RuntimeError("unexpected pos") from OSError(errno.ENOSPC, "No space left on device")
        save(checkpoint, file)

    monkeypatch.setattr(torch, "save", until_full)
    assert "last.ckpt: cannot be written (No space left" in refused(*FIT, *FEW, *QUIET, "--run_name=a")
    assert [read_checkpoint(path)["global_step"] for path in Path("runs/a/checkpoints").iterdir()] == [3]


def test_any_command_names_a_full_disk_or_a_bad_path(refused, monkeypatch):
    assert "name too long" in refused("simulate", *SMALL_FLAGS, f"--out={'a' * 300}.npz")
    unfold("simulate", *SMALL_FLAGS, "--bursts=1", f"--out={'a' * 250}.npz")

    def run(_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded", "a.pt")

    monkeypatch.setattr(export, "run", run)
    assert refused("export") == "unfold: error: a.pt: Disk quota exceeded\n"


@pytest.mark.parametrize("tail", ["2,1e-", "2,0.2", "\0\0\0\0\n", "2,1e-\n", '2,"'])
def test_a_half_written_line_of_the_metrics_is_dropped(tail):
    Path("metrics.csv").write_text(f"step,val/loss\n0,0.5\n1,0.25\n{tail}")
    csv_logger(Path(), 5)
    assert logged(".", "val/loss") == [0.5, 0.25]


def test_a_weight_that_the_user_froze_is_not_thawed_unsaid():
    class Frozen(Tiny):
        def __init__(self, scenario):
            super().__init__(scenario)
            self.sharpness.requires_grad_(False)

    with pytest.warns(InputWarning, match="sharpness will be trained"):
        ReceiverModule(STILL, Frozen)
