"""SLURM, played by its environment variables and by stand-ins for `scontrol` and `srun`."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port

from tests.support import QUIET, ROOT, SMALL_FLAGS, TINY_FIT, logged, unfold
from tests.training.helpers import FEW, FIT, assert_same_weights, wandb_records
from unfold.io.checkpoint import read_checkpoint
from unfold.training import ReceiverModule
from unfold.training.run import cluster_environment, is_first_process
from unfold.training.slurm import SlurmJob

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
JOB = [*FIT, *FEW, "--run_name=job"]
# One task on each node, all on this machine.
SRUN = """#!/bin/bash
for ((node = 0; node < SLURM_NNODES; node++)); do
    SLURM_PROCID=$node SLURM_NODEID=$node "$@" &
    tasks+=($!)
done
for task in "${tasks[@]}"; do wait "$task" || status=$?; done
exit "${status:-0}"
"""


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Sets SLURM's variables for a job."""
    (tmp_path / "bin").mkdir()
    unfold_command = f'#!/bin/sh\nexec "{sys.executable}" "{ROOT}/scripts/train.py" "$@"'
    for name, text in {"scontrol": '#!/bin/sh\necho "$@" >> asked', "srun": SRUN, "unfold": unfold_command}.items():
        (tmp_path / "bin" / name).write_text(text)
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin{os.pathsep}{os.environ['PATH']}")

    def start(job, **variables):
        for name, value in ({"job_id": job, "ntasks": 1, "procid": 0, "localid": 0, "nodeid": 0} | variables).items():
            monkeypatch.setenv(f"SLURM_{name.upper()}", str(value))

    return start


def runs():
    return sorted(path.name for path in Path("runs").iterdir())


def signalled(batch, *arguments):
    """Run a fit that gets the signal in the middle of a batch."""
    step, calls = ReceiverModule.training_step, count()

    def training_step(self, bursts):
        if next(calls) == batch:
            signal.raise_signal(signal.SIGUSR1)
        return step(self, bursts)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit, match=str(128 + signal.SIGUSR1)):
        patch.setattr(ReceiverModule, "training_step", training_step)
        unfold(*arguments)


@pytest.mark.slow
def test_a_requeued_job_goes_on_in_its_own_folder_and_wandb_run(slurm, capsys):
    job = [*JOB, "--trainer.log_every_n_steps=1"]
    unfold(*job, "--run_name=whole")
    line = capsys.readouterr().out
    slurm(7)
    signalled(3, *job)  # the first of the second epoch
    assert Path("asked").read_text() == "requeue 7\n"
    slurm(7, restart_count=1)
    unfold(*job)
    said = capsys.readouterr()
    assert "Resuming runs/job/checkpoints/last.ckpt at step 4" in said.err and said.out == line
    assert runs() == ["job", "whole"]
    assert_same_weights("job", "whole")
    for key in ("train/loss", "val/loss"):
        assert logged("runs/job", key) == logged("runs/whole", key)
    parts = list(Path("runs/job/wandb").glob("offline-run-*/*.wandb"))
    assert {path.name for path in parts} == {
        f"run-{json.loads(Path('runs/job/job.json').read_text())['wandb_id']}.wandb"
    }
    assert any(record.HasField("preempting") for path in parts for record in wandb_records(path))


def test_it_is_exact_after_two_signals_with_accumulation(slurm):
    job = [*JOB, *QUIET, "--trainer.accumulate_grad_batches=2", "--trainer.max_epochs=3"]
    unfold(*job, "--run_name=whole")
    slurm(9, array_job_id=7, array_task_id=2)
    signalled(0, *job)
    signalled(0, *job)  # the last of the first epoch
    unfold(*job)
    assert Path("asked").read_text() == "requeue 7_2\n" * 2
    assert_same_weights("job", "whole")


@pytest.mark.slow
def test_no_other_run_is_continued(slurm, capsys):
    other = [*JOB, *QUIET, "--model.layer_rate=0.5"]
    unfold(*other, "--run_name=alone")
    slurm(7)
    signalled(1, *JOB, *QUIET)
    shutil.copy("runs/job/checkpoints/last.ckpt", "runs/hpc_ckpt_1.ckpt")  # as an earlier release left it
    unfold(*other)  # the same job's next command
    assert_same_weights("job-2", "alone")
    unfold(*other)  # and that once more, as in salloc
    slurm(8, restart_count=1)
    unfold(*JOB, *QUIET)
    said = capsys.readouterr().err
    assert "Resuming" not in said and "Job 8 was restarted, but had no run" in said
    assert runs() == ["alone", "hpc_ckpt_1.ckpt", "job", "job-2", "job-3", "job-4"]


