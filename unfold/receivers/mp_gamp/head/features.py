"""The heads' inputs, cut from an `Estimate` for R devices. `rows` [R, 2] holds each one's burst and index."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.smoothing import tap_pattern
from unfold.numerics import power
from unfold.receivers.mp_gamp.estimate import Estimate


class DeviceFeatures(NamedTuple):
    """A device's M symbols, on the scale of its own mean power."""

    maps: Tensor  # [R, M, N, Na, 5 * taps] complex
    amplitude: Tensor  # [R, M], the output of a filter matched to the device's own Doppler-angle pattern
    variance: Tensor  # [R, M], its noise


def symbol_maps(estimate: Estimate, rows: Tensor) -> Tensor:
    """The paper's input I_c, [R, M(symbol), N, Na, 4M]: W, tau^w, H and tau^h on every tap that carries the symbol."""
    bins = estimate.w.shape[2]
    index = torch.arange(bins, device=rows.device)
    wanted = rows[:, 1, None, None] * bins + (index - index[:, None]) % bins  # [R, symbol, l]
    listed, slot = (estimate.taps[rows[:, 0]][:, None, None] == wanted[..., None]).max(-1)
    burst = rows[:, 0, None, None]
    fields = [estimate.w, estimate.w_variance, estimate.h, estimate.h_variance]
    maps = [field[burst, slot, index].to(estimate.w.dtype) * listed[..., None, None] for field in fields]
    return torch.cat(maps, dim=2).permute(0, 1, 3, 4, 2).contiguous()


def device_features(estimate: Estimate, rows: Tensor, taps: int) -> DeviceFeatures:
    """Extract the features of each symbol of R devices, as the input of a head.

    The features do not depend on a device's gain, phase, Doppler bin or angle. The taps are sorted by energy. The peak
    of each tap is shifted to the centre of its Doppler-angle map, and the phase of each symbol is removed.

    Args:
        estimate: The result of the message-passing layers.
        rows: The burst index and the device index of each device, `[R, 2]`.
        taps: The number of each device's strongest taps to use.

    Returns:
        Three tensors. `maps`, `[R, M, N, Na, 5 * taps]`, is complex: for each tap it has W, the variance of W, H, the
        variance of H, and r. `amplitude`, `[R, M]`, is the output of a filter matched to the device's Doppler-angle
        pattern, and `variance`, `[R, M]`, is its noise variance.
    """
    bins, doppler_bins, angles = estimate.w.shape[2], estimate.w.shape[3], estimate.w.shape[4]
    burst = rows[:, :1]
    own = estimate.taps[rows[:, 0]] // bins == rows[:, 1:]
    energy, slot = pad(torch.where(own, estimate.energy[rows[:, 0]], -1.0), [0, taps], value=-1.0).topk(taps)
    listed, slot = (energy >= 0)[..., None, None], slot * (energy >= 0)  # [R, tap]
    delay = (torch.arange(bins, device=rows.device) + estimate.taps[burst, slot][..., None]) % bins
    burst, slot = burst[..., None], slot[..., None]
    w = estimate.w[burst, slot, delay].flatten(3) * listed  # [R, tap, symbol, N*Na]
    r = estimate.r[burst, slot, delay].flatten(3) * listed
    noise = estimate.r_variance[burst, slot, delay].expand(-1, -1, -1, doppler_bins, -1).flatten(3)

    profile = power(w).mean(2, keepdim=True)
    peak = profile.argmax(-1, keepdim=True)
    scale = (profile.sum((1, 3), keepdim=True) + 1e-8).rsqrt()
    w, r, noise = w * scale, r * scale, noise * scale.square()
    pattern = tap_pattern(w, profile * scale.square())
    matched = (r * pattern.conj() / noise).sum(-1, keepdim=True)
    size = (power(matched) + 1e-8).sqrt()
    information = (power(pattern) / noise).sum((1, 3)) + 1e-4

    turn = matched.conj() / size
    maps = torch.stack(
        [
            w * turn,
            (estimate.w_variance[burst, slot, delay].flatten(3) * listed * scale.square()).to(w.dtype),
            estimate.h[burst, slot, delay].flatten(3) * (listed * scale * turn),
            (estimate.h_variance[burst, slot, delay].flatten(3) * listed * scale.square()).to(w.dtype),
            r * turn,
        ],
        dim=-1,
    )
    site = torch.arange(doppler_bins * angles, device=rows.device)
    doppler = (site // angles + peak // angles - doppler_bins // 2) % doppler_bins
    source = doppler * angles + (site + peak - angles // 2) % angles
    maps = maps.gather(3, source[..., None].expand(-1, -1, bins, -1, 5)).permute(0, 2, 3, 1, 4).flatten(3)
    return DeviceFeatures(maps.unflatten(2, (doppler_bins, angles)), size.sum((1, 3)) / information, 0.5 / information)
