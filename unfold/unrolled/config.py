"""The settings of the message-passing layers."""

from dataclasses import dataclass, field
from typing import Any, Literal

from unfold.errors import require_count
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "search_after", tuple(self.search_after))
        require_count("network.layers", self.layers, 1, 1000)
        require_count("network.taps", self.taps, 0, 4096)
        require_count("network.components", self.components, 1, 16)
        require_count("network.sweeps", self.sweeps, 0, 100)
        require_count("network.phi_taps", self.phi_taps, 0, 4096)
        for layer in self.search_after:
            require_count("an entry of network.search_after", layer)
        require_choice("network.layer", self.layer, (None,), self.layer_args)
        require_choice("network.denoiser", self.denoiser, (None,), self.denoiser_args)
