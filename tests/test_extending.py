"""The classes and commands of docs/extending.md, at small sizes."""

import shlex
from contextlib import chdir

import numpy as np
import pytest
import torch

from tests.support import EXTENDING, QUIET, SMALL_FLAGS, TINY_FIT, examples, logged, unfold, weights, write_examples

pytestmark = pytest.mark.slow
COMMANDS = [shlex.split(line)[1:] for kind, text in examples(EXTENDING) if kind == "sh" for line in text.splitlines()]
FITS = {command[-1].removeprefix("--run_name="): command for command in COMMANDS[:4]}
SHORT = [*SMALL_FLAGS, *TINY_FIT[3:], "--data.train_bursts=16", "--data.validation_bursts=8", "--trainer.max_epochs=1"]
OWN_FLAGS = {
    "layers": TINY_FIT[:3],
    "head": [*TINY_FIT[:3], "--model.learn=head", "--model.head_rate=0.02"],
    "mine": ["--data.validation_bursts=64"],  # in 8 bursts, one false device outweighs all that is learned
}


@pytest.fixture(scope="module", params=["head", "layers", "mine"])
def name(request, tmp_path_factory):
    with chdir(tmp_path_factory.mktemp(request.param)):
        write_examples(EXTENDING)
        unfold(*FITS[request.param], *SHORT, *OWN_FLAGS[request.param])
        yield request.param


@pytest.mark.heavy
def test_the_loss_falls_and_the_dashboard_shows_it(name):
    before, after = logged(f"runs/{name}", "val/loss")
    assert after < before - 0.02
    if name == "layers":
        for constant in ("angle_pooling", "input_gain"):
            assert len(set(logged("runs/layers", f"constants_{constant}/layer_02"))) == 2


@pytest.mark.heavy
def test_every_command_takes_the_checkpoint_but_only_with_allow_import(name, refused, unrendered_sweeps):
    short = {"fit": [*QUIET, "--trainer.max_steps=9", "--run_name=on"], "simulate": SMALL_FLAGS, "sweep": SMALL_FLAGS}
    for command in COMMANDS[4:]:
        command = [word.replace("runs/mine", f"runs/{name}") for word in command] + short.get(command[0], [])
        if "--allow_import" in command:
            assert "--allow_import" in refused(*(word for word in command if word != "--allow_import"))
        unfold(*command)
    before, after = weights(f"runs/{name}"), weights("runs/on")
    assert any(not torch.equal(before[key], after[key]) for key in before)
    capture, result = np.load("capture.npz"), np.load("result.npz")
    exported = torch.jit.load("mine.pt")(
        *(torch.view_as_real(torch.from_numpy(capture[key])) for key in ("y", "codes"))
    )
    np.testing.assert_array_equal(exported[1], result["symbols"])
    assert (result["symbols"] == capture["true_symbols"])[capture["true_active"]].mean() > 0.5


@pytest.mark.heavy
def test_a_search_trains_by_its_own_loss(in_scratch_folder):
    write_examples(EXTENDING)
    unfold(*FITS["search"], "--data.train_bursts=2", "--data.validation_bursts=1", "--trainer.max_epochs=1")
    before, after = logged("runs/search", "val/loss_search")
    assert after < before
    assert all(weights("runs/search")[f"receiver.sensing.search.{name}"] != 0 for name in ("slope", "bias"))


def test_the_example_of_the_physics_runs():
    scope = {}
    exec(next(text for _, text in examples(EXTENDING) if "transmit(" in text), scope)
    assert scope["codes"].grad.abs().sum() > 0
