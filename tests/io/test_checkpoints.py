import sys

import pytest
import torch

from tests.io.captures.test_captures import Bomb
from tests.support import unfold
from unfold.io.checkpoint import FORMAT_VERSION, locate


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
