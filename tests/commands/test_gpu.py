"""Each command on a real GPU, against the CPU."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.export.passes import move_to_device_pass

from tests.support import ROOT, logged, unfold, weights
from unfold import compare, export, load_model, simulate

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"),
    pytest.mark.heavy,
    pytest.mark.usefixtures("in_scratch_folder"),
]
DEVICES = ("cuda", "cpu")
TASKS = {"unrolled": "paper", "soft-ic": "set3"}
SHIPPED = sorted(path.stem for path in ROOT.glob("checkpoints/*.ckpt") if "head" not in path.stem)
SHORT_FIT = ["--data.train_bursts=4", "--data.validation_bursts=2", "--trainer.max_epochs=1", "--trainer.devices=1"]


@pytest.fixture(autouse=True)
def uses_the_gpu():
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.max_memory_allocated()
    yield
    assert torch.cuda.max_memory_allocated() > before


@pytest.mark.parametrize(
    "flags",
    [
        ["--model.kind=unrolled"],
        ["--model.kind=soft-ic", "--task=set3"],
        ["--model.kind=soft-ic", "--task=set3-amplifier", "--model.learn_amplifier=true"],
        ["--model.kind=soft-ic", "--task=set3", "--model.learn_alphabet=true", "--model.learn_codes=true"],
    ],
    ids=" ".join,
)
def test_fit_has_the_same_losses_and_its_run_opens_on_the_cpu(flags):
    for device in DEVICES:
        where = [f"--trainer.accelerator={device}", f"--run_name={device}"]
        unfold("fit", *flags, *SHORT_FIT, "--trainer.log_every_n_steps=1", *where)
    assert logged("runs/cuda", "train/loss") == pytest.approx(logged("runs/cpu", "train/loss"), rel=0.02, abs=0.02)
    assert all(weight.isfinite().all() for weight in weights("runs/cuda").values())
    assert load_model("runs/cuda").levels.is_cpu


@pytest.mark.parametrize("model", [*SHIPPED, "soft-ic@paths"])
def test_detect_decides_the_same(model):
    unfold("simulate", "--bursts=4", "--out=a.npz", *["--samples"] * (load_model(model).reads == "samples"))
    for device in DEVICES:
        unfold("detect", "a.npz", f"--model={model}", f"--accelerator={device}", f"--out={device}.npz")
    assert np.load("cpu.npz")["active"].any()
    np.testing.assert_array_equal(np.load("cuda.npz")["symbols"], np.load("cpu.npz")["symbols"])


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(("model", "task"), TASKS.items())
def test_compare_measures_the_same(model, task, compile):
    [there] = compare([model], task, max_bursts=3, accelerator="cuda", compile=compile)
    [here] = compare([model], task, max_bursts=3)
    assert there["right_packets"] == here["right_packets"] > 0
    assert there["nmse_db"] == pytest.approx(here["nmse_db"], abs=0.1)


@pytest.mark.parametrize("workers", [1, 2])
def test_listen_finds_the_same_packets(workers):
    unfold("simulate", "--task=set3", "--seconds=0.3", "--packets_per_second=40", "--out=air.sigmf-meta")
    payloads = []
    for device in DEVICES:
        flags = [f"--accelerator={device}", f"--workers={workers}", f"--out={device}.csv"]
        unfold("listen", "air.sigmf-meta", "--codes=air.codes.npz", *flags)
        payloads.append([row["payload"] for row in csv.DictReader(Path(f"{device}.csv").read_text().splitlines())])
    assert payloads[0] == payloads[1] != []


@pytest.mark.parametrize(("model", "out"), [("unrolled", "a.pt"), ("soft-ic", "a.pt"), ("lamp", "a.pt2")])
def test_an_export_decides_the_same(model, out):
    receiver = load_model(model)
    signal, codes, _ = simulate(bursts=2, samples=receiver.reads == "samples")
    expected = receiver(signal, codes).symbols
    export(receiver.cuda(), out)
    if out.endswith(".pt"):
        exported = torch.jit.load(out, map_location="cuda")
    else:
        exported = move_to_device_pass(torch.export.load(out), "cuda").module()
    with torch.jit.optimized_execution(False):
        symbols = exported(torch.view_as_real(signal).cuda(), torch.view_as_real(codes).cuda())[1]
    assert torch.equal(symbols.cpu(), expected) and (expected >= 0).any()
