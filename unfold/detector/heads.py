"""Symbol detectors. Each maps an `Estimate` and `rows` [R, (burst, device)] to logits [R, M, |A|]."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from unfold.detector.features import device_features, symbol_maps
from unfold.detector.resnet import ComplexResNet
from unfold.errors import InputError, require_count
from unfold.link.scenario import Scenario
from unfold.receiver.estimate import Estimate
from unfold.receiver.observation import power
from unfold.receiver.scale_fit import fit_scale


@dataclass(frozen=True)
class HeadConfig:
    """The symbol detector.

    Args:
        kind: `device` sees a device's symbols together, `symbol` is the paper's, and `energy` learns nothing.
        widths: The complex channels of each residual block.
        smooth_channel: After `hrefine`, pool the channel over l, which the paper does not do.
    """

    kind: Literal["device", "symbol", "energy"] = "device"
    widths: tuple[int, ...] = (8,)
    smooth_channel: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        if self.kind not in ("device", "symbol", "energy"):
            raise InputError(f"head.kind must be device, symbol or energy, found {self.kind!r}")
        require_count("the length of head.widths", len(self.widths), 1, 32)
        for width in self.widths:
            require_count("an entry of head.widths", width, 1, 1024)


class SymbolHead(nn.Module):
    """The paper's detector: the ResNet classifies each symbol alone."""

    def __init__(self, scenario: Scenario, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.resnet = ComplexResNet(4 * scenario.delay_bins, widths)
        self.classifier = nn.Linear(self.resnet.features, len(scenario.alphabet))

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        maps = symbol_maps(estimate, rows)
        return self.classifier(self.resnet(maps.flatten(0, 1))).unflatten(0, (-1, maps.shape[1]))


class DeviceHead(nn.Module):
    """The default detector, in which a device's symbols see each other.

    From each symbol's embedding and the device's pooled one, it corrects a matched filter's amplitude and says how
    far to trust it. One scale is then fitted to all M amplitudes, which tells a strong device from a high level.
    """

    levels: Tensor

    def __init__(self, scenario: Scenario, widths: tuple[int, ...], taps: int = 2, hidden: int = 48) -> None:
        super().__init__()
        self.taps = taps
        self.resnet = ComplexResNet(5 * taps, widths)
        self.readout = nn.Sequential(
            nn.Linear(2 * (self.resnet.features + 2), hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, 2),
        )
        self.register_buffer("levels", torch.tensor(scenario.levels), persistent=False)

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        features = device_features(estimate, rows, self.taps)
        embedding = self.resnet(features.maps.flatten(0, 1)).unflatten(0, (-1, features.maps.shape[1]))
        scalars = torch.stack([features.amplitude.clamp(max=4.0), 0.25 * features.variance.log() + 1], dim=-1)
        own = torch.cat([embedding, scalars], dim=-1)
        pooled = own.mean(1, keepdim=True)
        shift, doubt = self.readout(torch.cat([own - pooled, pooled.expand_as(own)], dim=-1)).unbind(-1)
        return fit_scale(features.amplitude + shift, features.variance * (4 * doubt.tanh()).exp(), self.levels)


class EnergyRule(nn.Module):
    """No learning: take each symbol's energy in W, fit one scale per device by least squares, and round."""

    levels: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.register_buffer("levels", torch.tensor(scenario.levels), persistent=False)

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        bins = estimate.w.shape[2]
        delay = (torch.arange(bins, device=rows.device) + estimate.taps[..., None]) % bins
        energy = power(estimate.w).sum((3, 4)).gather(2, delay)[rows[:, 0]]  # [R, S, symbol]
        own = estimate.taps[rows[:, 0]] // bins == rows[:, 1:]
        amplitude = ((energy * own[..., None]).sum(1) + 1e-12).sqrt()
        # So small a variance makes the fit the nearest level at the best scale.
        return fit_scale(amplitude, 1e-3 * amplitude.square().mean(1, keepdim=True), self.levels)


def build_head(scenario: Scenario, config: HeadConfig) -> nn.Module:
    if config.kind == "energy":
        return EnergyRule(scenario)
    return (DeviceHead if config.kind == "device" else SymbolHead)(scenario, config.widths)
