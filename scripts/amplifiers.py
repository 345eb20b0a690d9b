"""Two untrained receivers for conf/results/saturation.yaml."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold import Detection, Scenario
from unfold.dsp.tuning import KNOTS, LAST_KNOT
from unfold.io.checkpoint import load_receiver
from unfold.nn.bounded import Bounded
from unfold.receivers.soft_ic import CONSTANTS

DISTORTION = 0.01  # the best on validation bursts, among this, 0.04, and other noise scales and thresholds to drop


class Tolerant:
    """`soft-ic`, with its constants tuned by hand for the saturated link."""

    reads = "samples"

    def __init__(self, scenario: Scenario) -> None:
        self.receiver = load_receiver("soft-ic@untrained", **vars(scenario))[0]
        tuned = Bounded(CONSTANTS, {"distortion": DISTORTION})
        self.receiver.get_submodule("layers.0.constants").load_state_dict(tuned.state_dict())

    def __call__(self, samples: Tensor, codes: Tensor) -> Detection:
        return self.receiver(samples, codes)


class OracleRapp(Tolerant):
    """`soft-ic`, with the curve of Rapp's amplifier at the link's true back-off."""

    def __init__(self, scenario: Scenario) -> None:
        shipped, spec = load_receiver("soft-ic", **vars(scenario))
        level = torch.linspace(0, LAST_KNOT, KNOTS).square()
        gain = (1 + (level / 10 ** ((scenario.backoff_db or 0) / 10)).square()) ** -0.25
        curve = torch.stack([gain - 1, torch.zeros(KNOTS)], dim=1)
        self.receiver = replace(spec, learn_amplifier=True).build().eval()
        self.receiver.load_state_dict(shipped.state_dict() | {"sensing.amplifier": curve})
