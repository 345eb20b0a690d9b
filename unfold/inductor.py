"""Compile one kernel: `python -m unfold.inductor PACKAGE`, with a pickled `kernels.Job` on standard input.

It has a process to itself, so that it may patch libraries, two can run at once, and its memory is given back.
"""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import sympy
import torch
from torch._inductor.cpp_builder import CppBuilder
from torch._inductor.package import package_aoti
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv, StatelessSymbolicContext

from unfold.kernels import Job

OPTIONS: dict[str, Any] = {
    "aot_inductor.package": True,
    # Parallel loops, on as many threads as the caller has.
    "cpp.threads": 2,
    "cpp.dynamic_threads": True,
    # These only make compiling shorter.
    "aot_inductor.compile_wrapper_opt_level": "O0",
    "aot_inductor.precompile_headers": False,
    "cpp.enable_loop_tail_vec": False,
    "cpp.vec_isa_ok": True,
    "cpp_cache_precompile_headers": False,
    "pattern_matcher": False,
}


def trace(job: Job) -> torch.fx.GraphModule:
    """`torch.export` cannot follow autograd into a gradient, and `make_fx` can."""
    mode, inputs = FakeTensorMode(shape_env=ShapeEnv()), []
    for x, free in zip(job.example, job.free, strict=True):
        sizes = [DimDynamic.DUCK if axis in free else DimDynamic.STATIC for axis in range(x.dim())]
        inputs.append(mode.from_tensor(x, symbolic_context=StatelessSymbolicContext(sizes)))
    return make_fx(lambda *tensors: job.function(list(tensors)), tracing_mode="symbolic")(*inputs)


def hurry() -> None:
    """Inductor simplifies indices that only need expanding, and builds a package's two sources one after the other."""
    build, pool, started = CppBuilder.build, ThreadPoolExecutor(1), []

    def overlapped(builder: CppBuilder) -> None:
        if builder.get_target_file_path().endswith(".wrapper.o"):
            started.append(pool.submit(build, builder))
            return
        build(builder)
        while started:
            started.pop().result()

    sympy.simplify, CppBuilder.build = sympy.expand, overlapped  # type: ignore[method-assign, assignment]


if __name__ == "__main__":
    hurry()
    given = pickle.load(sys.stdin.buffer)
    files: Any = torch._inductor.aot_compile(trace(given), tuple(given.example), options=OPTIONS)
    package_aoti(sys.argv[1], files)
