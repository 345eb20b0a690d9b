"""Exported files give eager mode's results in a process that cannot import `unfold`."""

import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from tests.support import SMALL, assert_same_export, python, unfold
from unfold import load_model, simulate
from unfold.io.export import RealPairs, _program, export
from unfold.link.bursts import Simulator, stack
from unfold.link.scenario import Scenario
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.head.heads import HeadConfig
from unfold.receivers.refined.receiver import PathConfig
from unfold.receivers.registry import ModelSpec
from unfold.receivers.whole import WholeConfig

pytestmark = pytest.mark.slow
CHIPS = HeadConfig(chip_widths=(2,))
ALONE = """
import json, sys, torch
sys.modules["unfold"] = None
path, extra = sys.argv[1], {"unfold.json": ""}
if path.endswith(".pt"):
    model = torch.jit.load(path, _extra_files=extra)
else:
    model = torch.export.load(path, extra_files=extra).module()
torch.save((json.loads(extra["unfold.json"]), [model(*pair) for pair in torch.load(sys.argv[2])]), sys.argv[2])
"""


def assert_parity(path, receiver, batches):
    torch.save([(torch.view_as_real(y), torch.view_as_real(codes)) for y, codes, _ in batches], path.parent / "io.pt")
    python("-c", ALONE, path, path.parent / "io.pt")
    about, results = torch.load(path.parent / "io.pt")
    for (y, codes, _), result in zip(batches, results, strict=True):
        *expected, channel = receiver(y, codes)[:5]
        assert isinstance(result, tuple)
        torch.testing.assert_close(result, (*expected, torch.view_as_real(channel)), atol=2e-3, rtol=0)
    assert results[0][0].any()
    assert (about["format_version"], about["alphabet"]) == (1, receiver.scenario.levels)
    assert about["scenario"]["prefix"] == receiver.scenario.prefix


@pytest.mark.parametrize("name", ["unrolled", "refined"])
@pytest.mark.heavy
def test_torchscript_of_shipped_models_takes_any_batch_and_codebook(name, tmp_path):
    unfold("export", f"--model={name}", f"--out={tmp_path}/model.pt")
    batches = [
        simulate(),
        simulate(bursts=3, seed=1),
        simulate(Scenario(devices=9, frames=3)),
        simulate(Scenario(activity=0)),
    ]
    assert_parity(tmp_path / "model.pt", load_model(name), batches)


# Tracing takes seconds a layer, so these have few layers, but every kind of step. `make check-install` traces the
# shipped models.
@pytest.mark.parametrize(
    ("name", "spec"),
    [
        ("a.pt2", ModelSpec(SMALL, network=NetworkConfig(layers=2, slots=9, search_after=(1,)), head=CHIPS)),
        ("a.pt", ModelSpec(SMALL, network=NetworkConfig(layers=2, slots=9), head=replace(CHIPS, widths=()))),
        ("a.pt2", ModelSpec(SMALL, "refined", paths=PathConfig(2, 4, 3, 3, (2,), (2,)))),
        ("a.pt", ModelSpec(SMALL, network=NetworkConfig(layers=3, slots=0, tied=True), head=HeadConfig("symbol"))),
    ],
)
@pytest.mark.heavy
def test_other_models_and_torch_export(name, spec, tmp_path):
    receiver = spec.build().eval().requires_grad_(False)
    if spec.head.chip_widths:
        receiver.head.chips.readout[-1].weight.normal_(std=0.1)
    export(receiver, spec, tmp_path / name)
    assert_parity(
        tmp_path / name,
        receiver,
        [simulate(SMALL, 3), simulate(SMALL, 1, seed=2), simulate(replace(SMALL, activity=0))],
    )


def sampled(scenario, count):
    return stack([Simulator(scenario).sampled(index) for index in range(count)])


@pytest.mark.heavy
def test_torchscript_of_whole_takes_any_batch_and_codebook(tmp_path):
    command = [sys.executable, "-m", "unfold", "export", "--model=whole", f"--out={tmp_path}/model.pt"]
    assert not subprocess.run(command, capture_output=True, check=True).stderr  # TorchScript warns once in a process
    batches = [sampled(Scenario(devices=9, frames=3, activity=0.3, snr_db=-5), 2), sampled(Scenario(activity=0), 1)]
    assert_parity(tmp_path / "model.pt", load_model("whole"), batches)


@pytest.mark.heavy
def test_whole_traces_with_its_head():
    """Saving and loading so many operations would double the time, and the other models test that."""
    config = WholeConfig(rounds=1, layers=1, last_layers=1, slots=12, combs=4, head_widths=(2,))
    spec = ModelSpec(replace(SMALL, alphabet="learned"), "whole", whole=config)
    receiver, (samples, codes, _) = spec.build().eval().requires_grad_(False), sampled(spec.scenario, 3)
    receiver.passes = 1  # as in the export
    receiver.readout.head.readout[-1].weight.normal_(std=0.01)
    model, inputs = RealPairs(receiver, spec), (torch.view_as_real(samples), torch.view_as_real(codes))
    expected = model(*inputs)
    assert expected[0].any()
    assert_same_export(_program(model, spec).module()(*inputs), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    [
        ModelSpec(SMALL, "attention", NetworkConfig(layers=2, slots=9, search_after=(1,)), args={"blend": 0.7}),
        ModelSpec(SMALL, "lamp", args={"layers": 3, "slots": 9}),
    ],
    ids=lambda spec: spec.kind,
)
def test_torchscript_of_the_other_unfolded_kinds(spec, tmp_path):
    receiver, (y, codes, _) = spec.build().eval().requires_grad_(False), simulate(SMALL, 3)
    export(receiver, spec, tmp_path / "a.pt")
    inputs = torch.view_as_real(y), torch.view_as_real(codes)
    expected = RealPairs(receiver, spec)(*inputs)
    assert expected[0].any()
    torch.testing.assert_close(torch.jit.load(tmp_path / "a.pt")(*inputs), expected, atol=2e-3, rtol=0)
