"""The `attention` receiver."""

from torch import Tensor

from unfold.dsp.smoothing import tap_amplitudes
from unfold.errors import InputError, require_range
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.receivers.mp_gamp.attention.denoiser import AttentionDenoiser
from unfold.receivers.mp_gamp.attention.smoother import ToneSmoother
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.estimate import Estimate, refine_channel
from unfold.receivers.mp_gamp.head.heads import HeadConfig
from unfold.receivers.mp_gamp.network import DETECTOR_CONSTANTS
from unfold.receivers.mp_gamp.receiver import UnrolledReceiver
from unfold.receivers.stages import Stages

# The projections keep more of a false tap's noise than the paper's prior does. It seldom reaches this floor.
THRESHOLD = Range(3.2, 2.9, 12)


class AttentionReceiver(UnrolledReceiver):
    """`unrolled`, with attention in each layer's denoiser and in the last filter along the delay.

    `blend` is where the gates between the paper's estimate and the attention's start. Near 0, training starts from
    `unrolled`.
    """

    def __init__(
        self, scenario: Scenario, network: NetworkConfig, head: HeadConfig, stages: Stages, blend: float = 0.02
    ) -> None:
        super().__init__(scenario, network, head, stages)
        require_range("model.args.blend", blend, 0, 1)
        if network.denoiser is not None:
            raise InputError("network.denoiser is for model.kind=unrolled: `attention` has a denoiser of its own")
        for layer in self.network.layers:
            layer.add_module("denoiser", AttentionDenoiser(scenario, network, blend))
        starts = {name: value for name, value in network.constants.items() if name in DETECTOR_CONSTANTS}
        self.network.detector_constants = Bounded(DETECTOR_CONSTANTS | {"activity_threshold": THRESHOLD}, starts)
        self.smoother = ToneSmoother(scenario, blend)

    def channel(self, estimate: Estimate, amplitudes: Tensor) -> Tensor:
        channel = refine_channel(estimate, amplitudes)
        if self.smooth:
            channel = self.smoother(channel, tap_amplitudes(estimate.taps, amplitudes), estimate.energy)
        return channel

    def trained_channel(self, estimate: Estimate, amplitudes: Tensor) -> Tensor:
        return self.channel(estimate, amplitudes)