def test_the_record_of_version_1_is_read(slurm):
    digest = "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a"
    record = {"format_version": 1, "job": "7", "cluster": None, "settings": digest, "wandb_id": "a1", "requeued": True}
    for name, text in (("a", json.dumps(record)), ("b", "{")):
        Path(name).mkdir()
        Path(name, "job.json").write_text(text)
    job = SlurmJob("7", {})
    assert (job.earlier_folder(Path()), job.notes["wandb_id"]) == (Path("a"), "a1")


@pytest.mark.parametrize("variables", [{"NODE_RANK": 1}, {"NODE_RANK": 1, "LOCAL_RANK": 0}, {"LOCAL_RANK": 1}])
def test_only_the_first_process_of_the_first_node_names_the_run(variables, monkeypatch):
    assert is_first_process(cluster_environment([]))
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert not is_first_process(cluster_environment([]))


def test_a_second_node_that_the_trainer_does_not_expect_is_refused(monkeypatch, refused):
    monkeypatch.setenv("NODE_RANK", "1")
    assert "trainer.num_nodes" in refused(*JOB, *QUIET)
    assert not Path("runs").exists()


def submit(script, *arguments):
    command = ["bash", ROOT / "scripts/slurm" / script, *arguments]
    environment = os.environ | {"MASTER_PORT": str(find_free_network_port())}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


SIGNAL = """
import os, signal
from lightning import Callback

class Signal(Callback):
    def on_before_backward(self, trainer, *_):
        if trainer.global_rank == 1:
            signal.raise_signal(signal.SIGUSR1)
"""


@pytest.mark.heavy
def test_the_job_script_on_two_nodes_synchronises_the_norms_and_requeues_once(slurm, monkeypatch):
    """Only the second node gets the signal. One step on both must be that of one process with both bursts."""
    fit = [*SMALL_FLAGS, *TINY_FIT, *QUIET, "--scenario.activity=0.6", "--model.learn=head"]
    unfold("fit", *fit, "--trainer.max_steps=1", "--run_name=one")
    slurm(7, ntasks=2, nnodes=2, ntasks_per_node=1, cpus_per_task=1)
    Path("signalling.py").write_text(SIGNAL)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{Path.cwd()}")
    two = ["--data.batch_size=1", "--trainer.sync_batchnorm=true", "--trainer.callbacks=signalling.Signal"]
    done = submit("train.sbatch", *fit, *two, "--trainer.accelerator=cpu", "--run_name=two")
    assert done.returncode == 128 + signal.SIGUSR1, done.stderr[-3000:]
    assert "2 x cpu. Bursts in a step: 2 (the global batch). Steps: 2 an epoch, 4 in all." in done.stderr
    assert Path("asked").read_text() == "requeue 7\n"
    assert runs() == ["one", "two"]
    one, two = (read_checkpoint(f"runs/{name}/checkpoints/last.ckpt")["state_dict"] for name in ("one", "two"))
    statistics = [key for key in one if "running" in key]
    assert statistics
    torch.testing.assert_close([two[key] for key in statistics], [one[key] for key in statistics])


@pytest.mark.heavy
def test_the_sweep_script_on_two_nodes_gives_the_result_of_one_process(slurm):
    sweep = [*SMALL_FLAGS, "--receivers=[genie]", "--values=[-10]", "--max_bursts=5"]
    unfold("sweep", *sweep, "--out=one")
    slurm(7, ntasks=2, nnodes=2, ntasks_per_node=1, cpus_per_task=1)
    done = submit("sweep.sbatch", *sweep, "--strategy=ddp_spawn", "--out=two")
    assert done.returncode == 0, done.stderr[-3000:]
    one, two = (next(csv.DictReader(Path(name, "results.csv").read_text().splitlines())) for name in ("one", "two"))
    assert (two["bursts"], two["ser"], two["nmse_db"]) == ("5", one["ser"], one["nmse_db"])
