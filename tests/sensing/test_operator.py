from itertools import product

import pytest
import torch

from tests.link.test_routes import GOLDEN, golden
from unfold.dsp.observation import symbol_index
from unfold.parts import SensingOperator
from unfold.sensing.operator import on_doppler_grid

U, Q, N, M, ANGLES = 2, 3, 4, 5, 2
TAPS = torch.tensor([[7, 0, 3]])


def random(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def build(codes, offset=0.0):
    return SensingOperator.on_taps(codes, TAPS, random(1, 3, Q).sgn(), torch.full((1, 3), offset).double())


def columns(x):
    """From [B, N, M, any, Na] to the dense matrix's [B, M, N * any, Na]."""
    return x.transpose(1, 2).flatten(2, 3)


def test_equals_the_papers_block_circulant_matrix():
    codes, w = random(U, Q, N, M), random(1, N, M, 3, ANGLES)
    operator = build(codes)
    matrix = torch.zeros(M, Q, N, 3, N, dtype=torch.complex128)
    for l, q, k, (slot, tap), shift in product(range(M), range(Q), range(N), enumerate(TAPS[0].tolist()), range(N)):
        matrix[l, q, k, slot, shift] = codes[tap // M, q, (k - shift) % N, (l - tap) % M] * operator.phi[0, slot, q]
    y = torch.einsum("lqksi,ilsj->qklj", matrix, w[0])
    torch.testing.assert_close(operator(w), SensingOperator.arrange(y[None]))


@pytest.mark.parametrize("offset", [0.0, 0.3])
def test_every_product_is_the_dense_matrixs(offset):
    operator, w, g = build(random(U, Q, N, M), offset), random(1, N, M, 3, ANGLES), random(1, N, M, Q, ANGLES)
    matrix, variance, precision = operator.dense(), w.abs(), g.abs()
    squared = matrix.abs().square()
    torch.testing.assert_close(columns(operator.forward(w)), matrix @ columns(w))
    torch.testing.assert_close(columns(operator.adjoint(g)), matrix.mH @ columns(g))
    torch.testing.assert_close(columns(operator.gram() @ g), matrix @ matrix.mH @ columns(g))
    torch.testing.assert_close(columns(operator.forward_power(variance.sum(1))), squared @ columns(variance))
    torch.testing.assert_close(operator.adjoint_power(precision).repeat(1, 1, N, 1), squared.mT @ columns(precision))
    torch.testing.assert_close((operator.forward(w) * g.conj()).sum(), (w * operator.adjoint(g).conj()).sum())


def there_and_back(codes: torch.Tensor, taps: torch.Tensor, w: torch.Tensor):
    operator = SensingOperator.on_taps(codes, taps)
    return operator.adjoint(operator(w))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
def test_it_scripts_batches_and_has_gradients():
    codes, w, taps = random(U, 2, 2, M), random(2, 2, M, 2, 1), torch.tensor([[7, 0], [3, 9]])
    torch.testing.assert_close(
        torch.jit.script(there_and_back)(codes, taps, w)[1:], there_and_back(codes, taps[1:], w[1:])
    )
    assert torch.autograd.gradcheck(
        lambda c, x: there_and_back(c, taps, x), (codes.requires_grad_(), w.requires_grad_()), fast_mode=True
    )


def test_a_doppler_offset_is_only_a_change_of_basis():
    codes, w = random(U, Q, N, M), random(1, N, M, 3, ANGLES)
    shifted = build(codes, 0.3)
    on_grid = on_doppler_grid(w.transpose(1, 3), shifted.offset).transpose(1, 3)
    torch.testing.assert_close(shifted(w), build(codes).with_phi(shifted.phi)(on_grid.contiguous()))


def test_reference_channel_and_phi_give_the_reference_y():
    data, sent = golden("small.npz")
    taps = torch.arange(24)[None]
    operator = SensingOperator.on_taps(data["codes"], taps, data["phi"].flatten(1).T[None])
    amplitudes = torch.tensor(GOLDEN.levels, dtype=torch.float64)[sent.symbols].flatten()[symbol_index(taps, 8)[0]]
    w = (data["channel"].flatten(1, 2) * amplitudes.T[..., None, None]).permute(2, 0, 1, 3)[None].contiguous()
    torch.testing.assert_close(operator(w), SensingOperator.arrange(data["y"][None]))
