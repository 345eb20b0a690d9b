"""Symbol detectors. Each maps an `Estimate` and `rows` [R, (burst, device)] to logits [R, M, |A|]."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from unfold.dsp.scale_fit import fit_scale
from unfold.errors import InputError, require_count
from unfold.link.scenario import Scenario
from unfold.nn.resnet import ComplexResNet
from unfold.numerics import power
from unfold.plugins import build_part, require_choice
from unfold.receivers.mp_gamp.estimate import Estimate
from unfold.receivers.mp_gamp.head.chips import ChipCorrection, beside_their_mean
from unfold.receivers.mp_gamp.head.features import device_features, symbol_maps
from unfold.receivers.mp_gamp.layer import magnitudes


@dataclass(frozen=True)
class HeadConfig:
    """The settings of the head, which is the symbol detector of `unrolled` and `attention`.

    Args:
        kind: `device` detects all symbols of a device jointly. `symbol` is the paper's CNN, which detects each symbol
            separately. `energy` has no trainable weights. You can also give your own subclass of `Head`, as
            FILE.py:Class or module:Class.
        widths: The number of complex channels in each residual block. With an empty list, `device` has no ResNet.
        smooth_channel: Smooth the final channel estimate across the delay bins. The paper does not do this.
        args: Extra arguments for the constructor of your own class. They follow the scenario.
        chip_widths: The widths of a second ResNet in `device`, which reads the chips of each symbol. It helps when the
            link distorts the signal.
    """

    kind: str = "device"
    widths: tuple[int, ...] = (8,)
    smooth_channel: bool = True
    args: dict[str, Any] = field(default_factory=dict)
    chip_widths: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        object.__setattr__(self, "chip_widths", tuple(self.chip_widths))
        object.__setattr__(self, "kind", require_choice("head.kind", self.kind, tuple(HEADS), self.args))
        require_count("the length of head.widths", len(self.widths), int(self.kind == "symbol"), 32)
        require_count("the length of head.chip_widths", len(self.chip_widths), 0, 32)
        if self.chip_widths and self.kind in ("symbol", "energy"):
            raise InputError(f"head.chip_widths is for the head `device`, not `{self.kind}`: set it to []")
        for name in ("widths", "chip_widths"):
            for width in getattr(self, name):
                require_count(f"an entry of head.{name}", width, 1, 1024)


class Head(nn.Module):
    """The base class of the symbol detectors that follow the layers of `unrolled`. A subclass defines `forward`.

    Args:
        scenario: The link.

    Attributes:
        levels: The alphabet at unit mean power, `[A]`. Of a complex alphabet, it has the magnitudes.
    """

    levels: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.register_buffer("levels", magnitudes(torch.tensor(scenario.levels)), persistent=False)

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        """Compute the symbol logits of R devices.

        Args:
            estimate: The result of the message-passing layers.
            rows: The burst index and the device index of each device, `[R, 2]`.

        Returns:
            The logits `[R, M, A]`.
        """
        raise NotImplementedError


class SymbolHead(Head):
    """The paper's detector: the ResNet classifies each symbol alone."""

    def __init__(self, scenario: Scenario, widths: tuple[int, ...]) -> None:
        super().__init__(scenario)
        self.resnet = ComplexResNet(4 * scenario.delay_bins, widths)
        self.classifier = nn.Linear(self.resnet.features, len(scenario.alphabet))

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        maps = symbol_maps(estimate, rows)
        return self.classifier(self.resnet(maps.flatten(0, 1))).unflatten(0, (-1, maps.shape[1]))


class DeviceHead(Head):
    """The default detector, in which a device's symbols see each other.

    From each symbol's embedding and the device's pooled one, it corrects a matched filter's amplitude and says how
    far to trust it. One scale is then fitted to all M amplitudes, which tells a strong device from a high level.
    """

    def __init__(
        self,
        scenario: Scenario,
        widths: tuple[int, ...],
        taps: int = 2,
        hidden: int = 48,
        chip_widths: tuple[int, ...] = (),
    ) -> None:
        super().__init__(scenario)
        self.taps = taps
        self.resnet = ComplexResNet(5 * taps, widths) if widths else None
        self.readout = nn.Sequential(
            nn.Linear(2 * ((self.resnet.features if self.resnet else 0) + 2), hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, 2),
        )
        self.chips = ChipCorrection(chip_widths, hidden) if chip_widths else None

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        features = device_features(estimate, rows, self.taps)
        own = scalars = torch.stack([features.amplitude.clamp(max=4.0), 0.25 * features.variance.log() + 1], dim=-1)
        if self.resnet is not None:
            embedding = self.resnet(features.maps.flatten(0, 1)).unflatten(0, (-1, features.maps.shape[1]))
            own = torch.cat([embedding, scalars], dim=-1)
        outputs = self.readout(beside_their_mean(own))
        if self.chips is not None:
            outputs = outputs + self.chips(estimate, rows, scalars)
        shift, doubt = outputs.unbind(-1)
        return fit_scale(features.amplitude + shift, features.variance * (4 * doubt.tanh()).exp(), self.levels)


class EnergyRule(Head):
    """No learning: take each symbol's energy in W, fit one scale per device by least squares, and round."""

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        bins = estimate.w.shape[2]
        delay = (torch.arange(bins, device=rows.device) + estimate.taps[..., None]) % bins
        energy = power(estimate.w).sum((3, 4)).gather(2, delay)[rows[:, 0]]  # [R, S, symbol]
        own = estimate.taps[rows[:, 0]] // bins == rows[:, 1:]
        amplitude = ((energy * own[..., None]).sum(1) + 1e-12).sqrt()
        # So small a variance makes the fit the nearest level at the best scale.
        return fit_scale(amplitude, 1e-3 * amplitude.square().mean(1, keepdim=True), self.levels)


HEADS: dict[str, Callable[[Scenario, HeadConfig], Head]] = {
    "device": lambda scenario, config: DeviceHead(scenario, config.widths, chip_widths=config.chip_widths),
    "symbol": lambda scenario, config: SymbolHead(scenario, config.widths),
    "energy": lambda scenario, _: EnergyRule(scenario),
}


def build_head(scenario: Scenario, config: HeadConfig) -> Head:
    if config.kind in HEADS:
        return HEADS[config.kind](scenario, config)
    return build_part(Head, config.kind, (scenario,), config.args)
