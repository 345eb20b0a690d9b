"""Without a working compiler or TorchScript, everything but a .pt export still runs."""

import pytest
import torch

import unfold
from tests.support import SMALL


@pytest.mark.parametrize("fault", [RuntimeError, NotImplementedError, AttributeError])
def test_a_torch_that_refuses_torchscript(fault, monkeypatch, refused, tmp_path):
    def script(_):
        raise fault("TorchScript is\nno longer supported")

    monkeypatch.setattr(torch.jit, "script", script)
    message = refused("export", f"--out={tmp_path}/a.pt")
    assert "a.pt2" in message and message.count("\n") == 1 and not list(tmp_path.iterdir())
    with pytest.warns(unfold.InputWarning, match="runs eager, since torch .* does not support TorchScript"):
        model = unfold.load_model(compile=True, **vars(SMALL))
    y, codes, truth = unfold.simulate(SMALL)
    assert torch.equal(model(y, codes).active, truth.active)
