from dataclasses import replace

import pytest
import torch

from tests.support import SMALL
from unfold import InputError
from unfold.evaluation.scores import score
from unfold.evaluation.under_test import BUILT_IN, DENSE, build_under_test, inputs_for
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.receivers.baselines.data_detectors import gamp_detector, mp_detector
from unfold.receivers.baselines.paper import MrfMpGamp

EASY = Scenario(devices=4, activity=0.4, on_grid=True, snr_db=20)


@torch.no_grad()
def run(name, scenario, indices, **constants):
    simulator, tested = Simulator(scenario), BUILT_IN[name](scenario, **constants)
    tested.receiver.eval()
    bursts = simulator.bursts(indices)
    assert bursts.truth.active.any()
    return score(tested.receiver(*inputs_for(tested, simulator, indices, bursts)), bursts.truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_solves_an_easy_problem(name):
    ser, nmse = (0.02, 0.01) if name.startswith("mrf") else (0, 0.005)
    nmse = 0.03 if name == "gmmv-published" else nmse  # it is stopped early, before its EM fits the noise
    scores = run(name, EASY, range(3))
    assert scores.activity_errors.sum() == 0
    assert scores.symbol_errors.sum() <= ser * 16 * scores.active_devices.sum()
    assert scores.nmse.mean() < nmse


@pytest.mark.slow
def test_the_cnn_solves_it_at_a_low_snr_too():
    scores = run("mrf-mp-gamp-cnn", replace(EASY, snr_db=2), range(3))
    assert scores.activity_errors.sum() == 0
    assert scores.symbol_errors.sum() <= 0.02 * 16 * scores.active_devices.sum()
    assert scores.nmse.mean() < 0.1


@pytest.mark.parametrize("name", ["genie", "oracle-lmmse"])
def test_oracles_are_exact_without_noise_in_the_physical_scenario(name):
    scores = run(name, replace(SMALL, physical=True, snr_db=80, activity=0.5), range(4))
    assert scores.symbol_errors.sum() == 0
    assert scores.nmse.sum() == 0


@pytest.mark.slow
def test_acquired_start_finds_an_off_grid_channel():
    assert run("mrf-mp-gamp", replace(EASY, on_grid=False, snr_db=10), range(2)).nmse.mean() < 0.15


@pytest.mark.parametrize("name", ["gmmv-amp+gamp", "convsbl-gamp+mp"])
def test_two_phase_receivers_refuse_off_grid(name):
    with pytest.raises(InputError, match="on_grid"):
        build_under_test(name, SMALL)


@pytest.mark.parametrize("detector", [gamp_detector, mp_detector])
def test_data_detectors_undo_interference(detector):
    levels, symbols, matrix = (
        torch.tensor(SMALL.levels),
        torch.randint(4, (24,)),
        2 * torch.randn(64, 24, dtype=torch.complex64),
    )
    y = matrix @ levels[symbols].cfloat() + torch.randn(64, dtype=torch.complex64)
    assert torch.equal(detector(matrix, y, levels, 0.6).argmax(-1), symbols)


@torch.no_grad()
def test_chunking_the_denoiser_changes_nothing():
    y, codes, _ = Simulator(SMALL).burst(1)
    chunked, whole = MrfMpGamp(SMALL, iterations=3), MrfMpGamp(SMALL, iterations=3)
    whole.receiver.network.layers[0].denoiser.fused = None
    torch.testing.assert_close(chunked.estimate(y, codes), whole.estimate(y, codes), atol=1e-3, rtol=1e-3)


@torch.no_grad()
def test_stopping_rule_ends_the_iterations():
    y, codes, _ = Simulator(SMALL).burst(1)
    counts = []
    for tolerance in (1e-2, 0):
        receiver, calls = MrfMpGamp(SMALL, iterations=30, tolerance=tolerance, warm_up=0), []
        receiver.receiver.network.layers[0].register_forward_hook(lambda *_, calls=calls: calls.append(1))
        receiver(y, codes)
        counts.append(len(calls))
    assert 1 < counts[0] < counts[1] == 30


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
@torch.no_grad()
def test_makes_no_tensor_on_the_default_device(name):
    simulator = Simulator(replace(EASY, devices=2, activity=1, array_z=1, array_y=2))
    tested = build_under_test(name, simulator.scenario)
    inputs = inputs_for(tested, simulator, [0], simulator.burst(0))
    expected = tested.receiver(*inputs)
    with torch.device("meta"):  # a tensor made without naming its device would land here, and spoil the result
        detection = tested.receiver(*inputs)
    torch.testing.assert_close(detection[:5], expected[:5])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:message passing is unreliable")
@pytest.mark.parametrize("name", ["mrf-mp-gamp", "mrf-mp-gamp-printed", "gmmv-amp+gamp", "convsbl-gamp+mp"])
def test_no_estimate_is_far_worse_than_none(name):
    scenario = replace(SMALL, frames=1, snr_db=30, activity=0.6, on_grid=not name.startswith("mrf"))
    assert run(name, scenario, range(3)).nmse.max() < 1.5


@pytest.mark.parametrize("name", ["mrf-mp-gamp", "gmmv-published", "convsbl-published"])
@torch.no_grad()
def test_nmse_scores_the_estimate_whatever_is_decided(name):
    simulator = Simulator(replace(SMALL, on_grid=True))
    bursts, tested = simulator.burst(1), DENSE[name](simulator.scenario, energy_threshold=50, iterations=30)
    detection = tested.receiver(*inputs_for(tested, simulator, [1], bursts))
    assert not detection.active.any()
    assert score(detection, bursts.truth).nmse < 0.3


@pytest.mark.slow
def test_off_grid_a_high_snr_raises_no_false_alarm_and_shifts_no_scale():
    scores = run("mrf-mp-gamp", replace(EASY, on_grid=False), range(2), iterations=45)
    assert scores.activity_errors.sum() == 0
    assert scores.symbol_errors.sum() <= 0.1 * 16 * scores.active_devices.sum()  # the paper's 0.01 at its activity


@pytest.mark.slow
def test_resting_taps_change_little():
    scenario = replace(SMALL, devices=24, activity=0.1, on_grid=True, snr_db=2)
    resting, restless = (
        run("mrf-mp-gamp", scenario, [1], iterations=32, tolerance=0, warm_up=8, rest=rest) for rest in (7, 0)
    )
    assert resting.nmse != restless.nmse  # some did rest
    assert resting.nmse == pytest.approx(restless.nmse, rel=0.03)
    assert resting.symbol_errors == restless.symbol_errors


@torch.no_grad()
def test_gains_that_are_not_compensated_need_no_scale():
    scenario = replace(SMALL, power_spread_db=6)
    (y, codes, _), receiver = Simulator(scenario).burst(1), MrfMpGamp(scenario, iterations=10)
    expected = receiver(y, codes)
    assert expected.active.any()
    assert torch.equal(receiver(y / 1024, codes).symbols, expected.symbols)
