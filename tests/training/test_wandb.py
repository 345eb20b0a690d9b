"""wandb's record of a run. Every run is offline."""

import signal
from pathlib import Path

import pytest
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from tests.support import QUIET, ROOT, SMALL_FLAGS, TINY_FIT, logged, unfold
from tests.training.helpers import FEW, FIT, wandb_records
from unfold import InputError
from unfold.cli import main
from unfold.io.config import flatten
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def records(kind):
    (path,) = Path("runs").glob("*/wandb/offline-run-*/*.wandb")
    return [getattr(record, kind) for record in wandb_records(path) if record.HasField(kind)]


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "status"), [(signal.SIGTERM, 143), (InputError, 2), (ZeroDivisionError, 1)])
def test_a_run_that_fails_is_recorded_with_its_status(fault, status, monkeypatch):
    def training_step(self, batch):
        if isinstance(fault, type):
            raise fault
        signal.raise_signal(fault)

    monkeypatch.setattr(ReceiverModule, "training_step", training_step)
    if fault is ZeroDivisionError:
        with pytest.raises(fault):
            main([*FIT, QUIET[1]])
    else:
        assert main([*FIT, QUIET[1]]) == status
    assert [record.exit_code for record in records("exit")] == [status]


@pytest.mark.slow
@pytest.mark.parametrize(("choice", "count"), [("true", 1), ("all", 2)])
def test_checkpoints_are_logged_as_artifacts(choice, count, monkeypatch, tmp_path):
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    unfold(*FIT, *FEW, QUIET[1], f"--log_model={choice}")
    assert [artifact.type for artifact in records("artifact")] == ["model"] * count
    assert [record.exit_code for record in records("exit")] == [0]


def test_artifacts_need_wandb(refused):
    assert "log_model" in refused(*FIT, *QUIET, "--log_model=true")


def test_the_command_that_an_agent_builds_from_the_shipped_sweep():
    sweep = yaml.safe_load((ROOT / "conf/wandb/rates.yaml").read_text())
    chosen = {key: one["values"][0] if "values" in one else one["min"] for key, one in sweep["parameters"].items()}
    assert None in chosen.values()
    chosen |= {"model.start_from": None, "data.cases": [{"tone_db": None}], "scenario.channel": None}
    flags = create_sweep_command_args({"args": {key: {"value": value} for key, value in chosen.items()}})["args"]
    assert (sweep["program"], sweep["command"][:2], sweep["command"][-1]) == (
        "unfold",
        ["${env}", "${program}"],
        "${args}",
    )
    unfold(*sweep["command"][2:-1], *SMALL_FLAGS, *TINY_FIT, "--trainer.max_epochs=1", *flags, "--run_name=a")
    config = flatten(yaml.safe_load(Path("runs/a/config.yaml").read_text()))
    assert {key: config[key] for key in chosen} == chosen
    assert logged("runs/a", sweep["metric"]["name"])
