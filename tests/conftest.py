import os

import pytest
import torch

from tests.support import ON_CPU, SMALL_FLAGS, TINY_FIT
from unfold.cli import main

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo" if os.uname().sysname == "Linux" else "lo0")
torch.set_num_threads(1)  # the tensors here are small, and subprocesses must round as this process does


@pytest.fixture(autouse=True)
def seeded():
    os.environ.pop("PL_GLOBAL_SEED", None)  # an earlier test's would choose the training bursts
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def own_kernel_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unrendered_sweeps(monkeypatch):
    """Build a sweep's figures, but do not render them, which takes longer than most sweeps here.

    Returns the stems that they would be saved under.
    """
    stems = []
    monkeypatch.setattr("unfold.evaluation.plots.sweep.save_figure", lambda figure, stem: stems.append(stem))
    return stems


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def refused(capsys):
    """Run a command that must fail cleanly, and return its message."""

    def run(*arguments):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == 2
        message = capsys.readouterr().err
        assert "Traceback" not in message
        return message[message.index("unfold: error:") :]

    return run


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """The folder of a two-epoch run of a tiny unrolled model."""
    root = tmp_path_factory.mktemp("runs")
    assert main(["fit", *SMALL_FLAGS, *TINY_FIT, ON_CPU, f"--trainer.default_root_dir={root}", "--run_name=tiny"]) == 0
    return root / "tiny"
