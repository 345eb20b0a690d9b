"""How the flags of `fit`, `validate` and `test` are read."""

import re
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT, python, unfold
from unfold import Scenario
from unfold.commands.train_flags import known_keys, merged, read_flags
from unfold.commands.train_settings import new_parser, read_request
from unfold.io.config import flatten
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def printed(capsys, *flags):
    with pytest.raises(SystemExit):
        unfold("fit", *flags, "--print_config")
    return flatten(yaml.safe_load(capsys.readouterr().out))


def test_the_names_in_the_source_are_the_parsers():
    assert set(known_keys()) == set(new_parser("test").get_defaults().keys()) - {"config"}


def test_help_and_a_mistyped_flag_wait_for_neither_torch_nor_lightning():
    calls = "main(['fit', '--help']), main(['fit', '--config=conf/lamp.yaml', '--model.network.layrs=2'])"
    said = python("-c", f"import sys; from unfold.cli import main; print({calls}, *sys.modules)", both=True, cwd=ROOT)
    assert "Did you mean model.network.layers?" in said and not {"torch", "lightning"} & set(said.split())


@pytest.mark.parametrize("command", ["fit", "test"])
def test_the_short_help_shows_real_flags_and_defaults_and_the_long_one_all(command, capsys):
    unfold(command, "--help")
    short, defaults = capsys.readouterr().out, new_parser(command).get_defaults()
    shown = dict(re.findall(r"^  --([\w.]+)=?(\S*)", short, re.M))
    assert short.count("\n") < 40 and shown.keys() - set(known_keys()) == {
        "scenario.KEY",
        "config",
        "help",
        "print_config",
    }
    assert all(float(text) == defaults[key] for key, text in shown.items() if text[:1].isdigit())
    with pytest.raises(SystemExit):
        unfold(command, "--help=all")
    assert set(re.findall(r"--([\w.]+)", capsys.readouterr().out)) >= set(known_keys()) - {"verbose"}


def test_later_settings_change_earlier_ones_and_text_stays_text(capsys):
    Path("a.yaml").write_text("model: {kind: lamp, args: {layers: 3, layer_loss: 0.5}, head_rate: 1}")
    Path("data.yaml").write_text("batch_size: 5")
    flags = ["--model.head_rate=2", "-c", "a.yaml", "--model.args.layers", "4", "--data=data.yaml", "--run_name=007"]
    flags += ["--scenario.snr_db", "-3", "--model.freeze=*.layers.[0-2]", "--model.clip_norm=None", "--allow_import"]
    expected = {"model.head_rate": 1, "model.args.layers": 4, "model.args.layer_loss": 0.5, "data.batch_size": 5}
    expected |= {"run_name": "007", "scenario.snr_db": -3, "model.freeze": "*.layers.[0-2]", "model.clip_norm": None}
    assert printed(capsys, *flags).items() >= (expected | {"allow_import": True}).items()


def test_a_key_after_a_class_is_its_argument():
    flags = ["+=Timer", "+=EarlyStopping", ".monitor=val/loss", ".init_args.patience=1"]
    stopping = {"class_path": "EarlyStopping", "init_args": {"monitor": "val/loss", "patience": "1"}}
    changes = read_flags([f"--trainer.callbacks{end}" for end in flags]).changes
    assert merged(changes) == {"trainer.callbacks": ["Timer", stopping]}


@pytest.mark.parametrize(
    ("flags", "key"),
    [
        (["--model.network.taps=9"], "model.network.slots"),
        (["--model.network={taps: 9}"], "model.network.slots"),
        (["--model.args={taps: 9}", "--model.kind=lamp"], "model.args.slots"),
        (["--model.args.taps=9", "--model.kind=mine.py:Mine"], "model.args.taps"),
    ],
)
def test_flags_migrate_as_configs_do(flags, key, capsys):
    assert printed(capsys, *flags)[key] == 9


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--trainer.max_epoch=1"], "Did you mean trainer.max_epochs?"),
        (["--model=lamp"], "model is a section"),
        (["--model.args={layers: 2"], "--model.args: is not valid YAML"),
        (["\u2013run_name=a"], r"'\u2013run_name=a' is not a flag"),
        (["--run_name"], "run_name"),
        (["--data.train_bursts=many"], "data.train_bursts"),
    ],
)
def test_a_slip_is_named(flags, cause, refused):
    assert cause in refused("fit", *flags)


@pytest.mark.parametrize("path", sorted(ROOT.glob("conf/*.yaml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_shipped_config_builds_its_model(path):
    settings = read_request(new_parser("fit"), "fit", read_flags([f"--config={path}"])).settings
    ReceiverModule(Scenario(**settings["scenario"]), **settings["model"])


def test_a_runs_config_of_version_2_opens(capsys):
    settings = printed(capsys, f"--config={ROOT}/tests/io/formats/5/fit.yaml")
    assert (settings["model.args.layers"], settings["seed_everything"], settings["data.train_seed"]) == (1, 7, None)
