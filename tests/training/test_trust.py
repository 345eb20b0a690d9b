"""A checkpoint's settings import nothing, and make the parser read no file."""

import copy
import sys
from pathlib import Path

import pytest
import torch

from tests.support import QUIET, ROOT, unfold
from unfold.io.checkpoint import read_checkpoint
from unfold.training.trust import without_imports

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
PLANTED = {"class_path": "planted.Thing"}
LAMBDA = {"class_path": "torch.optim.lr_scheduler.LambdaLR", "init_args": {"lr_lambda": "planted.Thing"}}


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """Gives the arguments that open a checkpoint with one setting changed. Importing `planted` fails the test."""
    Path("planted.py").write_text("open('imported', 'w').close()\nclass Thing: ...")
    Path("head.yaml").write_text("kind: planted.py:Thing")
    Path("cbs").write_text("class_path: planted.Thing")
    monkeypatch.syspath_prepend(tmp_path)
    original = read_checkpoint(ROOT / "tests/io/formats/2/model.ckpt")

    def arguments(key, value, command="fit"):
        checkpoint, (section, _, name) = copy.deepcopy(original), key.partition(".")
        settings = checkpoint["unfold"]["settings"]
        settings[section] = settings[section] | {name: value} if name else value
        hyper = {"_class_path": "planted.Thing", "_instantiator": "planted.Thing", "args": {"a": PLANTED}}
        torch.save(checkpoint | {"hyper_parameters": hyper, "datamodule_hyper_parameters": hyper}, "a.ckpt")
        return [command, "--ckpt_path=a.ckpt", *QUIET, "--trainer.limit_train_batches=0"]

    yield arguments
    assert "planted" not in sys.modules and not Path("imported").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value", "command"),
    [
        ("model.kind", "planted:Thing", "fit"),
        ("model.head", {"kind": "planted.py:Thing"}, "validate"),
        ("model.network.denoiser", "planted:Thing", "test"),
        ("scenario.channel", "planted:Thing", "test"),
        ("model.args", {"a": PLANTED}, "validate"),
        ("model.args", "{a: {class_path: planted.Thing}}", "fit"),
        ("data.cases", '["class_path":"planted.Thing"]', "fit"),
        ("optimizer", PLANTED, "fit"),
        ("optimizer", "planted.Thing", "fit"),
        ("lr_scheduler", LAMBDA, "fit"),
    ],
)
def test_a_class_needs_allow_import(key, value, command, plant, refused):
    message = refused(*plant(key, value, command))
    assert "planted" in message and "--allow_import" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.head", "head.yaml"),
        ("scenario", "head.yaml"),
    ],
)
def test_text_in_place_of_a_section_is_refused_even_with_allow_import(key, value, plant, refused):
    assert f"a.ckpt: {key} is a section" in refused(*plant(key, value), "--allow_import")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"),
    [("callbacks", [PLANTED]), ("callbacks", "[cbs]"), ("strategy", "cbs"), ("accelerator", "planted.Thing")],
)
def test_a_run_goes_on_without_the_trainers_classes(key, value, plant, capsys):
    unfold(*plant(f"trainer.{key}", value))
    assert f"without the checkpoint's trainer.{key}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_checkpoint_brings_no_logger_and_no_file_of_an_optimiser(plant, refused):
    unfold(*plant("trainer.logger", PLANTED))
    assert "--allow_import" in refused(*plant("optimizer", "cbs"))


def test_the_trainers_plain_values_need_no_trust():
    stored = {"trainer.devices": "0, 1", "trainer.strategy": "ddp", "trainer.val_check_interval": "00:01:00:00"}
    assert without_imports(stored, {}, "a.ckpt") == stored


@pytest.mark.slow
def test_a_kind_with_a_dot_is_not_the_parsers_to_import(plant, refused):
    assert "model.kind must be" in refused(*plant("model.kind", "planted.Thing"))
