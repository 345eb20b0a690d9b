"""Functions of real tensors, compiled to C++ by Inductor and kept on disk."""

import hashlib
import inspect
import os
import pickle
import platform
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfold.errors import warn

Kernel = Callable[[list[Tensor]], list[Tensor]]


class KernelJob(NamedTuple):
    """A function to compile, for inputs like the example but for any size along their `free` axes."""

    function: partial[list[Tensor]]
    example: list[Tensor]  # sizes that are equal here must always be
    free: Sequence[Sequence[int | None]]


@cache
def announce(message: str) -> None:
    """Say it once, however many layers or points of a sweep ask."""
    print(message, file=sys.stderr, flush=True)


def has_compiler() -> bool:
    """Warns if there is none."""
    name = os.environ.get("CXX") or ("clang++" if sys.platform == "darwin" else "g++")
    if not (found := shutil.which(name) is not None):
        warn(
            f"the kernels are not compiled and run eager, since the C++ compiler {name} was not found. Install it, or "
            "set CXX to another compiler"
        )
    return found


def compile_in_place(module: nn.Module) -> None:
    """`torch.compile`, for a module that meets few shapes and runs long enough to pay for being traced."""
    if has_compiler():
        announce("Compiling kernels during the first bursts. Later runs load them from torch's cache.")
        module.compile(dynamic=False, backend=_inductor_or_eager)


def _inductor_or_eager(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    """A compiler that is there may still fail, and only once the first burst needs it."""
    from torch._dynamo.exc import RestartAnalysis  # slow to import

    try:
        return torch._dynamo.lookup_backend("inductor")(graph, inputs)
    except RestartAnalysis:  # not a failure: it asks for another trace
        raise
    except Exception as error:
        warn(
            f"the kernels are not compiled and run eager, since compiling failed: {' '.join(str(error).split())[:300]}"
        )
        return graph.forward


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "leo-unfold"


def ahead_of_time(jobs: Sequence[KernelJob], uses: Sequence[ModuleType]) -> list[Kernel]:
    """A kernel for each job; or none, with a warning. `uses` lists the Python modules whose source they depend on.

    `torch.compile` would trace again in every process, which takes longer than decoding most captures does. Loading a
    package does not even import Inductor.
    """
    paths = [_path(job, uses) for job in jobs]
    try:
        if missing := {path: job for path, job in zip(paths, jobs, strict=True) if not path.exists()}:
            if not has_compiler():
                return []
            announce(f"Compiling kernels for this link, which can take a minute. They are cached in {cache_folder()}.")
            with ThreadPoolExecutor() as pool:
                list(pool.map(_build, missing.values(), missing))
        return [_load(path) for path in paths]
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
        names, cause = " or ".join(map(str, paths)), " ".join(str(error).split())[:300]
        warn(
            f"the kernels are not compiled and run eager, since {names} could not be built or loaded. If the file "
            f"exists, delete it. The error was: {cause}"
        )
        return []


def _path(job: KernelJob, uses: Sequence[ModuleType]) -> Path:
    sources = [Path(__file__).with_name("inductor.py").read_bytes(), *map(inspect.getsource, uses)]
    call = job.function.func.__name__, job.function.keywords, [(x.shape, x.dtype) for x in job.example], job.free
    about = [torch.__version__, _processor(), call, sources]
    return cache_folder() / f"{hashlib.sha256(repr(about).encode()).hexdigest()[:24]}.pt2"


@cache
def _load(path: Path) -> Kernel:
    # The documented `aoti_load_package` imports all of Inductor, which takes longer than decoding most captures. It
    # also leaves its copy of the package in the temporary folder. Once a library is loaded, its file can go.
    with zipfile.ZipFile(path) as package, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (library,) = (name for name in package.namelist() if name.endswith((".so", ".pyd")))
        return torch._C._aoti.AOTIModelContainerRunnerCpu(package.extract(library, folder), 1).run


def _build(job: KernelJob, path: Path) -> None:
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
