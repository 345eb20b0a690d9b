"""An optional head, for links that bend the levels, as an amplifier in compression does."""

import torch
from torch import Tensor, nn

from unfold.nn.resnet import ComplexResNet
from unfold.numerics import power
from unfold.receivers.packets.decoder import Packets


class AmplitudeHead(nn.Module):
    """Corrects each packet's amplitudes, and says how far to trust them. Untrained, it changes nothing."""

    def __init__(self, widths: tuple[int, ...], hidden: int = 48) -> None:
        super().__init__()
        self.resnet = ComplexResNet(3, widths) if widths else None
        features = 6 + (self.resnet.features if self.resnet else 0)
        last = nn.Linear(hidden, 3)
        for weights in last.parameters():
            nn.init.zeros_(weights)
        self.readout = nn.Sequential(
            nn.Linear(3 * features, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), last
        )

    def forward(self, packets: Packets, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Amplitudes and their variance, [B, E, M], from the packets' own and their codes [B, E, T, M]."""
        mean = power(packets.amplitudes).mean(2, keepdim=True) + 1e-12
        amplitudes, variance = packets.amplitudes / mean.sqrt(), (packets.variance / mean.detach()).clamp(max=1e6)
        chips = power(codes)
        # How hard a symbol drives the amplifier depends on the energy and the peaks of its chips.
        drive = torch.complex(chips.mean(2) - 1, chips.square().mean(2) / (chips.mean(2).square() + 1e-12) - 2)
        maps = torch.stack([amplitudes, drive, torch.complex(power(amplitudes), 0.25 * variance.log() + 1)], dim=-1)
        maps = maps.flatten(0, 1)
        own = torch.view_as_real(maps).flatten(2)
        if self.resnet is not None:
            own = torch.cat([own, self.resnet.unpooled(maps[:, :, None])[..., 0].mT], dim=-1)
        together = torch.cat([own.mean(1, keepdim=True), own.amax(1, keepdim=True)], dim=-1)
        outputs = self.readout(torch.cat([own, together.expand(-1, own.shape[1], -1)], dim=-1))
        real, imag, doubt = outputs.view(list(amplitudes.shape) + [3]).unbind(-1)
        return amplitudes + torch.complex(real, imag), variance * (4 * doubt.tanh()).exp()
