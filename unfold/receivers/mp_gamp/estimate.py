"""The message passing's result, tap by tap, as the detectors read it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.receivers.mp_gamp.denoiser import variance_of
from unfold.receivers.mp_gamp.layer import Output, mean_of
from unfold.sensing.operator import on_doppler_grid


class Estimate(NamedTuple):
    """The result of the message-passing layers for each tap. It is the input of a `Head`.

    The values are at frame 0, and are scaled to the typical device of the burst.

    Attributes:
        taps: The tap indices `u*M + l'`, `[B, S]`. An empty slot is -1, and its means are zero.
        offset: The shift of each tap's Doppler axis, in bins, `[B, S]`.
        w: The posterior mean of W, `[B, S, M, N, Na]`.
        w_variance: The posterior variance of W, `[B, S, M, N, Na]`.
        h: The posterior mean of H, `[B, S, M, N, Na]`.
        h_variance: The posterior variance of H, `[B, S, M, N, Na]`.
        r: The noisy estimate of W from the linear step, before denoising, `[B, S, M, N, Na]`.
        r_variance: The noise variance of `r`, `[B, S, M, 1, Na]`.
        energy: The energy of W on each tap, divided by its noise and interference, `[B, S]`.
        symbol_logits: The symbol logits from message passing, without a head, `[B, U, M, A]`.
        unit: The factor that converts each device's values to the units of the capture, `[B, U]`.
        chips: The code of each tap in delay-time, multiplied by its phase in each frame, `[B, S, M, N, Q]`.
        y: The received signal in delay-time, `[B, N, M, Q, Na]`.
    """

    taps: Tensor
    offset: Tensor
    w: Tensor
    w_variance: Tensor
    h: Tensor
    h_variance: Tensor
    r: Tensor
    r_variance: Tensor
    energy: Tensor
    symbol_logits: Tensor
    unit: Tensor
    chips: Tensor
    y: Tensor


def summarise(output: Output, unit: Tensor) -> Estimate:
    """Only phi_q * H is identified, so phi_0 moves into the means here."""
    posterior, tau = output.posterior, output.observed.variance
    used = output.operator.taps < unit.shape[1] * tau.shape[1]
    phi = (output.operator.phi[:, :, 0] * used)[..., None, None, None]
    energy = (torch.addcmul(posterior.w_real.square(), posterior.w_imag, posterior.w_imag).sum(1) / tau).sum((1, 3))
    return Estimate(
        torch.where(used, output.operator.taps, -1),
        output.operator.offset,
        _by_tap(torch.complex(posterior.w_real, posterior.w_imag)) * phi,
        _by_tap(variance_of(posterior.w_real, posterior.w_imag, posterior.w_power)),
        _by_tap(torch.complex(posterior.h_real, posterior.h_imag)) * phi,
        _by_tap(variance_of(posterior.h_real, posterior.h_imag, posterior.h_power)),
        _by_tap(output.observed.mean) * phi,
        _by_tap(tau[:, None]),
        energy * used,
        output.symbol_logits.permute(1, 2, 0).unflatten(1, (-1, tau.shape[1]))[:, : unit.shape[1]],
        unit,
        output.operator.mixing().transpose(1, 4).transpose(3, 4) * phi.conj(),
        output.y,
    )


def residual(y: Tensor, output: Output, active: Tensor) -> Tensor:
    """What the devices `active` [B, U] leave of y, both in the operator's layout."""
    devices = output.operator.taps // y.shape[2]
    used = pad(active, [0, 1]).gather(1, devices)[:, None, None, :, None]  # empty slots name one device more
    return y - output.operator.forward(mean_of(output) * used)


def predicted(estimate: Estimate, w: Tensor) -> Tensor:
    """What `w` on the estimate's taps adds to its y."""
    return torch.einsum("bsmnq,bsmna->bnmqa", estimate.chips, torch.fft.ifft(w, dim=3, norm="forward"))


def device_energy(estimate: Estimate, by_tap: Tensor) -> Tensor:
    """The sum in `detectA`, [B, U], of an energy on each tap [B, S]."""
    return torch.zeros_like(estimate.unit).scatter_add(1, estimate.taps.clamp(min=0) // estimate.w.shape[2], by_tap)


def in_capture_units(estimate: Estimate, channel: Tensor) -> Tensor:
    """A channel on the estimate's taps, with the capture's gain and Doppler axis."""
    unit = estimate.unit.gather(1, estimate.taps.clamp(min=0) // channel.shape[2])
    return on_doppler_grid(channel, estimate.offset) * unit[..., None, None, None]


def _by_tap(x: Tensor) -> Tensor:
    return x.transpose(1, 3).contiguous()
