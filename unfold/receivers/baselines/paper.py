"""The paper's Algorithm 1: the learned receiver's layers, tied and untrained, on all U*M taps."""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from unfold.compile.kernels import Function
from unfold.dsp.residual_power import trusted_share
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Detection, with_whole_channel
from unfold.receivers.interface import Receiver
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import denoise
from unfold.receivers.mp_gamp.estimate import Estimate, predicted
from unfold.receivers.mp_gamp.fused import compiled, in_parts
from unfold.receivers.mp_gamp.head.heads import Head, HeadConfig
from unfold.receivers.mp_gamp.layer import Denoiser
from unfold.receivers.mp_gamp.receiver import UnrolledReceiver, scaled_channel

# What the paper leaves open, tuned on validation bursts (scripts/tune.py). See `NetworkConfig` for the last six.
CONSTANTS: dict[str, Any] = {
    "damping": 0.5,
    "alpha": 4.0,
    "beta": 0.4,
    "evidence_temperature": 1.0,
    "symbol_temperature": 2.0,
    "start_mixture": 0.7,
    "pseudo_count": 1.0,
    "activity_threshold": 3.0,  # relative to the noise: only for gains that are not compensated
    "energy_threshold": 0.1,
    "unit_gain": True,
    "tolerance": 2e-4,
    "rest": 7,
    "warm_up": 30,
    "predict_undamped": True,
}
# Off-grid, each path leaks into every Doppler bin, and the weakest entries never converge.
OFF_GRID_CONSTANTS = {
    "damping": 0.4,
    "beta": 0.15,
    "symbol_temperature": 1.0,
    "warm_up": 20,
    "pseudo_count": 20.0,
    "activity_threshold": 4.0,
    "tolerance": 3e-3,
    "phi_taps": 64,
}
# From phi = 1 the model fits so badly that larger steps diverge.
PRINTED_CONSTANTS = {"damping": 0.3, "evidence_temperature": 0.4, "phi_taps": 64}
UNCOMPENSATED = {"energy_threshold": 0.0, "unit_gain": False}


class MrfMpGamp(Receiver):
    """Iterates until the paper's stopping rule holds, then applies the MAP rule, or the `head` and `hrefine`.

    Args:
        scenario: On-grid, phi is known to be 1, as it is for the baselines. Without a `power_spread_db`, the
            large-scale gain is known to be 1, as the paper assumes.
        printed: Off-grid, start from phi = 1 and normalise each entry, as printed. Otherwise start from acquisition.
        head: A trained per-symbol head, for MRF-MP-GAMP-CNN.
        components: K.
        iterations: The most iterations.
        constants: In place of those in `CONSTANTS`. An `activity_threshold` replaces the paper's absolute one.
    """

    def __init__(
        self,
        scenario: Scenario,
        printed: bool = False,
        head: Head | None = None,
        components: int = 2,
        iterations: int = 150,
        **constants: Any,
    ) -> None:
        super().__init__(scenario)
        changes = {} if scenario.on_grid else PRINTED_CONSTANTS if printed else OFF_GRID_CONSTANTS
        relative = {"energy_threshold": 0.0} if "activity_threshold" in constants else {}
        self.settings = CONSTANTS | changes | (UNCOMPENSATED if scenario.power_spread_db else relative) | constants
        config = network_config(scenario, self.settings, printed, components, iterations)
        self.receiver = UnrolledReceiver(scenario, config, HeadConfig("energy", smooth_channel=False))
        self.denoise_with(denoise)
        self.has_head = head is not None
        if head is not None:
            self.receiver.head = head

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        # Each burst stops on its own, and one at a time is also all that the cache holds.
        return self.detect(
            Estimate(*map(torch.cat, zip(*(self.estimate(burst[None], codes) for burst in y), strict=True)))
        )

    def compile_kernels(self) -> None:
        self.denoise_with(compiled)

    def denoise_with(self, function: Function) -> None:
        """Two devices at a time. Devices do not meet in the denoiser, and all taps at once overflow the cache."""
        denoiser, taps = cast(Denoiser, self.receiver.network.layers[0].denoiser), 2 * self.scenario.delay_bins
        denoiser.fused = lambda sweeps, inputs: in_parts(partial(function, sweeps), "S", taps, inputs)

    def detect(self, estimate: Estimate) -> Detection:
        beliefs = self.receiver.beliefs_of(estimate) if self.has_head else self.receiver.map_rule(estimate)
        share = trusted_share(estimate.y, estimate.y - predicted(estimate, estimate.w))
        return with_whole_channel(scaled_channel(beliefs, share))

    def estimate(self, y: Tensor, codes: Tensor) -> Estimate:
        return self.receiver.network(y, codes)


def network_config(
    scenario: Scenario, settings: Mapping[str, Any], printed: bool = False, components: int = 2, iterations: int = 150
) -> NetworkConfig:
    constants = dict(settings)
    switches: dict[str, Any] = {"phi_taps": 0} | {
        key: constants.pop(key) for key in settings if hasattr(NetworkConfig, key)
    }
    return NetworkConfig(
        layers=iterations,
        tied=True,
        slots=0,
        search_after=(),
        components=components,
        phi_start="one" if printed or scenario.on_grid else "acquired",
        phi_ramp=not printed,
        centre_doppler=False,
        constants=layer_constants(constants, scenario.frames),
        **switches,
    )


def layer_constants(constants: Mapping[str, float], frames: int) -> dict[str, float]:
    chosen = dict(constants)
    # With fewer observations, GAMP needs smaller steps and a sparser prior.
    share = min(frames / 8, 1)
    damping = chosen.pop("damping") * share**0.5
    chosen["alpha"] = min(chosen["alpha"] + 4 * (1 - share), 8.0)
    dampings = {f"{name}_damping": damping for name in ("residual", "precision", "mean", "variance")}
    return {"noise_pooling": 1.0, "noise_step": 1.0, "mixture_step": 1.0, "start_variance": 1.0} | dampings | chosen
