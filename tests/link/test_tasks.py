"""A task's bursts never change. If a fingerprint fails, mend the simulator: never the fingerprint."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from unfold import InputError
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.tasks import TASK_SEED, TASKS, task_named

FINGERPRINTS = Path(__file__).with_name("task_fingerprints.json")


def projection(*tensors):
    """Along a fixed direction, and scaled to about 1. Unlike a digest, it allows for another machine's rounding."""
    values = torch.cat([(torch.view_as_real(one) if one.is_complex() else one).flatten() for one in tensors]).double()
    return float(values @ torch.arange(len(values)).double().square().sin() / values.square().mean().sqrt().clamp(1e-9))


def fingerprint(task):
    simulator = Simulator(task.scenario, TASK_SEED, Split.TEST)
    sent = [simulator.transmission(index) for index in range(task.bursts)]
    drawn = {key: torch.stack([getattr(one, key) for one in sent]) for key in sent[0]._fields}
    packets = drawn.pop("symbols").where(drawn.pop("active")[..., None], -1)
    last = simulator.burst(task.bursts - 1)
    signals = {"codes": last.codes, "y": last.y, "samples": simulator.sampled(0).samples}
    return {
        "packets": int((packets[..., 0] >= 0).sum()),
        "symbols": hashlib.sha256(packets.numpy().astype(np.int8).tobytes()).hexdigest()[:16],
    } | {key: projection(value) for key, value in (drawn | signals).items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_a_task_has_its_stored_fingerprint(name):
    stored = json.loads(FINGERPRINTS.read_text())[name]
    assert fingerprint(TASKS[name]) == pytest.approx(stored, abs=0.01)
    assert stored["packets"] >= 1000


def test_an_unknown_task_is_refused_by_name():
    with pytest.raises(InputError, match=r"'set4' is not a task; the tasks are paper, .*set3-massive"):
        task_named("set4")
