"""The receivers that take paths to lie on whole samples, on links where that is wrong, and in crowds."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import unfold
from tests.support import burst_of
from unfold.link.bursts import stack
from unfold.link.presets import SPOT
from unfold.link.scenario import Scenario
from unfold.parts import bit_llrs
from unfold.receivers.confidence import Evidence, tempered
from unfold.receivers.mp_gamp.head.heads import Head

LEVELS = torch.tensor(Scenario().levels)
SENT = (torch.arange(16) % 4).view(1, 1, 16)
SURE = 100.0 * torch.nn.functional.one_hot(SENT)
LINKS = {
    "paper": {},
    "amplifier": {"physical": True, "backoff_db": 3, "snr_db": 12},
    "spot": SPOT | {"snr_db": 30},
}
MODELS = ["attention", "oamp", "refined"]  # one for each readout


@cache
def bursts_of(link):
    return unfold.simulate(Scenario(**LINKS[link]), 8, seed=3)


def confidence_of(amplitude, leftover=0.0):
    evidence = Evidence(amplitude, torch.full_like(amplitude, 1e-4), torch.full((1, 1), leftover))
    logits = tempered(SURE, evidence, LEVELS)
    assert logits.argmax(-1).equal(SENT)
    return logits.exp().amax(-1).prod().item()


def test_a_packet_is_sure_only_if_its_signal_is_explained():
    assert confidence_of(LEVELS[SENT]) > 0.9999
    assert confidence_of(LEVELS[SENT], leftover=0.05) == pytest.approx(0.9, abs=0.01)
    assert confidence_of(LEVELS[SENT] ** 0.8) < 0.91
    assert confidence_of(LEVELS[SENT.roll(1)]) < 0.01


@pytest.mark.parametrize("link", ["amplifier", "spot"])
@pytest.mark.parametrize("name", MODELS)
def test_no_wrong_packet_is_sure_and_no_device_is_false(name, link):
    y, codes, truth = bursts_of(link)
    found = unfold.load_model(name)(y, codes)
    wrong = found.active & (found.symbols != truth.symbols).any(-1)
    assert wrong.any() and found.confidence[wrong].max() < 0.95
    assert bit_llrs(found)[wrong].abs().max() < 10
    assert not (found.active & ~truth.active).any()


@pytest.mark.parametrize("name", MODELS)
def test_right_packets_stay_sure_where_the_model_holds(name):
    y, codes, truth = bursts_of("paper")
    found = unfold.load_model(name)(y, codes)
    confidence = found.confidence[truth.active & (found.symbols == truth.symbols).all(-1)]
    assert (confidence > 0.5).float().mean() > 0.9 and confidence.median() > 0.99


def test_no_packet_is_sure_where_many_others_are_in_doubt():
    y, codes, _ = unfold.simulate(unfold.Scenario(activity=0.3, snr_db=2), 8, seed=1)
    found = unfold.load_model("lamp")(y, codes)
    in_doubt = (found.active & (found.confidence < 0.45)).sum(1) - 1 > 0.2 * found.active.sum(1)
    assert 0.9 < found.confidence[in_doubt].max() < 0.99 < found.confidence[~in_doubt].max()


def test_a_head_that_is_always_sure_is_not_believed():
    class Stubborn(Head):
        def forward(self, estimate, rows):
            return SURE[0].expand(len(rows), -1, -1)

    model, (y, codes, _) = unfold.load_model("unrolled"), bursts_of("paper")
    model.head = Stubborn(model.scenario)
    found = model(y[:2], codes)
    assert found.active.any() and (found.symbols[found.active] == SENT[0]).all()
    assert found.confidence.max() < 0.01


@pytest.mark.parametrize("name", MODELS)
def test_slots_grow_for_a_crowd_and_change_no_other_burst(name):
    scenario, model = Scenario(snr_db=20), unfold.load_model(name)
    y, codes, truth = stack([burst_of(scenario, devices)[0] for devices in ([3, 17], range(40))])
    both, alone = model(y, codes), model(y[:1], codes)
    assert both.active[1].sum() >= 36 and not both.saturated.any()
    assert alone.taps.shape[1] == (72 if name == "refined" else 32) < both.taps.shape[1]
    assert both.symbols[0].equal(alone.symbols[0]) and both.active[0].equal(truth.active[0])
    torch.testing.assert_close(both.channel[0, : alone.taps.shape[1]], alone.channel[0], atol=1e-3, rtol=0)


def test_the_codes_alone_give_the_number_of_devices():
    y, codes, truth = unfold.simulate(replace(Scenario(), devices=400, snr_db=20), 1, seed=3)
    assert truth.active.sum() > 30
    assert unfold.load_model("refined")(y, codes).symbols.equal(truth.symbols)
