"""Accelerators and launchers, with no GPU."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import ROOT, SMALL_FLAGS, python, unfold
from unfold.commands.launching import hardware
from unfold.compile.accelerator import device_for
from unfold.evaluation.under_test import BUILT_IN

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
SHIPPED = sorted(path.stem for path in ROOT.glob("checkpoints/*.ckpt"))
SWEEP = ["sweep", *SMALL_FLAGS, "--values=[10]", "--max_bursts=1"]


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


def test_names_of_devices(two_gpus):
    assert [str(device_for(name)) for name in ("CPU", "auto", "gpu", "cuda:1")] == ["cpu", "cuda", "cuda", "cuda:1"]
    assert hardware("cuda:1", "auto", "auto") == {"accelerator": "cuda", "strategy": "auto", "devices": [1]}
    with pytest.raises(ValueError, match="last device on this machine is cuda:1"):
        device_for("cuda:2")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--accelerator=gpu"], "finds no such device"),
        (["--accelerator=mps"], "double precision"),
        (["--accelerator=abacus"], "abacus"),
        (["--strategy=teamwork"], "teamwork"),
        (["--out=memory://sweep"], "local or mounted"),
    ],
)
def test_a_sweep_has_the_guards_of_a_fit(flags, cause, refused, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    message = refused(*SWEEP, "--receivers=[genie]", "--out=sweep", *flags)
    assert cause in message and message.count("\n") == 1 and not list(Path().iterdir())


def test_on_a_mac_auto_means_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert hardware("auto", "auto", 2)["accelerator"] == "cpu"
    with pytest.raises(ValueError, match="double precision"):
        device_for("gpu")


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.heavy
def test_every_receiver_and_listen_give_the_same_on_a_second_device():
    air = ["--scenario.frames=3", "--scenario.prefix=112", "--scenario.ebn0_db=36", "--scenario.devices=6"]
    unfold("simulate", *air, "--seconds=0.015", "--packets_per_second=200", "--out=air.sigmf-meta")
    unfold("simulate", *SMALL_FLAGS, "--bursts=1", "--out=a.npz")
    # The heads for Algorithm 1 fit only the paper's sizes. The published baselines differ only in their constants.
    per_symbol = [name for name in [*SHIPPED, *BUILT_IN] if re.search("-head|-cnn", name)]
    names = [name for name in [*SHIPPED, *BUILT_IN] if name not in per_symbol and "published" not in name]
    papers_sizes = ["--scenario.devices=4", "--scenario.activity=0.5", *SWEEP[-2:]]
    commands = [
        [*SWEEP, "--scenario.on_grid=true", f"--receivers=[{','.join(names)}]", "--out={device}"],
        ["sweep", *papers_sizes, "--receivers=[mrf-mp-gamp-cnn]", "--out={device}-head"],
        ["detect", "a.npz", "--out={device}.npz"],
        ["listen", "air.sigmf-meta", "--codes=air.codes.npz", "--out={device}.csv"],
    ]
    said = python(Path(__file__).with_name("second_device.py"), *map(shlex.join, commands))
    assert len(re.findall(r"operations: [1-9]\d{3}", said)) == len(commands)
    for name in ("", "-head"):
        for there, here in zip(table(f"standin{name}/results.csv"), table(f"cpu{name}/results.csv"), strict=True):
            assert there["ser_errors"] == here["ser_errors"], here["receiver"]
            assert float(there["nmse_db"]) == pytest.approx(float(here["nmse_db"]), abs=0.1), here["receiver"]
    np.testing.assert_array_equal(np.load("standin.npz")["symbols"], np.load("cpu.npz")["symbols"])
    assert [row["payload"] for row in table("standin.csv")] == [row["payload"] for row in table("cpu.csv")] != []
