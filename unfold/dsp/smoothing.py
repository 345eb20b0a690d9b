"""From W to the channel: the symbols that each tap carries, and a filter along the delay l."""

import torch
from torch import Tensor

from unfold.dsp.observation import symbol_index
from unfold.numerics import power


def tap_amplitudes(taps: Tensor, amplitudes: Tensor) -> Tensor:
    """From the symbols' amplitudes [B, U, M] to the one that each of the taps [B, S] carries to each l, [B, S, M]."""
    index = symbol_index(taps.clamp(min=0), amplitudes.shape[-1])
    return amplitudes.flatten(1).gather(1, index.flatten(1)).view_as(index)


def tap_pattern(w: Tensor, profile: Tensor) -> Tensor:
    """What each tap of W [B, S, M, N*Na] looks like at every l but for a factor, with the energy of its mean `profile`.

    One power iteration from the profile's peak finds it.
    """
    pattern = w.gather(3, profile.argmax(-1, keepdim=True).expand(-1, -1, w.shape[2], -1)).mH @ w
    return pattern * ((profile.sum(-1, keepdim=True) + 1e-12) / (power(pattern).sum(-1, keepdim=True) + 1e-12)).sqrt()


def smooth_over_delay(channel: Tensor, amplitudes: Tensor, max_g: float, noise: Tensor | None = None) -> Tensor:
    """A Wiener filter along l, where H turns by at most `max_g` cycles a sample, whatever its paths.

    The paper estimates each l alone, so an l that carried a low symbol stays noisy. Here each counts by the
    `amplitudes` [B, S, M] that it carried. The filter's gain is restored, since the denoiser has already shrunk W.
    `noise` is relative to a tap's power. Unset, it is 0.1, as in `unrolled`.
    """
    index = torch.arange(channel.shape[2], dtype=amplitudes.dtype, device=channel.device)
    correlation = torch.sinc(2 * max_g * (index[:, None] - index))
    variance = 0.1 / amplitudes.square() if noise is None else noise / amplitudes.square()
    weights = correlation @ torch.linalg.inv_ex(correlation + torch.diag_embed(variance))[0]
    weights = weights / (weights * correlation).sum(-1, keepdim=True)
    return torch.view_as_complex((weights @ torch.view_as_real(channel).flatten(3)).view(list(channel.shape) + [2]))
