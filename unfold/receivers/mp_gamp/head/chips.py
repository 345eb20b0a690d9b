"""A ResNet over each symbol's chips, where a wrong model shows: an amplifier flattens only the large ones."""

import torch
from torch import Tensor, nn

from unfold.nn.resnet import ComplexResNet
from unfold.numerics import power
from unfold.receivers.mp_gamp.estimate import Estimate, predicted

CHIP_MAPS = 3


def chip_maps(estimate: Estimate, rows: Tensor) -> Tensor:
    """What each of R devices' beams holds, chip by chip, against what the estimate predicts: [R, M(symbol), QN, 3].

    The maps are the residual, the predicted and the received magnitudes as one complex number, and the strongest
    tap's code. All are turned so that the prediction is real, and scaled to the device's own power.
    """
    bins, burst = estimate.w.shape[2], rows[:, 0]
    residual = estimate.y - predicted(estimate, estimate.w)
    own = estimate.taps[burst] // bins == rows[:, 1:]
    slot = torch.where(own, estimate.energy[burst], -1.0).argmax(1)
    beam = _principal(estimate.w[burst, slot].flatten(1, 2)).conj()

    gains = torch.einsum("rsmka,ra->rsmk", estimate.w[burst], beam) * own[..., None, None]
    gains = torch.fft.ifft(gains, norm="forward")
    model = (estimate.chips[burst] * gains[..., None]).sum(1).mT.flatten(2)
    error = torch.einsum("rnmqa,ra->rmqn", residual[burst], beam).flatten(2)
    code = estimate.chips[burst, slot].mT.flatten(2)

    scale = (power(model).mean((1, 2), keepdim=True) + 1e-12).rsqrt()
    model, error = model * scale, error * scale
    code = code * (power(code).mean((1, 2), keepdim=True) + 1e-12).rsqrt()
    match = (code.conj() * model).sum(2, keepdim=True)
    turn = model.conj() / _size(model)
    sizes = torch.complex(_size(model), _size(model + error))
    maps = torch.stack([3 * error * turn, sizes, code * turn * match / _size(match)], dim=-1)
    delay = (torch.arange(bins, device=rows.device) + estimate.taps[burst, slot][:, None]) % bins
    return maps[torch.arange(rows.shape[0], device=rows.device)[:, None], delay]


def _principal(x: Tensor) -> Tensor:
    """The unit vector over the angles that holds most of x [R, any, Na], by two power iterations."""
    covariance = x.mT @ x.conj()
    peak = power(x).sum(1).argmax(1)
    vector = covariance[torch.arange(x.shape[0], device=x.device), :, peak]
    vector = (covariance @ (vector / _size(vector).sum(1, keepdim=True))[..., None])[..., 0]
    return vector * (power(vector).sum(1, keepdim=True) + 1e-20).rsqrt()


def _size(z: Tensor) -> Tensor:
    return (power(z) + 1e-12).sqrt()


class ChipCorrection(nn.Module):
    """Adds to the head's two outputs for each symbol. It starts at zero, so that it can join a trained head."""

    def __init__(self, widths: tuple[int, ...], hidden: int) -> None:
        super().__init__()
        self.resnet = ComplexResNet(CHIP_MAPS, widths)
        last = nn.Linear(hidden, 2, bias=False)
        nn.init.zeros_(last.weight)
        inputs = 2 * (self.resnet.features + 2)
        self.readout = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), last)

    def forward(self, estimate: Estimate, rows: Tensor, scalars: Tensor) -> Tensor:
        embedding = self.resnet.unpooled(chip_maps(estimate, rows)).mean(3).mT
        return self.readout(beside_their_mean(torch.cat([embedding, scalars], dim=-1)))


def beside_their_mean(own: Tensor) -> Tensor:
    """Each symbol's features [R, M, F] less the device's mean, and that mean: how its symbols see each other."""
    pooled = own.mean(1, keepdim=True)
    return torch.cat([own - pooled, pooled.expand_as(own)], dim=-1)
