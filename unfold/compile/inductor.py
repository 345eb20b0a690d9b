"""Compile one kernel: `python -m unfold.compile.inductor PACKAGE`, with a pickled `kernels.Job` on standard input.

It has a process to itself, so that two can run at once, and its memory is given back.
"""

import pickle
import sys
from typing import Any

import torch
from torch._inductor import aoti_compile_and_package
from torch.fx.experimental.proxy_tensor import make_fx

from unfold.compile.kernels import KernelJob

OPTIONS: dict[str, Any] = {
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


def program_of(job: KernelJob) -> torch.export.ExportedProgram:
    """`torch.export` cannot follow autograd into a gradient. `make_fx` can, and leaves a graph without autograd."""
    graph = make_fx(lambda tensors: job.function(tensors), tracing_mode="symbolic")(job.example)
    free = [{axis: torch.export.Dim.DYNAMIC for axis in axes if axis is not None} for axes in job.free]
    return torch.export.export(graph, (job.example,), dynamic_shapes=(free,))


if __name__ == "__main__":
    aoti_compile_and_package(
        program_of(pickle.load(sys.stdin.buffer)), package_path=sys.argv[1], inductor_configs=OPTIONS
    )
