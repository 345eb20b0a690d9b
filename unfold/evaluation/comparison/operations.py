"""Count the real floating-point operations that torch performs.

A real addition, multiplication, division or elementary function counts as one. A complex operation counts as the real
ones that it needs. Transforms and solvers count as their textbook algorithms do. Comparisons, sorting, copying, random
numbers and integer arithmetic count as nothing, and work outside torch is not seen.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

FREE = set(
    """
    alias all amax amin aminmax any arange argmax argmin assert_async bernoulli block_diag bucketize cat ceil clamp
    clamp_max clamp_min clone complex conj conj_physical constant_pad_nd copy copysign count_nonzero cummax cummin
    detach diag_embed diagonal_copy embedding empty empty_like empty_strided eq equal eye fill flip floor fmax fmin full
    full_like gather ge gt hardtanh index index_copy index_fill index_put index_put_impl index_select isin isinf isnan
    isneginf isposinf kthvalue le lift_fresh lift_fresh_copy linalg_check_errors linspace local_scalar_dense logical_and
    logical_not logical_or lt masked_fill masked_scatter masked_select max max_pool2d_with_indices
    max_pool3d_with_indices maximum median min minimum mode nan_to_num nanmedian ne neg new_empty new_empty_strided
    new_full new_ones new_zeros nonzero normal ones ones_like rand rand_like randn randn_like reflection_pad1d
    reflection_pad2d relu repeat repeat_interleave replication_pad1d replication_pad2d resize roll round scalar_tensor
    scatter searchsorted select_scatter sign signbit slice_scatter sort stack take threshold to_copy topk tril triu
    trunc unfold unique unique2 unsafe_index unsafe_split unsafe_view upsample_nearest1d upsample_nearest2d where zero
    zeros zeros_like
    """.split()  # noqa: SIM905
)
# For each element of the result, with real and with complex input. Any other real elementwise function counts as one.
ELEMENTWISE = {
    "abs": (0, 4),
    "sgn": (0, 6),
    "angle": (0, 2),
    "exp": (1, 5),
    "log": (1, 7),
    "sqrt": (1, 10),
    "reciprocal": (1, 5),
    "polar": (4, 4),
    "lerp": (3, 6),
    "addcmul": (2, 8),
    "addcdiv": (2, 13),
    "sigmoid": (3, 13),
    "softplus": (3, 3),
    "log_sigmoid_forward": (3, 3),
    "logaddexp": (4, 4),
    "silu": (4, 4),
    "gelu": (5, 5),
    "hypot": (4, 4),
    "prelu_kernel": (1, 1),
    "leaky_relu": (1, 1),
    "floor_divide": (1, 1),
    **dict.fromkeys(("hann_window", "hamming_window", "blackman_window", "bartlett_window"), (4, 4)),
}
# For each element of the first input.
REDUCTIONS = {
    **dict.fromkeys(("sum", "nansum", "mean", "cumsum", "trace", "avg_pool2d", "adaptive_avg_pool2d"), (1, 2)),
    **dict.fromkeys(("prod", "cumprod"), (1, 6)),
    **dict.fromkeys(("var", "std", "var_mean", "std_mean", "softmax", "safe_softmax", "log_softmax"), (4, 8)),
    **dict.fromkeys(("logsumexp", "logcumsumexp"), (3, 3)),
    **dict.fromkeys(("native_layer_norm", "native_group_norm"), (7, 7)),
    **dict.fromkeys(("native_batch_norm", "native_batch_norm_legit_no_training"), (2, 2)),
    "linalg_vector_norm": (2, 4),
    **dict.fromkeys(("dot", "vdot", "mv"), (2, 8)),
}
# For one real matrix of m by n, with k right-hand sides (Golub and Van Loan, Matrix Computations). Complex ones take
# four times as many. Each entry also gives the place of the matrix among the arguments.
SOLVERS: dict[str, tuple[int, Callable[[int, int, float], float]]] = {
    "linalg_solve_ex": (0, lambda m, n, k: 2 / 3 * n**3 + 2 * n**2 * k),
    "linalg_inv_ex": (0, lambda m, n, k: 2 * n**3),
    **dict.fromkeys(("linalg_lu_factor_ex", "linalg_det", "linalg_slogdet"), (0, lambda m, n, k: 2 / 3 * n**3)),
    "linalg_lu_solve": (0, lambda m, n, k: 2 * n**2 * k),
    "linalg_cholesky_ex": (0, lambda m, n, k: n**3 / 3),
    "cholesky_solve": (1, lambda m, n, k: 2 * n**2 * k),
    "cholesky_inverse": (0, lambda m, n, k: 2 / 3 * n**3),
    "linalg_solve_triangular": (0, lambda m, n, k: n**2 * k),
    "linalg_eigh": (0, lambda m, n, k: 9 * n**3),
    "linalg_eig": (0, lambda m, n, k: 25 * n**3),
    "linalg_qr": (0, lambda m, n, k: 4 * m * n**2 - 4 / 3 * n**3),
    **dict.fromkeys(("linalg_svd", "linalg_pinv"), (0, lambda m, n, k: 14 * m * n**2 + 8 * n**3)),
    "linalg_lstsq": (0, lambda m, n, k: 2 * m * n**2 - 2 / 3 * n**3 + 4 * m * n * k),
}
SCATTERS = {"index_add": 3, "scatter_add": 2, "scatter_reduce": 2}  # the argument that has one entry for each sum


class OperationCounter(TorchDispatchMode):
    """Counts the operations inside a `with` block. `unknown` names those for which it has no formula.

    `weights` holds the parameters that they read.
    """

    def __init__(self) -> None:
        super().__init__()
        self.flops, self.unknown, self.weights = 0.0, set[str](), set[Tensor]()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for argument in args:
            for one in argument if type(argument) is list else [argument]:
                if type(one) is torch.nn.Parameter:  # isinstance would slow the count by a quarter
                    self.weights.add(one)
        if func.is_view:
            return func(*args, **kwargs)
        with self:  # in inference mode, `matmul` and its like arrive whole
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        result = func(*args, **kwargs)
        if (count := _count(func, args, kwargs, result)) is None:
            self.unknown.add(func.overloadpacket.__name__)
        self.flops += count or 0
        return result


@contextmanager
def counting_operations(counter: OperationCounter | None = None) -> Iterator[OperationCounter]:
    """torch's fused attention layers are switched off meanwhile, since they hide their operations."""
    fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with (
            counter or OperationCounter() as counter,
            torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH),
        ):
            yield counter
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)


