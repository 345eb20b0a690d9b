"""A burst's result is the same in any batch, although a batch pads its beams and loses the bursts that are done."""

from dataclasses import replace

import pytest
import torch

import unfold
from unfold.link.bursts import Simulator, stack
from unfold.link.draw import Split
from unfold.link.tasks import TASKS

CROWD = TASKS["set3-crowded"].scenario


def mixed_batch(activities):
    simulator = Simulator(CROWD, split=Split.VALIDATION)
    return stack([simulator.sampled(index, replace(CROWD, activity=share)) for index, share in enumerate(activities)])


@pytest.mark.parametrize("name", ["soft-ic", "lamp@beams"])
@torch.inference_mode()
def test_crowds_are_decoded_together_as_each_is_alone(name):
    receiver, (samples, codes, _) = unfold.load_model(name, **vars(CROWD)), mixed_batch([1, 0, 1, 0.1, 1])
    sizes = []
    receiver.sensing.search.register_forward_hook(lambda _, given, __: sizes.append(len(given[1])))
    together = receiver(samples, codes)
    assert sizes[0] == len(samples) > sizes[-1]
    for index, burst in enumerate(samples):
        alone = receiver(burst[None], codes)
        assert torch.equal(together.symbols[index], alone.symbols[0])
        torch.testing.assert_close(together.activity_logits[index], alone.activity_logits[0], atol=2e-3, rtol=0)


@torch.inference_mode()
def test_the_genie_search_keeps_its_whole_batch():
    receiver, (samples, codes, truth) = unfold.load_model("soft-ic@genie-search", **vars(CROWD)), mixed_batch([0, 0.5])
    receiver.reveal(None, truth)
    together = receiver(samples, codes).symbols
    receiver.reveal(None, truth._make(field[1:] for field in truth))
    assert torch.equal(together[1:], receiver(samples[1:], codes).symbols) and (together[1] >= 0).any()
