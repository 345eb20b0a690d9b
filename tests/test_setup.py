"""`make setup` and the job scripts, with stand-ins for pip and srun."""

import os
import platform
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

LINUX = {"system": "Linux", "machine": "x86_64", "python_version": "3.11.0", "libc_ver": ("glibc", "2.28")}
MAC = {"system": "Darwin", "machine": "arm64", "mac_ver": ("14.0", "", ""), "libc_ver": ("", "")}


@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ({}, ""),
        (MAC | {"python_version": "3.14.2"}, ""),
        ({"python_version": "3.15.0rc1"}, "Python 3.11 to 3.14"),
        ({"python_version": "3.9.18"}, "Python 3.11 to 3.14"),
        ({"libc_ver": ("glibc", "2.17")}, "has glibc 2.17"),
        ({"libc_ver": ("", "")}, "another C library"),
        ({"machine": "armv7l"}, "armv7l"),
        (MAC | {"machine": "x86_64"}, "Intel Mac"),
        (MAC | {"mac_ver": ("13.6.1", "", "")}, "macOS 14"),
        ({"system": "Windows", "machine": "AMD64"}, "pip commands"),
    ],
)
def test_a_platform_without_wheels_is_named(facts, cause, monkeypatch):
    for name, value in (LINUX | facts).items():
        monkeypatch.setattr(platform, name, lambda value=value: value)
    found = runpy.run_path(str(ROOT / "scripts/check_platform.py"))["obstacle"]()
    assert cause in found and bool(cause) == bool(found)


def program(path, line):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)
    return path


@pytest.mark.heavy
def test_setup_replaces_a_venv_of_an_old_python_only_with_a_good_one(tmp_path):
    def setup(python):
        (tmp_path / ".venv/.installed").unlink(missing_ok=True)
        command = ["make", "setup", f"PYTHON={python}", "INSTALL=true"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    for name in ("Makefile", "pyproject.toml", "constraints.txt", "scripts/check_platform.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    as_old = "import platform, runpy; platform.python_version = lambda: '3.9.2'; runpy.run_path('$1', {}, '__main__')"
    old = program(tmp_path / ".venv/bin/python", f'exec {sys.executable} -c "{as_old}"')
    refused = setup(old)
    assert refused.returncode and "is 3.9.2" in refused.stderr and b"3.9.2" in old.read_bytes()
    assert setup(sys.executable).returncode == 0 and old.resolve() == Path(sys.executable).resolve()
    (kept := tmp_path / ".venv/kept").touch()
    assert setup("false").returncode == 0 and kept.exists()


def test_the_training_job_asks_for_its_gpu_unless_told_otherwise(tmp_path):
    program(tmp_path / "srun", 'echo "$@"')
    slurm = {f"SLURM_{name}": "1" for name in ("NNODES", "NTASKS_PER_NODE", "CPUS_PER_TASK")}
    command = ["bash", ROOT / "scripts/slurm/train.sbatch", "--trainer.accelerator=cpu"]
    said = subprocess.check_output(command, env=slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, text=True)
    assert [word.split("=")[1] for word in said.split() if "accelerator" in word] == ["gpu", "cpu"]
