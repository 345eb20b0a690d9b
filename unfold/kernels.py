"""Functions of real tensors, compiled to C++ by Inductor and kept on disk."""

import hashlib
import inspect
import os
import platform
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor, nn

from unfold.errors import warn

Kernel = Callable[[list[Tensor]], list[Tensor]]
Axes = Sequence[int | None]
OPTIONS = {"cpp.threads": 2, "cpp.dynamic_threads": True}  # parallel loops, on as many threads as the caller has
# These only make compiling shorter.
OPTIONS |= {"cpp.vec_isa_ok": True, "cpp.enable_loop_tail_vec": False}
OPTIONS |= {"pattern_matcher": False, "cpp_cache_precompile_headers": False}
AHEAD_OPTIONS = {"aot_inductor.compile_wrapper_opt_level": "O0", "aot_inductor.precompile_headers": False}


@cache
def announce(message: str) -> None:
    """Say it once, however many layers or points of a sweep ask."""
    print(message, file=sys.stderr, flush=True)


def has_compiler() -> bool:
    """Warns if there is none."""
    name = os.environ.get("CXX") or ("clang++" if sys.platform == "darwin" else "g++")
    if not (found := shutil.which(name) is not None):
        warn(f"the kernels run eager, since the C++ compiler {name} was not found; install it, or name another in CXX")
    return found


@contextmanager
def quick_algebra() -> Iterator[None]:
    """With a free size, Inductor spends up to a third of its time simplifying indices that only need expanding."""
    import sympy  # slow to import

    usual, sympy.simplify = sympy.simplify, sympy.expand
    try:
        yield
    finally:
        sympy.simplify = usual


def compile_in_place(module: nn.Module) -> None:
    """`torch.compile`, for a module that meets few shapes and runs long enough to pay for being traced."""
    if has_compiler():
        announce("Compiling kernels as the first bursts need them. Later runs find them in torch's cache.")
        module.compile(dynamic=False)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "leo-unfold"


def ahead_of_time(module: nn.Module, example: list[Tensor], free: Axes, uses: Sequence[ModuleType]) -> Kernel | None:
    """The kernel of a module without weights, for any size of each input's `free` axis; or None, with a warning.

    `uses` lists the Python modules whose source it depends on. `torch.compile` would trace again in every process,
    which takes longer than decoding most captures does. Loading a package does not even import Inductor.
    """
    sources = [inspect.getsource(source) for source in uses]
    about = [torch.__version__, _processor(), OPTIONS, module, [x.shape for x in example], free, sources]
    path = cache_folder() / f"{hashlib.sha256(repr(about).encode()).hexdigest()[:24]}.pt2"
    try:
        if not path.exists():
            if not has_compiler():
                return None
            announce(f"Compiling kernels for this link, which takes about half a minute. {path.parent} keeps them.")
            _build(module, example, free, path)
        return _load(path)
    except (OSError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:300]
        warn(f"the kernels run eager, since {path} could not be made or loaded; if it exists, delete it: {cause}")
        return None


@cache
def _load(path: Path) -> Kernel:
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1).run


def _build(module: nn.Module, example: list[Tensor], free: Axes, path: Path) -> None:
    from torch._inductor import aoti_compile_and_package  # slow to import

    path.parent.mkdir(parents=True, exist_ok=True)
    shapes = [None if axis is None else {axis: torch.export.Dim.DYNAMIC} for axis in free]
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", FutureWarning)  # torch's, about its own code
        program, partial = torch.export.export(module, (example,), dynamic_shapes=[shapes]), Path(folder) / path.name
        with quick_algebra():
            aoti_compile_and_package(program, package_path=str(partial), inductor_configs=OPTIONS | AHEAD_OPTIONS)
        partial.replace(path)


def _processor() -> list[str]:
    """A kernel uses every instruction that its processor has, and unlike machines may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    return [platform.machine(), *sorted({line for line in lines if line.startswith(("flags", "Features"))})]
