"""One layer against the paper's equations, and its gradients against finite differences."""

import numpy as np
import pytest
import torch
from torch.func import functional_call

from tests.receivers.mp_gamp.literal import Literal, LiteralInDoppler
from unfold.link.scenario import Scenario
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import Mixture
from unfold.receivers.mp_gamp.estimate import summarise
from unfold.receivers.mp_gamp.layer import LAYER_CONSTANTS, MessagePassingLayer, first_state
from unfold.sensing.operator import SensingOperator, by_frame

U, M, N, Q = 2, 3, 3, 2
AS_PRINTED = dict.fromkeys(LAYER_CONSTANTS, 1.0) | {"pseudo_count": 1e-9, "evidence_temperature": 1.0, "alpha": 0.3}


def tiny(array, flat=False):
    scenario = Scenario(delay_bins=M, doppler_bins=N, array_z=array[0], array_y=array[1], max_doppler_hz=0)
    codes = torch.randn(U, Q * N, M, dtype=torch.complex128) / (Q * N) ** 0.5
    if flat:  # chirps, whose modulus is constant in delay-time and in delay-Doppler
        n = torch.arange(Q * N).double()[:, None] + torch.randint(N, (U, 1, M))
        turn = torch.rand(U, Q, M).double().repeat_interleave(N, 1)
        codes = torch.exp(2j * np.pi * (n * (n + 1) / (2 * N) + turn)) / (Q * N) ** 0.5
    signal = torch.randn(1, Q * N, M, scenario.antennas, dtype=torch.complex128)
    phi = torch.exp(1j * torch.randn(1, U * M, Q).double())
    operator = SensingOperator.in_delay_time(codes, torch.arange(U * M)[None], phi, torch.zeros(1, U * M).double())
    mixture = Mixture(
        torch.rand(2, 1, U).double().softmax(0),
        0.5 * torch.randn(2, 1, U, dtype=torch.complex128),
        0.3 + torch.rand(2, 1, U).double(),
    )
    variance = 0.1 + 0.2 * torch.rand(1, U * M, scenario.antennas).double()
    noise = torch.full((1, 1, 1, 1, scenario.antennas), 0.3).double()
    return scenario, codes, signal, first_state(operator, variance[:, None].expand(-1, M, -1, -1), mixture, noise, 4)


def to_doppler(x):
    return torch.fft.fft(x.unflatten(1, (Q, N)), dim=2, norm="ortho")


@pytest.mark.parametrize(("array", "in_doppler"), [((3, 1), False), ((2, 2), False), ((2, 2), True)])
def test_two_iterations_match_the_literal_equations(array, in_doppler):
    # GAMP's variances agree between the domains only for flat codes; scripts/domains.py measures the rest.
    scenario, codes, signal, state = tiny(array, flat=in_doppler)
    layer = (
        MessagePassingLayer(scenario, NetworkConfig(phi_taps=U * M, phi_ramp=False, constants=AS_PRINTED))
        .double()
        .requires_grad_(False)
    )
    literal = (LiteralInDoppler if in_doppler else Literal)(
        (to_doppler(signal).flatten(1, 2) if in_doppler else signal)[0].transpose(0, 1).numpy().copy(),
        (to_doppler(codes) if in_doppler else codes).numpy(),
        state.operator.phi[0].numpy().copy(),
        np.repeat(state.w.variance[0, :, :, None].numpy(), N, axis=2),
        [part[:, 0].numpy().copy() for part in state.mixture],
        0.3,
        np.array(scenario.levels),
        array,
        alpha=0.3,
        beta=0.4,
        sweeps=2,
    )
    for _ in range(2):
        phi_0 = literal.phi[:, 0, None, None].copy()
        literal.iterate()
        state, output = layer(by_frame(signal, Q), state)
        estimate = summarise(output, torch.ones(1, U))
        pairs = {
            "r": (estimate.r[0].transpose(0, 1), literal.r * phi_0),
            "w": (estimate.w[0].transpose(0, 1), literal.w * phi_0),
            "h": (estimate.h[0].transpose(0, 1), literal.h * phi_0),
            "tau_w": (estimate.w_variance[0].transpose(0, 1), literal.tau_w),
            "tau_h": (estimate.h_variance[0].transpose(0, 1), literal.tau_h),
            "symbols": (estimate.symbol_logits[0].flatten(0, 1).softmax(-1), literal.p),
            "phi": (state.operator.phi[0], literal.phi),
            "noise": (state.noise_variance.flatten()[0], literal.sigma2),
            "omega": (state.mixture.weight[:, 0], literal.omega),
            "mu": (state.mixture.mean[:, 0], literal.mu),
            "eta": (state.mixture.variance[:, 0], literal.eta),
        }
        for name, (ours, expected) in pairs.items():
            np.testing.assert_allclose(ours.numpy(), expected, atol=2e-4 if name == "phi" else 2e-5, err_msg=name)


@pytest.mark.parametrize("ramp", [False, True])
def test_gradients_flow_through_every_update(ramp):
    scenario, _, signal, start = tiny((2, 2))
    layer = MessagePassingLayer(scenario, NetworkConfig(phi_taps=4, phi_ramp=ramp, constants={"alpha": 0.3})).double()
    names, constants = zip(*layer.named_parameters(), strict=True)

    def two_layers(y, *values):
        state, _ = functional_call(layer, dict(zip(names, values, strict=True)), (y, start))
        _, output = functional_call(layer, dict(zip(names, values, strict=True)), (y, state))
        return output.posterior.h_real, output.symbol_logits.log_softmax(0)

    y = by_frame(signal, Q).requires_grad_()
    assert torch.autograd.gradcheck(two_layers, (y, *constants), fast_mode=True)
    gradients = torch.autograd.grad(two_layers(y, *constants)[0].square().sum(), constants)
    assert all(gradient.ne(0).all() for gradient in gradients)


def test_a_ramp_stays_a_ramp():
    scenario, codes, _, state = tiny((2, 2))
    codes, y = codes.repeat(1, 2, 1), torch.randn(1, N, M, 2 * Q, 4, dtype=torch.complex128)
    operator = SensingOperator.in_delay_time(
        codes, state.operator.taps, y.new_ones(1, U * M, 2 * Q), state.operator.offset
    )
    state = first_state(operator, state.w.variance, state.mixture, state.noise_variance, 4)
    phi = MessagePassingLayer(scenario, NetworkConfig(phi_taps=4)).double()(y, state)[0].operator.phi
    steps = phi[..., 1:] / phi[..., :-1]
    assert (steps - 1).abs().max() > 1e-3
    torch.testing.assert_close(steps, steps[..., :1].expand_as(steps))