def _count(func: Any, args: Any, kwargs: Any, result: Any) -> float | None:
    name = func.overloadpacket.__name__.strip("_")
    out = result[0] if isinstance(result, tuple | list) and result else result
    if name in ("index_put", "index_put_impl") and args[3:4] == (True,) and _is_float(out):
        return args[2].numel() * (1 + out.is_complex())
    if torch.Tag.inplace_view in func.tags or name in FREE or not any(map(_is_float, (*args, out))):
        return 0
    is_complex = any(map(_is_complex, args))
    if func.overloadpacket in flop_registry:  # products and convolutions
        products = flop_registry[func.overloadpacket](*args, **kwargs, out_val=result)
        has_bias = name in ("addmm", "baddbmm") or (name == "convolution" and args[2] is not None)
        return products * (4 if is_complex else 1) + has_bias * out.numel() * (1 + is_complex)
    if name.startswith("fft_"):
        signal = out if name == "fft_c2r" else args[0]
        length = math.prod(signal.shape[dim] for dim in args[1])
        return (5 if name == "fft_c2c" else 2.5) * signal.numel() * math.log2(max(length, 1))
    if name in SOLVERS:
        return _solver(name, args, out) * (4 if is_complex else 1)
    if name in REDUCTIONS:
        return args[0].numel() * REDUCTIONS[name][is_complex]
    if name in SCATTERS:
        return args[SCATTERS[name]].numel() * (1 + is_complex)
    each = _for_each_element(name, args, kwargs, is_complex)
    if each is None and torch.Tag.pointwise in func.tags and not is_complex:
        each = 1
    return None if each is None else each * out.numel()


def _for_each_element(name: str, args: Any, kwargs: Any, is_complex: bool) -> int | None:
    if name in ("add", "sub", "rsub"):
        scaled = kwargs.get("alpha", 1) != 1
        return 1 + all(map(_is_complex, args[:2])) + scaled * (1 + is_complex)
    if name == "mul":
        return (1, 2, 6)[sum(map(_is_complex, args[:2]))]
    if name == "div":
        return 11 if _is_complex(args[1]) else 1 + is_complex
    if name == "pow" and is_complex:
        return 6 if isinstance(args[1], int | float) and args[1] == 2 else 18  # a product, or exp(b log a)
    return ELEMENTWISE[name][is_complex] if name in ELEMENTWISE else None


def _solver(name: str, args: Any, out: Tensor) -> float:
    place, formula = SOLVERS[name]
    matrix = args[place]
    if not matrix.numel():
        return 0
    count, sizes = math.prod(matrix.shape[:-2]), matrix.shape[-2:]
    return count * formula(max(sizes), min(sizes), out.numel() / (count * sizes[-1]))


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex())


def _is_float(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


def count_parameters(model: Any, used: Iterable[Tensor] = ()) -> int:
    """Real numbers, so a complex weight counts twice. A weight that layers share counts once.

    A function shows no weights, and a class may hide some. Then those count that it has `used`.
    """
    held = model.parameters() if isinstance(model, nn.Module) else ()
    return max(sum(weight.numel() * (1 + weight.is_complex()) for weight in weights) for weights in (held, used))
