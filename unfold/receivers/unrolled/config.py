"""The settings of the message-passing layers."""

from dataclasses import dataclass, field
from typing import Any, Literal

from unfold.errors import InputError, require_count, require_range
from unfold.plugins import require_choice


@dataclass(frozen=True)
class NetworkConfig:
    """The message-passing layers.

    Args:
        layers: Iterations of Algorithm 1.
        tied: Share one set of constants between all layers.
        taps: S, the size of the shortlist; allow three taps for each active device. 0 keeps all U*M taps.
        search_after: The layers after which the residual is searched, for up to a third of S new taps.
        components: K, the Gaussians in the mixture.
        sweeps: MRF sweeps in a layer.
        phi_taps: The strongest taps, P-bar, whose phi the EM updates.
        phi_start: Start phi from the acquired Doppler, or from one as the paper prints.
        phi_ramp: Keep the phase of phi linear over the frames. Otherwise normalise each entry, as the paper does.
        centre_doppler: Shift each tap's Doppler axis onto its acquired path, which the paper does not do.
        checkpointing: Recompute each layer in the backward pass, to train deep stacks in little memory.
        constants: Starting values of the learnable constants, by name.
        layer: Your own subclass of `MessagePassingLayer`, as FILE.py:Class or module:Class.
        layer_args: Its constructor's arguments, after the scenario and these settings.
        denoiser: Your own subclass of `Denoiser`, named likewise.
        denoiser_args: Its constructor's arguments, after the scenario and these settings.
        unit_gain: Take the devices' large-scale gain as compensated, as the paper does. Otherwise each burst is
            scaled to its typical device.
        energy_threshold: The paper's absolute activity threshold, as a share of the energy of W of a device of unit
            gain. At 0, the constant `activity_threshold` decides, which is relative to the noise.
        tolerance: Stop each burst once the squared change of H is at most this share of its energy, or once GAMP
            diverges. Unset, every layer runs. The three settings below need it. An export goes without all four.
        rest: Iterations on the active set of taps alone, between two iterations on all taps.
        warm_up: For this many iterations, each device's mixture is kept at the scale of symbols of unit power.
        predict_undamped: Predict y from the latest mean of W. From the damped one, GAMP rings at a high SNR.
    """

    layers: int = 8
    tied: bool = False
    taps: int = 32
    search_after: tuple[int, ...] = (2, 4)
    components: int = 2
    sweeps: int = 2
    phi_taps: int = 12
    phi_start: Literal["acquired", "one"] = "acquired"
    phi_ramp: bool = True
    centre_doppler: bool = True
    checkpointing: bool = False
    constants: dict[str, float] = field(default_factory=dict)
    layer: str | None = None
    layer_args: dict[str, Any] = field(default_factory=dict)
    denoiser: str | None = None
    denoiser_args: dict[str, Any] = field(default_factory=dict)
    unit_gain: bool = False
    energy_threshold: float = 0.0
    tolerance: float | None = None
    rest: int = 0
    warm_up: int = 0
    predict_undamped: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "search_after", tuple(self.search_after))
        require_count("network.layers", self.layers, 1, 1000)
        require_count("network.taps", self.taps, 0, 4096)
        require_count("network.components", self.components, 1, 16)
        require_count("network.sweeps", self.sweeps, 0, 100)
        require_count("network.phi_taps", self.phi_taps, 0, 4096)
        require_count("network.rest", self.rest, 0, 100)
        require_range("network.energy_threshold", self.energy_threshold, 0, 100)
        require_count("network.warm_up", self.warm_up, 0, 1000)
        self._check_early_stopping()
        for layer in self.search_after:
            require_count("an entry of network.search_after", layer)
        require_choice("network.layer", self.layer, (None,), self.layer_args)
        require_choice("network.denoiser", self.denoiser, (None,), self.denoiser_args)

    def _check_early_stopping(self) -> None:
        if self.tolerance is None:
            if self.rest or self.warm_up or self.predict_undamped:
                raise InputError("network.rest, warm_up and predict_undamped need a network.tolerance")
            return
        require_range("network.tolerance", self.tolerance, 0, 1)
        if self.taps and self.search_after:
            raise InputError("network.tolerance needs taps that stay the same: set network.search_after to []")
        if self.layer and self.predict_undamped:
            raise InputError("network.layer cannot be used with network.predict_undamped: set that to false")
