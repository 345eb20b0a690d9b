"""What several test files share."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import torch

from unfold.cli import main
from unfold.io.checkpoint import read_checkpoint
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario

ROOT = Path(__file__).parents[1]
SMALL_SIZES = {"devices": 6, "delay_bins": 8, "doppler_bins": 5, "frames": 6, "array_z": 2, "array_y": 3, "prefix": 24}
SMALL_LINK = SMALL_SIZES | {"max_doppler_hz": 20e3, "activity": 0.3, "snr_db": 10}
SMALL = Scenario(**SMALL_LINK)
SMALL_FLAGS = [f"--scenario.{key}={value}" for key, value in SMALL_LINK.items()]
TINY_FIT = [
    "--model.network.layers=3",
    "--model.network.slots=9",
    "--model.head.widths=[2]",
    "--data.train_bursts=4",
    "--data.validation_bursts=4",
    "--data.test_bursts=4",
    "--trainer.max_epochs=2",
    "--trainer.log_every_n_steps=1",
]
ON_CPU = "--trainer.accelerator=cpu"  # on a GPU, runs do not repeat bit for bit, and cannot follow a fork
QUIET = ["--trainer.logger=false", "--trainer.limit_val_batches=0"]


EXTENDING = ROOT / "docs/extending.md"  # test_extending.py runs its examples


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def write_examples(page):
    """Save a page's Python files in the current folder, under the names in their first lines."""
    for _, text in examples(page):
        if named := re.match(r"# (\w+\.py)\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")


def weights(folder):
    return read_checkpoint(f"{folder}/checkpoints/last.ckpt")["state_dict"]


def logged(folder, key):
    with (Path(folder) / "metrics.csv").open() as file:
        return [float(row[key]) for row in csv.DictReader(file) if row[key]]


def unfold(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def python(*arguments, both=False, **options):
    """Run Python in another process, and return what it printed: to stdout, or to `both` that and stderr."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout + done.stderr * both


LEFT_GROUP = "[Gloo] no process group at exit"


def reporting_its_group(folder):
    """The `unfold` command as a script that prints LEFT_GROUP if it has left its process group as Python ends.

    One short write to a pipe is atomic, so another process cannot split the phrase.
    """
    path = folder / "command.py"
    path.write_text(
        "import atexit, os, sys, torch, unfold.cli\n"
        f"atexit.register(lambda: torch.distributed.is_initialized() or os.write(1, {LEFT_GROUP.encode()!r}))\n"
        "sys.exit(unfold.cli.main())\n"
    )
    return path


def burst_of(scenario, devices, index=0):
    """A burst in which exactly these devices send, and its transmission."""
    simulator = Simulator(scenario)
    active = torch.isin(torch.arange(scenario.devices), torch.tensor(devices, dtype=torch.long))
    sent = simulator.transmission(index)._replace(active=active)
    return simulator.burst(index, sent=sent), sent


STILL_LINK = SMALL_SIZES | {"devices": 1, "activity": 1, "max_doppler_hz": 0, "delay_spread_s": 0}
STILL_LINK |= {"max_delay_samples": 0, "ebn0_db": 25}
TINY_RECEIVER = [
    f"--model.kind={ROOT}/tests/training/tiny.py:Tiny",
    *(f"--scenario.{key}={value}" for key, value in STILL_LINK.items()),
    *(f"--data.{split}_bursts=12" for split in ("train", "validation", "test")),
    "--trainer.max_epochs=2",
]


def assert_same_export(traced, eager):
    """`torch.export` lists every tap that a burst could need. Those beyond the eager result's must be empty."""
    *decisions, taps, channel = traced
    used = eager[3].shape[1]
    torch.testing.assert_close((*decisions, taps[:, :used], channel[:, :used]), tuple(eager), atol=2e-3, rtol=0)
    assert (taps[:, used:] == -1).all()
    assert not channel[:, used:].any()
