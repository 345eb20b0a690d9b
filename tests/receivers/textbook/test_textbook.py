"""Each layer against its equations on the dense matrix, and the receiver around them."""

from dataclasses import replace

import pytest
import torch
from torch import nn

import unfold
from tests.support import SMALL
from unfold.errors import InputError, InputWarning
from unfold.io.export import RealPairs, _program
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.parts import Iterate, Problem, SensingOperator, UnfoldedReceiver, nmse, power
from unfold.receivers.registry import ModelSpec
from unfold.receivers.textbook.lamp import LampLayer
from unfold.receivers.textbook.lista import ListaLayer
from unfold.receivers.textbook.oamp import OampLayer

Q, N, M, S = 4, 3, 2, 2


def columns(x):
    return x[0].transpose(0, 1).flatten(1, 2)


@pytest.fixture
def case():
    """One angle, so that each delay is a plain linear system."""
    operator = SensingOperator.on_taps(
        torch.randn(2, Q, N, M, dtype=torch.cdouble) / (Q * N) ** 0.5, torch.tensor([[0, 3]])
    )
    w = torch.randn(1, N, M, S, 1, dtype=torch.cdouble)
    y, one = operator(2 * w) + 0.1 * torch.randn(1, N, M, Q, 1, dtype=torch.cdouble), torch.ones(1, 1, 1, 1, 1).double()
    return Problem(y, operator, 0.01 * one, N * S * one, one), Iterate(w, w.real[:, 0], 0.1 * torch.randn_like(y))


def test_lista_is_a_gradient_step_and_a_group_threshold(case):
    (problem, state), layer = case, ListaLayer().double()
    (step, threshold, gain), matrix = layer.constants(), problem.operator.dense()[0]
    residual = columns(problem.y) - matrix @ columns(state.w)
    r = columns(state.w) + step * matrix.mH @ residual
    expected = gain * r * (1 - threshold * power(residual).mean().sqrt() / power(r).mean(0).sqrt()).relu()
    torch.testing.assert_close(columns(layer(problem, state).w), expected)


def test_lamps_onsager_term_is_its_thresholds_divergence(case):
    (problem, state), layer = case, LampLayer().double().requires_grad_(False)
    step, threshold, gain = layer.constants()
    v = problem.y - problem.operator(state.w) + state.memory
    r, sigma = torch.view_as_real(state.w + step * problem.operator.adjoint(v)), power(v).mean().sqrt()

    def shrink(pairs):
        return (
            gain
            * pairs
            * (1 - threshold * sigma / pairs.square().sum(-1, keepdim=True).mean(2, keepdim=True).sqrt()).relu()
        )

    divergence = torch.autograd.functional.jacobian(shrink, r).view(r.numel(), -1).trace() / (2 * M)
    new = layer(problem, state)
    assert divergence > 0
    torch.testing.assert_close(torch.view_as_real(new.w), shrink(r))
    torch.testing.assert_close(new.memory, step * divergence / (N * Q) * v)


def test_oamp_follows_its_equations(case):
    (problem, state), layer = case, OampLayer().double()
    (step, scale, log_odds, log_variance), matrix = layer.constants(), problem.operator.dense()[0]
    residual, noise = columns(problem.y) - matrix @ columns(state.w), 0.01
    v = (power(residual) - noise).sum() / power(matrix).sum() + 0.01 * noise
    weights = matrix.mH @ torch.linalg.inv(v * matrix @ matrix.mH + noise * torch.eye(N * Q))
    weights = weights * M * N * S / torch.einsum("lij,lji->", weights, matrix)
    r = columns(state.w) + step * weights @ residual
    tau = scale * (v * power(torch.eye(N * S) - weights @ matrix).sum() + noise * power(weights).sum()) / (M * N * S)
    total = log_variance.exp() + tau
    evidence = (power(r) / tau - power(r) / total + (tau / total).log()).sum(0)
    expected = r * log_variance.exp() / total * (evidence + log_odds).sigmoid()
    torch.testing.assert_close(columns(layer(problem, state).w), expected, atol=1e-4, rtol=0)


def test_the_loss_on_every_layer_is_the_mean_of_the_earlier_layers_own():
    bursts = unfold.simulate(SMALL, 2)
    losses = [
        ModelSpec(SMALL, "lamp", args={"layers": count, "layer_loss": 0.5}).build().losses(*bursts)
        for count in (1, 2, 3)
    ]
    assert "layers" not in losses[0]
    assert losses[2]["layers"].item() == pytest.approx(0.5 * (losses[0]["nmse"] + losses[1]["nmse"]).item() / 2)


def test_the_trace_has_an_nmse_for_each_layer_and_ends_at_the_result():
    bursts, receiver = unfold.simulate(SMALL, 2), ModelSpec(SMALL, "lista", args={"layers": 5}).build()
    trace = receiver.trace(*bursts)
    assert len(trace.layer_nmse) == 5
    assert trace.layer_nmse[-1].sum() < trace.layer_nmse[0].sum()
    torch.testing.assert_close(trace.detection[:5], receiver(bursts.y, bursts.codes)[:5])


@pytest.mark.slow
@pytest.mark.heavy
def test_it_traces_for_torch_export():
    spec = ModelSpec(replace(SMALL, array_y=1), "oamp", args={"layers": 1, "slots": 6})
    model, (y, codes, _) = RealPairs(spec.build().eval().requires_grad_(False), spec), unfold.simulate(spec.scenario, 3)
    inputs = torch.view_as_real(y), torch.view_as_real(codes)
    torch.testing.assert_close(_program(model, spec).module()(*inputs), model(*inputs), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("args", "named"),
    [
        ({"depth": 2}, "takes layers, slots"),
        ({"layers": 2.5}, "whole number"),
        ({"search_after": 2}, "a list"),
        ({"slots": 0}, "slots"),
    ],
)
def test_bad_arguments_are_named(args, named):
    with pytest.raises(InputError, match=named):
        ModelSpec(SMALL, "lista", args=args).build()


def test_a_layer_that_returns_something_else_is_named():
    class Bare(nn.Module):
        def forward(self, problem, state):
            return state.w

    with pytest.raises(InputError, match="Bare must return an Iterate"):
        UnfoldedReceiver(SMALL, [Bare()]).losses(*unfold.simulate(SMALL))


def test_layers_that_diverge_are_run_again_in_smaller_steps():
    y, codes, truth = unfold.simulate(unfold.Scenario(frames=2, snr_db=20), 3)
    receiver = unfold.load_model("lista")
    burst, operator, w = receiver.iterate(y, codes)[-1]
    assert power(burst.y - operator(w)).mean() > 10
    with pytest.warns(InputWarning, match="fewer than 3 frames"):
        found = unfold.detect(y, codes, receiver, check=False)
    assert nmse(found.taps, found.channel, truth).max() < 0.5


@pytest.mark.parametrize("snr_db", [30, 60])
@pytest.mark.parametrize("name", ["lamp", "oamp"])
def test_a_ghost_of_a_strong_device_on_another_tap_is_no_device(name, snr_db):
    y, codes, truth = Simulator(unfold.Scenario(snr_db=snr_db), split=Split.VALIDATION).bursts([1])
    assert torch.equal(unfold.load_model(name)(y, codes).active, truth.active)
