"""The count of operations, against closed forms."""

import math

import pytest
import torch
from torch import nn

import unfold
from tests.support import SMALL_LINK
from unfold.evaluation.comparison.operations import count_parameters, counting_operations
from unfold.evaluation.entries import shipped_receivers

A, B, X = torch.rand(3, 5, 7), torch.rand(3, 7, 2), torch.rand(4, 16)
S, R = torch.eye(6).repeat(3, 1, 1) * 2, torch.rand(3, 6, 2)
CA, CB, CX, CS, CR = (tensor.cfloat() for tensor in (A, B, X, S, R))
LINEAR, CONV = nn.Linear(16, 3), nn.Conv1d(4, 2, 3)
CLOSED_FORMS = {
    "real product": (lambda: A @ B, 3 * 2 * 5 * 7 * 2),
    "complex product": (lambda: torch.einsum("bij,bjk->bik", CA, CB.conj()), 3 * 8 * 5 * 7 * 2),
    "linear": (lambda: LINEAR(X), 4 * 3 * (2 * 16 + 1)),
    "convolution": (lambda: CONV(X[None]), 2 * 14 * (2 * 4 * 3 + 1)),
    "fft": (lambda: torch.fft.fft(CX), 4 * 5 * 16 * 4),
    "padded inverse fft": (lambda: torch.fft.ifft(CX, 32), 4 * 5 * 32 * 5),
    "fft2": (lambda: torch.fft.fft2(CX), 5 * 64 * 6),
    "real fft and back": (lambda: torch.fft.irfft(torch.fft.rfft(X)), 2 * 4 * 2.5 * 16 * 4),
    "solve": (lambda: torch.linalg.solve(S, R), 3 * (2 / 3 * 6**3 + 2 * 36 * 2)),
    "solve for vectors": (lambda: torch.linalg.solve(S, R[..., 0]), 3 * (2 / 3 * 6**3 + 2 * 36)),
    "complex solve": (lambda: torch.linalg.solve(CS, CR), 4 * 3 * (2 / 3 * 6**3 + 2 * 36 * 2)),
    "one matrix for a batch": (lambda: torch.cholesky_solve(R, torch.linalg.cholesky(S[0])), 6**3 / 3 + 2 * 36 * 6),
    "inverse": (lambda: torch.linalg.inv(CS), 4 * 3 * 2 * 6**3),
    "eigenvectors": (lambda: torch.linalg.eigh(S), 3 * 9 * 6**3),
    "complex times complex": (lambda: CX * CX, 6 * 64),
    "complex times real": (lambda: 2 * CX * X[0], 2 * 2 * 64),
    "complex over complex": (lambda: CX / CX, 11 * 64),
    "complex sum": (lambda: (CX + CX).sum(), 2 * 64 + 2 * 64),
    "magnitude": (lambda: CX.abs().exp(), 4 * 64 + 64),
    "in place": (lambda: X.clone().mul_(2).add_(X, alpha=3), 64 + 2 * 64),
    "no arithmetic": (lambda: (torch.cat([X, X]).T.topk(2).indices + 1, CX.real.relu()[X > 0.5]), 0),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, mode):
    work, expected = CLOSED_FORMS[name]
    with mode(), counting_operations() as counter:
        work()
    assert (counter.flops, counter.unknown) == (pytest.approx(expected), set())


def test_a_transformer_layer_is_not_hidden_in_a_fused_kernel():
    layer, tokens, width = nn.TransformerEncoderLayer(32, 2, 64, batch_first=True).eval(), 10, 32
    with torch.no_grad(), counting_operations() as counter:
        layer(torch.rand(1, tokens, width))
    products = 2 * tokens * width * (4 * width + 2 * tokens + 2 * 64)
    assert products < counter.flops < 1.1 * products
    assert not counter.unknown


def test_an_unknown_operation_is_named():
    with counting_operations() as counter:
        torch.linalg.matrix_exp(S)
    assert counter.unknown == {"linalg_matrix_exp"}


def test_parameters_are_real_numbers_and_count_once():
    layer = nn.Linear(3, 2)
    model = nn.ModuleList([layer, layer, nn.Linear(2, 1, bias=False, dtype=torch.complex64)])
    assert count_parameters(model) == count_parameters(print, model.parameters()) == 8 + 2 * 2


@pytest.mark.heavy
def test_every_operation_of_the_shipped_receivers_is_counted():
    names = [*shipped_receivers(), "oamp@paths", "attention@samples", "genie", "whole-genie"]
    for row in unfold.compare(names, {"small": SMALL_LINK | {"bursts": 1, "senders": 2}}):
        assert (row["reason"], row["uncounted"]) == (None, None), row["receiver"]
        assert math.log10(row["flops"]) > 5
