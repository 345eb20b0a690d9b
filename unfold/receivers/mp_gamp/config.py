"""The settings of the message-passing layers."""

from dataclasses import dataclass, field
from typing import Any, Literal

from unfold.errors import InputError, require_count, require_range
from unfold.plugins import require_choice


@dataclass(frozen=True)
class NetworkConfig:
    """The settings of the message-passing layers of `unrolled` and `attention`.

    Args:
        layers: The number of layers. Each is one iteration of the paper's Algorithm 1.
        tied: Share one set of trainable constants between all layers.
        slots: The most taps on the shortlist. By default it grows with what the searches find. 0 keeps all `U*M` taps.
        search_after: After these layers, the residual is searched for more taps.
        components: K, the number of Gaussians in the mixture prior of the channel.
        sweeps: The number of message updates on the Markov random field (MRF) in each layer.
        phi_taps: The number of strongest taps whose phase factor phi is updated by expectation maximisation (EM). This
            is P-bar in the paper.
        phi_start: The initial phi. `acquired` uses the Doppler shift from acquisition. `one` uses 1, as in the paper.
        phi_ramp: Keep the phase of phi linear over the frames. If false, each entry is normalised separately, as in the
            paper.
        centre_doppler: Shift the Doppler axis of each tap so that its path falls on one bin. The paper does not do
            this.
        checkpointing: Recompute each layer in the backward pass. This saves memory when there are many layers.
        constants: Initial values of the trainable constants, by name.
        layer: Your own subclass of `MessagePassingLayer`, as FILE.py:Class or module:Class.
        layer_args: Extra arguments for the constructor of `layer`. They follow the scenario and these settings.
        denoiser: Your own subclass of `Denoiser`, as FILE.py:Class or module:Class.
        denoiser_args: Extra arguments for the constructor of `denoiser`. They follow the scenario and these settings.
        unit_gain: Assume that the large-scale gain of every device is compensated, as in the paper. If false, each
            burst is scaled to the power of its typical device.
        energy_threshold: The paper's absolute activity threshold, as a fraction of the energy of W for a device with
            unit gain. If 0, the constant `activity_threshold` is used, which is relative to the noise.
        tolerance: Switch on early stopping. A burst stops when the squared change of the channel estimate is at most
            this fraction of its energy, or when the iteration diverges. If not set, every layer runs. An exported model
            ignores this setting, `rest`, `warm_up` and `predict_undamped`.
        rest: The number of iterations on the active set of taps, between two iterations on all taps. It needs
            `tolerance`.
        warm_up: For this many iterations, the prior of each device keeps the scale of unit-power symbols. It needs
            `tolerance`.
        predict_undamped: Predict y from the undamped mean of W. With the damped mean, the iteration oscillates at high
            SNR. It needs `tolerance`.
    """

    layers: int = 8
    tied: bool = False
    slots: int | None = None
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
        require_count("network.slots", 0 if self.slots is None else self.slots, 0, 4096)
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
        if self.slots != 0 and self.search_after:
            raise InputError("network.tolerance needs a fixed set of taps: set network.search_after to []")
        if self.layer and self.predict_undamped:
            raise InputError(
                "network.layer cannot be used with network.predict_undamped: set network.predict_undamped to false"
            )
