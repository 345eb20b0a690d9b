"""Functions of real tensors, compiled to C++ by Inductor when they are first called, and kept on disk.

`torch.compile` would trace again in every process, which takes longer than decoding most captures does.
"""

import hashlib
import inspect
import os
import pickle
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
import zipfile
from collections.abc import Callable, Sequence
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.errors import one_line, warn

Kernel = Callable[[list[Tensor]], list[Tensor]]
Function = Callable[[Any, list[Tensor]], list[Tensor]]  # of one fixed setting, and tensors
# One kernel serves any count of bursts, slots and symbols. The compiler plans for about these.
FREE_AXES = {"B": 3, "S": 13, "C": 641}
_ONE_BUILD = threading.Lock()


class KernelJob(NamedTuple):
    """A function to compile, with the type and the shape of each input. A free axis has its letter for a size."""

    function: Function
    setting: Any
    inputs: tuple[tuple[torch.dtype, tuple[int | str, ...]], ...]


def kernel_for(function: Function, setting: Any, inputs: list[Tensor], layouts: Sequence[str] = ()) -> Kernel | None:
    """The kernel for inputs like these, whose `layouts` have a letter for each axis. None if they must run eager."""
    if not all(x.is_cpu and x.dtype in (torch.float32, torch.int64, torch.bool) for x in inputs):
        return None
    kinds = tuple(
        (x.dtype, tuple(axis if axis in FREE_AXES else size for size, axis in zip_longest(x.shape, layout)))
        for x, layout in zip(inputs, layouts or [""] * len(inputs), strict=True)
    )
    with _ONE_BUILD:
        return _kernel(KernelJob(function, setting, kinds))


@cache
def announce(message: str) -> None:
    """Say it once, however many layers or points of a sweep ask."""
    print(message, file=sys.stderr, flush=True)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "leo-unfold"


@cache
def _kernel(job: KernelJob) -> Kernel | None:
    path = _path(job)
    try:
        if not path.exists():
            _build(job, path)
        # The documented `aoti_load_package` imports all of Inductor, which takes seconds. It also leaves its copy of
        # the package in the temporary folder. Once a library is loaded, its file can go.
        with zipfile.ZipFile(path) as package, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (library,) = (name for name in package.namelist() if name.endswith((".so", ".pyd")))
            runner = torch._C._aoti.AOTIModelContainerRunnerCpu(package.extract(library, folder), 1)
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
        warn(
            f"the kernels are not compiled and run eager, since {path} could not be built or loaded. If the file "
            f"exists, delete it. The error was: {one_line(error)[:300]}"
        )
        return None
    return lambda inputs: runner.run([x.contiguous() for x in inputs])


def _path(job: KernelJob) -> Path:
    """It depends on the source of the function's module, and of those from which that imports functions."""
    used = [one for one in inspect.getmodule(job.function).__dict__.values() if inspect.isfunction(one)]
    files = {Path(inspect.getfile(one)) for one in used} | {Path(__file__).with_name("inductor.py")}
    about = [torch.__version__, _processor(), job.function.__qualname__, job[1:], sorted(map(Path.read_bytes, files))]
    return cache_folder() / f"{hashlib.sha256(repr(about).encode()).hexdigest()[:24]}.pt2"


def _build(job: KernelJob, path: Path) -> None:
    compiler = os.environ.get("CXX") or ("clang++" if sys.platform == "darwin" else "g++")
    if shutil.which(compiler) is None:
        raise RuntimeError(f"the C++ compiler {compiler} was not found. Install it, or set CXX to another compiler")
    announce(f"Compiling kernels for this link, which can take a minute. They are cached in {cache_folder()}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        package = Path(folder) / path.name
        command = [sys.executable, "-P", "-m", "unfold.compile.inductor", str(package)]
        same_imports = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        done = subprocess.run(command, input=pickle.dumps(job), env=same_imports, capture_output=True, check=False)
        if done.returncode:
            path.with_suffix(".log").write_bytes(done.stderr)
            raise RuntimeError(f"compiling ended with status {done.returncode}; see {path.with_suffix('.log')}")
        package.replace(path)


def _processor() -> list[str]:
    """A kernel uses every instruction that its processor has, and unlike machines may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    return [platform.machine(), *sorted({line for line in lines if line.startswith(("flags", "Features"))})]
