"""Compile one kernel: `python -m unfold.compile.inductor PACKAGE`, with a pickled `KernelJob` on standard input.

It has a process to itself, so that its memory is given back.
"""

import pickle
import sys
from itertools import count
from typing import Any

import torch
from torch._inductor import aoti_compile_and_package
from torch.fx.experimental.proxy_tensor import make_fx

from unfold.compile.kernels import FREE_AXES, KernelJob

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
    # Tracing takes equal sizes for one and the same, so a free size must be unlike every other.
    sizes: dict[Any, Any] = {size: size for _, shape in job.inputs for size in shape}
    sizes |= {axis: next(size for size in count(least) if size not in sizes) for axis, least in FREE_AXES.items()}
    example = [torch.zeros([sizes[size] for size in shape], dtype=dtype) for dtype, shape in job.inputs]
    graph = make_fx(lambda tensors: job.function(job.setting, tensors), tracing_mode="symbolic")(example)
    free = [[torch.export.Dim.DYNAMIC if size in FREE_AXES else None for size in shape] for _, shape in job.inputs]
    return torch.export.export(graph, (example,), dynamic_shapes=(free,))


if __name__ == "__main__":
    aoti_compile_and_package(
        program_of(pickle.load(sys.stdin.buffer)), package_path=sys.argv[1], inductor_configs=OPTIONS
    )
