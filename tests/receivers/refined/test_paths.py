"""The refined receiver: what it reports beyond the five outputs, its slots, and its gradients."""

import math

import pytest
import torch
from torch.func import functional_call

import unfold
from tests.support import SMALL, burst_of
from unfold import load_model
from unfold.evaluation.scores import score
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.receivers.refined.receiver import PathConfig, RefinedReceiver


def test_reports_directions_taps_gains_and_dopplers():
    scenario = Scenario(snr_db=35)
    (y, codes, _), sent = burst_of(scenario, [2, 11, 39])
    report = unfold.detect(y, codes, "refined").paths
    assert sorted(report.devices[0][report.devices[0] >= 0].tolist()) == [2, 11, 39]
    for device in (2, 11, 39):
        slot = report.devices[0].tolist().index(device)
        torch.testing.assert_close(report.cosines[0, slot], sent.cosines[device].float(), atol=2e-3, rtol=0)
        for gain, delay, doppler in zip(
            sent.gain[device], sent.delay_samples[device], sent.doppler_hz[device], strict=True
        ):
            path = 0, slot, report.path_taps[0, slot].tolist().index(delay % 16)
            h_bar = gain * torch.exp(2j * math.pi * doppler * (336 - delay) * scenario.sample_s)
            assert abs(report.path_gains[path] - h_bar) < 0.01
            assert report.path_doppler_resolved[path]
            assert abs(report.path_doppler_hz[path] - doppler) < 1


def test_says_when_the_doppler_is_ambiguous():
    scenario = Scenario(snr_db=-8)
    (y, codes, _), sent = burst_of(scenario, [5, 6, 7, 8])
    report = unfold.detect(y, codes, "refined").paths
    assert not report.path_doppler_resolved.any()
    error = report.path_doppler_hz[0, :4, 0] - sent.doppler_hz[report.devices[0, :4], 0]
    assert ((error * scenario.symbol_s + 0.5) % 1 - 0.5).abs().max() < 0.01


def test_paths_that_share_a_tap_are_merged():
    (y, codes, truth), _ = burst_of(Scenario(profile="B", snr_db=20), [4])
    detection = unfold.detect(y, codes, "refined")
    assert (detection.paths.path_taps >= 0).sum() == 4
    assert (detection.taps >= 0).sum() == 3
    assert score(detection, truth).nmse < 1e-3


def test_paths_on_a_tap_whose_dopplers_alias_are_told_apart():
    scenario = Scenario(profile="B", snr_db=20)
    _, sent = burst_of(scenario, [4])
    sent.gain[4, 1:3] = torch.tensor([0.7, 0.5j])
    sent.doppler_hz[4, 1:3] = torch.tensor([-15e3, -15e3 + 26 / scenario.symbol_s])
    y, codes, truth = Simulator(scenario).burst(0, sent=sent)
    assert score(unfold.detect(y, codes, "refined"), truth).nmse < 1e-3


@pytest.mark.parametrize(("slots", "full"), [(3, True), (24, False)])
def test_says_when_every_slot_is_taken(slots, full):
    (y, codes, _), _ = burst_of(Scenario(), [1, 2, 3, 4, 5])
    detection = unfold.detect(y, codes, unfold.load_model("refined", slots=slots))
    assert (detection.saturated.item(), detection.active.sum()) == (full, min(slots, 5))


@pytest.mark.slow
def test_layer_gradients():
    (y, codes, _), _ = burst_of(Scenario(**vars(SMALL) | {"snr_db": -3}), [1, 4])
    receiver = RefinedReceiver(SMALL, PathConfig(layers=1)).double()
    problem, (start, *_) = receiver.refine(y.cdouble(), codes.cdouble())
    layer = receiver.layers[0]

    def two_layers(raw):
        devices = start
        for _ in range(2):
            devices = functional_call(layer, {"constants.raw": raw}, (problem, devices))
        return devices.paths.gain, devices.paths.f, devices.cosines, devices.amplitudes

    assert torch.autograd.gradcheck(two_layers, (layer.constants.raw,))


def test_a_direction_in_the_arrays_plane_is_reported_within_the_unit_disc():
    simulator, model = Simulator(Scenario(devices=6, activity=1, snr_db=0)), load_model("refined")
    turns = torch.tensor([0, 0, 0.1, -0.1, 0.2, -0.15], dtype=torch.float64)
    rim = torch.view_as_real(torch.exp(2j * torch.pi * turns))
    y, codes, _ = simulator.burst(0, sent=simulator.transmission(0)._replace(cosines=rim))
    report = model(y, codes).paths
    found = report.devices[0] >= 0
    assert found.sum() == 6 and report.cosines.double().norm(dim=-1).max() <= 1
    torch.testing.assert_close(report.cosines[0, found], rim[report.devices[0, found]].float(), atol=0.02, rtol=0)
