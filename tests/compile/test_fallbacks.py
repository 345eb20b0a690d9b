"""Without a working compiler or TorchScript, everything but a .pt export still runs."""

import pytest
import torch

import unfold
from tests.support import SMALL
from unfold.compile.kernels import compile_in_place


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


class Sine(torch.nn.Module):
    def forward(self, x):
        return x.sin() + 1


@pytest.mark.slow
def test_a_compiler_that_fails_leaves_the_module_eager(monkeypatch):
    monkeypatch.setenv("CXX", "false")
    monkeypatch.setattr("torch._inductor.config.cpp.cxx", (None, "false"))  # torch reads CXX only once
    monkeypatch.setattr("torch._inductor.config.fx_graph_cache", False)
    compile_in_place(module := Sine())
    with pytest.warns(unfold.InputWarning, match="compiling failed"):
        assert module(torch.zeros(2)).tolist() == [1, 1]
