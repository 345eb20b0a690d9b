"""A complex alphabet survives every place that stores a scenario."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import torch

from tests.support import SMALL_FLAGS, unfold
from unfold.link.scenario import Scenario
from unfold.receivers.registry import ModelSpec

PAIRS = [[0, 1], [0, -1], [2, 1], [2, -1]]


def test_every_way_to_write_an_alphabet_gives_one_scenario():
    numbers = [complex(*pair) for pair in PAIRS]
    assert len({Scenario(alphabet=form) for form in (PAIRS, numbers, np.array(numbers), torch.tensor(PAIRS))}) == 1
    assert Scenario(alphabet=PAIRS).levels == pytest.approx([number / 3**0.5 for number in numbers])
    assert Scenario(alphabet=np.arange(1, 5) + 0j) == Scenario()


def test_a_capture_and_a_checkpoint_keep_it(tmp_path):
    unfold("simulate", f"--out={tmp_path}/a.npz", *SMALL_FLAGS, f"--scenario.alphabet={PAIRS}", "--bursts=1")
    capture = np.load(tmp_path / "a.npz")
    scenario = Scenario(**json.loads(capture["scenario"].item()))
    assert capture["alphabet"].tolist() == scenario.levels == Scenario(alphabet=PAIRS).levels
    torch.save(ModelSpec(scenario).to_dict(), tmp_path / "spec")
    assert asdict(ModelSpec.from_dict(torch.load(tmp_path / "spec", weights_only=True)).scenario) == asdict(scenario)
