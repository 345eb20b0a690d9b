from itertools import product

import pytest
import torch

from tests.link.test_routes import GOLDEN, golden
from unfold.receivers.common.observation import symbol_index
from unfold.receivers.unrolled import operator as op

U, Q, N, M, ANGLES = 2, 3, 4, 5, 2
TAPS = torch.tensor([[7, 0, 3]])


def delay_time(x):
    return torch.fft.ifft(x, dim=-2, norm="ortho").flatten(-3, -2)


def random(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def build(codes, offset=0.0):
    return op.build_operator(delay_time(codes), TAPS, random(1, 3, Q).sgn(), torch.full((1, 3), offset).double())


def test_equals_the_papers_block_circulant_matrix():
    codes, w = random(U, Q, N, M), random(1, N, M, 3, ANGLES)
    operator = build(codes)
    matrix = torch.zeros(M, Q, N, 3, N, dtype=torch.complex128)
    for l, q, k, (slot, tap), shift in product(range(M), range(Q), range(N), enumerate(TAPS[0].tolist()), range(N)):
        matrix[l, q, k, slot, shift] = codes[tap // M, q, (k - shift) % N, (l - tap) % M] * operator.phi[0, slot, q]
    ours = torch.fft.fft(op.apply(operator, w), dim=1, norm="ortho")[0]
    torch.testing.assert_close(ours, torch.einsum("lqksi,ilsj->klqj", matrix, w[0]))


@pytest.mark.parametrize("offset", [0.0, 0.3])
def test_adjoints(offset):
    operator, w, g = build(random(U, Q, N, M), offset), random(1, N, M, 3, ANGLES), random(1, N, M, Q, ANGLES)
    torch.testing.assert_close((op.apply(operator, w) * g.conj()).sum(), (w * op.adjoint(operator, g).conj()).sum())
    variance, precision = w[:, 0].abs(), g.abs()
    torch.testing.assert_close(
        (op.apply_power(operator, variance) * precision).sum(), (variance * op.adjoint_power(operator, precision)).sum()
    )


def test_a_doppler_offset_is_only_a_change_of_basis():
    codes, w = random(U, Q, N, M), random(1, N, M, 3, ANGLES)
    shifted = build(codes, 0.3)
    plain = op.with_phi(build(codes), shifted.phi)
    on_grid = op.on_doppler_grid(w.transpose(1, 3), shifted.offset).transpose(1, 3)
    torch.testing.assert_close(op.apply(shifted, w), op.apply(plain, on_grid.contiguous()))


def test_reference_channel_and_phi_give_the_reference_y():
    data, sent = golden("small.npz")
    taps = torch.arange(24)[None]
    operator = op.build_operator(delay_time(data["codes"]), taps, data["phi"].flatten(1).T[None], 0 * taps.double())
    amplitudes = torch.tensor(GOLDEN.levels, dtype=torch.float64)[sent.symbols].flatten()[symbol_index(taps, 8)[0]]
    w = (data["channel"].flatten(1, 2) * amplitudes.T[..., None, None]).permute(2, 0, 1, 3)[None].contiguous()
    y = torch.fft.fft(op.apply(operator, w), dim=1, norm="ortho")[0].permute(2, 0, 1, 3)
    torch.testing.assert_close(y, data["y"])
