import shutil
import sys

import pytest
import torch

from tests.io.captures.test_captures import Bomb
from tests.support import ROOT, unfold
from unfold import InputError, Scenario, load_model
from unfold.io.captures.codebook import read_codes
from unfold.io.checkpoint import FORMAT_VERSION, load_receiver, locate, read_checkpoint, transmitter_of
from unfold.receivers.registry import spec_of


def shipped():
    return torch.load(locate("refined"), weights_only=True)


def edited(**entries):
    checkpoint = shipped()
    checkpoint["unfold"] |= entries
    return checkpoint


BAD = {
    "not a leo-unfold checkpoint": lambda: {"state_dict": {}},
    "more than tensors": lambda: shipped() | {"extra": Bomb()},
    f"format version {FORMAT_VERSION + 1}": lambda: edited(format_version=FORMAT_VERSION + 1),
    "model.kind must be unrolled": lambda: edited(spec=shipped()["unfold"]["spec"] | {"kind": "os.system"}),
    "do not fit": lambda: shipped() | {"state_dict": {}},
    "NaN": lambda: shipped() | {"state_dict": {"receiver.constants.raw": torch.tensor(torch.nan)}},
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_checkpoints(cause, tmp_path, refused):
    torch.save(BAD[cause](), tmp_path / "bad.ckpt")
    message = refused("export", f"--model={tmp_path}/bad.ckpt", f"--out={tmp_path}/model.pt")
    assert cause in message and "bad.ckpt" in message
    assert not (tmp_path / "model.pt").exists()


def test_truncated_and_exported_files(tmp_path, refused):
    (tmp_path / "half.ckpt").write_bytes(locate("refined").read_bytes()[:4000])
    assert "truncated" in refused("export", f"--model={tmp_path}/half.ckpt", f"--out={tmp_path}/a.pt")
    torch.jit.save(torch.jit.script(torch.nn.ReLU()), tmp_path / "script.pt")
    assert "exported" in refused("export", f"--model={tmp_path}/script.pt", f"--out={tmp_path}/a.pt")


def test_a_class_named_in_a_checkpoint_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Model: ...")
    monkeypatch.syspath_prepend(tmp_path)
    names = {"_class_path": "planted.Model", "_instantiator": "planted.Model"}
    torch.save(shipped() | {"hyper_parameters": names}, tmp_path / "a.ckpt")
    unfold("export", f"--model={tmp_path}/a.ckpt", f"--out={tmp_path}/a.pt")
    assert "planted" not in sys.modules


def test_a_runs_folder_takes_suffixes_and_keeps_its_link_and_its_codes(tmp_path):
    stored = ROOT / "tests/io/formats/4"
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(stored / "model.ckpt", tmp_path / "checkpoints/last.ckpt")
    trained, start = load_model(f"{tmp_path}@samples"), load_model(f"{tmp_path}@untrained@samples")
    assert (trained.reads, start.reads, trained.scenario.devices) == ("samples", "samples", 4)
    assert not all(map(torch.equal, trained.layers.parameters(), start.layers.parameters()))
    again = load_model(trained, array_z=2)
    torch.testing.assert_close(transmitter_of(again).codes, read_codes(stored / "codes.npz").codes)
    assert (again.reads, again.scenario.array_z, trained.scenario.array_z) == ("samples", 2, 1)
    assert transmitter_of(start).codes is None and load_receiver(trained)[0] is trained
    with pytest.raises(InputError, match="remove @untrained"):
        read_checkpoint("lamp@untrained")


@pytest.mark.parametrize("name", ["soft-ic", "attention-spot"])
def test_a_shipped_model_assumes_the_default_link(name):
    assert load_model(name).scenario == Scenario()


def test_the_default_model_is_that_of_detect():
    assert (spec_of(load_model()).kind, load_model().reads) == ("soft-ic", "y")


def test_args_change_the_depth_and_further_layers_repeat_the_last():
    own, deep, short = (load_model("oamp@samples", args=args).layers for args in ({}, {"layers": 20}, {"layers": 2}))
    assert (len(deep), len(short)) == (20, 2)
    for layer, stored in ((deep[19], own[-1]), (deep[3], own[3]), (short[1], own[1])):
        torch.testing.assert_close(layer.state_dict(), stored.state_dict())
    assert load_receiver("unrolled", args={"layers": 3})[1].network.layers == 3
    with pytest.raises(InputError, match="depth"):
        load_model("oamp", args={"depth": 3})
