"""--seed_everything and --task."""

from dataclasses import asdict
from pathlib import Path

import pytest
import torch
import yaml
from lightning import seed_everything

from tests.support import QUIET, SMALL, SMALL_FLAGS, unfold, weights
from tests.training.helpers import assert_same_weights
from unfold import Scenario
from unfold.io.config import read_config
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.tasks import TASK_SEED, TASKS
from unfold.training import BurstDataModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
LAMP = ["fit", *SMALL_FLAGS, *QUIET, "--model.kind=lamp", "--model.args={layers: 1}", "--trainer.max_steps=2"]


def first_bursts(**options):
    data = BurstDataModule(SMALL, **options)
    return [data.dataset(split)[0].y for split in Split]


def test_a_seed_varies_the_training_bursts_alone():
    unseeded, given = first_bursts(), first_bursts(train_seed=1)
    seed_everything(1)
    assert list(map(torch.equal, unseeded, given)) == [False, True, True]
    assert all(map(torch.equal, given, first_bursts()))
    assert all(map(torch.equal, unseeded, first_bursts(train_seed=0)))
    assert not first_bursts(seed=1, train_seed=0)[0].equal(given[0])


@pytest.mark.slow
def test_a_model_with_no_random_weights_varies_and_its_config_repeats_it():
    for name, seed in (("a", 1), ("b", "true"), ("c", "true")):
        unfold(*LAMP, f"--seed_everything={seed}", f"--run_name={name}")
    assert len({weights(f"runs/{name}")["receiver.layers.0.constants.raw"].sum().item() for name in "abc"}) == 3
    unfold("fit", "--config=runs/b/config.yaml", "--run_name=again")
    assert_same_weights("again", "b")


def test_training_draws_no_burst_of_a_task():
    scenario = TASKS["paper"].scenario
    task = Simulator(scenario, TASK_SEED, Split.TEST)
    gains = {complex(task.transmission(index).gain[0, 0]) for index in range(5)}
    for seed, train_seed in ((0, 0), (2, 0), (0, 2), (0, 2**32 - 1)):
        training = BurstDataModule(scenario, seed=seed, train_seed=train_seed).dataset(Split.TRAIN).simulator
        assert not gains & {complex(training.transmission(index).gain[0, 0]) for index in range(5)}


@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        ("--task=spot", {}),
        ("--scenario.snr_db 7 --task spot --scenario.activity=0.2", {"snr_db": 7, "activity": 0.2}),
        ("--config=plain.yaml --task=spot", {}),
        ("--task=spot --config=plain.yaml", {"devices": 9}),
        ("--config=task.yaml", {"devices": 9}),
    ],
)
def test_a_task_sets_the_scenario_and_flags_override_it(flags, changes, capsys):
    Path("plain.yaml").write_text("scenario: {devices: 9}")
    Path("task.yaml").write_text("{scenario: {devices: 9}, task: spot}")
    with pytest.raises(SystemExit):
        unfold("fit", *flags.split(), "--print_config")
    printed = Scenario(**yaml.safe_load(capsys.readouterr().out)["scenario"])
    assert asdict(printed) == asdict(TASKS["spot"].scenario) | changes


@pytest.mark.slow
def test_a_task_replaces_a_checkpoints_scenario_and_an_unknown_one_is_refused(refused):
    unfold("test", "--ckpt_path=lamp", "--task=spot", "--data.test_bursts=1", QUIET[0], "--run_name=a")
    assert Scenario(**read_config(Path("runs/a/config.yaml"))["scenario"]) == TASKS["spot"].scenario
    assert "'spott' is not a task" in refused("fit", "--task=spott")
