"""`PathOperator` against the sample-by-sample modem, and against its own explicit matrix."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from tests.link.definition import propagate
from unfold.errors import InputError
from unfold.link.array import to_angles
from unfold.link.bursts import Simulator
from unfold.link.modem import array_response, demodulate, level_tensor
from unfold.link.scenario import Scenario
from unfold.numerics import phasor, power
from unfold.parts import PathOperator, SensingOperator, UnfoldedReceiver, draw_transmission
from unfold.receivers.textbook.lista import ListaLayer

BASE = Scenario(devices=3, activity=1, delay_bins=6, doppler_bins=3, frames=2, array_z=2, array_y=1, physical=True)
# Whole periods; a first period that is cut; and a prefix shorter than a period.
LINKS = [replace(BASE, prefix=prefix, delay_spread_s=1e-6) for prefix in (24, 27, 4)]
every_link = pytest.mark.parametrize("scenario", LINKS, ids=lambda link: f"prefix{link.prefix}")
every_input = pytest.mark.parametrize("reads", ["y", "samples"])


def operator_for(scenario, reads, seed=0):
    """One slot for each path of each device, in double precision."""
    sent = draw_transmission(scenario, np.random.default_rng(seed))
    sent = sent._replace(doppler_rate_hz_per_s=0 * sent.doppler_rate_hz_per_s)
    codes = Simulator(scenario).codes.to(torch.complex128)
    devices = torch.arange(scenario.devices).repeat_interleave(sent.gain.shape[1])[None]
    paths = sent.delay_samples.flatten()[None], sent.doppler_hz.flatten()[None]
    return PathOperator.on_paths(scenario, codes, devices, *paths, reads), codes, sent, devices[0]


def random_w(operator, angles=2):
    batch, doppler_bins, bins, _, slots = operator.mixing().shape
    return torch.randn(batch, doppler_bins, bins, slots, angles, dtype=torch.complex128)


@every_link
@every_input
def test_each_slot_is_its_path_as_the_modem_sends_it(scenario, reads):
    operator, codes, sent, devices = operator_for(scenario, reads)
    angles = to_angles(array_response(scenario, sent), scenario.array_z)
    for slot, device in enumerate(devices.tolist()):
        gain = torch.zeros_like(sent.gain).flatten().index_fill(0, torch.tensor(slot), 1).view_as(sent.gain)
        samples = propagate(scenario, codes, sent._replace(gain=gain))[None]
        if reads == "samples":
            expected = PathOperator.arrange(samples, scenario.doppler_bins, operator.grid)
        else:
            expected = SensingOperator.arrange(demodulate(scenario, samples))
        w = torch.zeros_like(random_w(operator))
        symbols = level_tensor(scenario)[sent.symbols[device]].roll(int(operator.tap[0, slot]))
        w[0, 0, :, slot] = symbols[:, None] * angles[device]
        predicted = operator(w)
        scale = (predicted.conj() * expected).sum() / power(predicted).sum()  # the one thing that W must hold
        assert power(expected - scale * predicted).sum() < 1e-9 * power(expected).sum()


@every_link
@every_input
def test_the_adjoint_and_the_dense_form_agree_with_forward(scenario, reads):
    operator = operator_for(scenario, reads)[0]
    w = random_w(operator)
    y, matrix = torch.randn_like(operator(w)), operator.dense()
    torch.testing.assert_close(operator(w).flatten(1, 3), matrix @ w.flatten(1, 3))
    torch.testing.assert_close(operator.adjoint(y).flatten(1, 3), matrix.mH @ y.flatten(1, 3))
    assert 0.75 < power(matrix).sum(1).mean() < 1.001  # a delay pushes a part of the last symbol out of the samples


@every_input
def test_the_variances_have_the_mean_of_the_squared_matrix(reads):
    operator = operator_for(LINKS[0], reads)[0]
    variance = torch.rand_like(random_w(operator).real[:, 0])
    spread = operator.forward_power(variance)
    exact = power(operator.dense()) @ (variance[:, None] / 3).expand(-1, 3, -1, -1, -1).flatten(1, 3)
    torch.testing.assert_close(spread.mean((1, 2, 3)), exact.mean(1), rtol=0.2, atol=0)
    precision = torch.rand_like(spread)
    torch.testing.assert_close((spread * precision).sum(), (variance * operator.adjoint_power(precision)).sum())


def test_another_doppler_bin_is_a_path_one_bin_away_but_for_its_phase_within_the_symbol():
    operator = operator_for(LINKS[0], "y")[0]
    w = torch.zeros_like(random_w(operator))
    w[:, 0] = torch.randn_like(w[:, 0])
    turn = phasor(torch.arange(3).double() / 3).view(1, 3, 1, 1, 1)
    torch.testing.assert_close(operator(w.roll(1, 1)), operator(w) * turn)


def test_gradients_reach_the_codes_the_delay_and_the_doppler():
    scenario = replace(LINKS[1], devices=1, frames=1)
    codes, w = Simulator(scenario).codes.to(torch.complex128), torch.randn(1, 3, 6, 1, 1, dtype=torch.complex128)
    inputs = codes, torch.tensor([[7.3]]).double(), torch.tensor([[9.0]]).double()

    def predict(codes, delay, doppler_khz):
        return PathOperator.on_paths(scenario, codes, torch.tensor([[0]]), delay, 1e3 * doppler_khz, "samples")(w)

    assert torch.autograd.gradcheck(predict, [one.requires_grad_() for one in inputs], fast_mode=True)


@pytest.mark.parametrize("operator", ["taps", "paths"])
def test_lmmse_solves_the_regularised_problem(operator):
    scenario = replace(LINKS[0], frames=6, snr_db=20)
    y, codes, _ = Simulator(scenario).burst(0)
    receiver = UnfoldedReceiver(scenario, [ListaLayer()], operator=operator)
    problem = receiver.search(*receiver.start(receiver.sensing.observe(y, codes, None)), True)[0]
    ridge = torch.tensor([0.5, 2.0]).view(1, 1, 1, 1, 2)
    x, values = problem.operator.lmmse(problem.y, ridge)
    wanted = problem.operator.adjoint(problem.y)
    assert power(problem.operator.adjoint(problem.operator(x)) + ridge * x - wanted).sum() < 1e-3 * power(wanted).sum()
    assert values.sum((1, 3)).mean().item() == pytest.approx(problem.unknowns.item(), rel=0.3)
    if operator == "paths":
        with pytest.raises(InputError, match="use `lmmse`"):
            problem.operator.gram()


@every_link
def test_beams_is_samples_in_one_doppler_bin(scenario):
    wide = operator_for(scenario, "samples")[0]
    beam = torch.randn(*wide.tap.shape, 2, dtype=torch.complex128)
    tracks = wide.tracks._replace(beam=beam / beam.norm(dim=2, keepdim=True))
    narrow = PathOperator(tracks, wide.tap, wide.rows, wide.tables, wide.link._replace(doppler_bins=1), None)
    w = random_w(narrow)
    y, matrix = torch.randn_like(narrow(w)), narrow.dense()
    torch.testing.assert_close(narrow.by_period(narrow(w)), wide.by_period(wide(pad(w, [0] * 7 + [2]))))
    torch.testing.assert_close(narrow.adjoint(y), wide.adjoint(wide.from_periods(narrow.by_period(y)))[:, :1])
    torch.testing.assert_close(narrow(w).flatten(1, 3), matrix @ w.flatten(1, 3))
    torch.testing.assert_close(narrow.adjoint(y).flatten(1, 3), matrix.mH @ y.flatten(1, 3))

    w = narrow.from_beams(w[:, 0, :, :, 0].mT)  # one product for all beams gives the same
    torch.testing.assert_close(
        narrow.residual(narrow.by_period(y), narrow.amplitudes_of(w)), narrow.by_period(y - narrow(w))
    )
