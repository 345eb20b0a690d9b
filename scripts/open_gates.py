"""A receiver for conf/results/training.yaml, which separates what the structure of `attention` gives from training."""

from dataclasses import replace

from torch import Tensor

from unfold import Detection, Scenario
from unfold.io.checkpoint import load_receiver

OPEN = 0.95  # a gate of exactly 1 has no logit


class OpenGates:
    """`attention` with no training, and its gates set open."""

    def __init__(self, scenario: Scenario) -> None:
        self.receiver = replace(load_receiver("attention", **vars(scenario))[1], args={"blend": OPEN}).build().eval()

    def __call__(self, y: Tensor, codes: Tensor) -> Detection:
        return self.receiver(y, codes)
