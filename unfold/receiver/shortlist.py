"""Put acquired taps into the message passing's state: at the start, and in place of its weakest taps."""

import torch
from torch import Tensor

from unfold.link.array import phasor, to_angles
from unfold.receiver.acquisition import Candidates
from unfold.receiver.denoiser import Mixture
from unfold.receiver.gamp import Gaussian, first_residual
from unfold.receiver.layer import Messages, State
from unfold.receiver.observation import power
from unfold.receiver.operator import Operator, build_operator


def acquired_phi(found: Candidates, frames: int, doppler_bins: int) -> Tensor:
    """`phiq`, [B, C, Q], from each candidate's Doppler."""
    return phasor((found.f * doppler_bins % 1)[..., None] * torch.arange(frames, device=found.f.device))


def acquired_offset(found: Candidates, doppler_bins: int, centre: bool) -> Tensor:
    """Each candidate's fractional Doppler, [B, C], or zeros if taps are not centred on it."""
    position = found.f * doppler_bins
    return position - position.round() if centre else torch.zeros_like(position)


def acquired_variance(found: Candidates, array_z: int, doppler_bins: int) -> Tensor:
    """The variance of an entry of W, [B, C, Na], if each candidate's power is spread evenly over Doppler."""
    return power(to_angles(found.signature, array_z)) / doppler_bins


def first_state(operator: Operator, variance: Tensor, mixture: Mixture, noise_variance: Tensor, levels: int) -> State:
    """Line 1 of Algorithm 1, for a starting variance [B, S, Na] of W."""
    batch, doppler_bins, delay_bins, _, slots = operator.codes.shape
    shape = [batch, doppler_bins, delay_bins, slots, variance.shape[-1]]
    w = Gaussian(operator.codes.new_zeros(shape), variance[:, None].repeat(1, delay_bins, 1, 1))
    residual = first_residual(operator, w, noise_variance)
    messages = Messages(
        variance.new_ones([levels] + shape), variance.new_zeros(batch, 6, doppler_bins * shape[4], slots)
    )
    return State(operator, w, residual, messages, mixture, noise_variance)


def replace_taps(
    state: State, codes: Tensor, slots: Tensor, found: Candidates, variance: Tensor, centre: bool
) -> State:
    """Start the slots [B, C] afresh on the candidates, whose W has the variance [B, C, Na]."""
    old, doppler_bins = state.operator, state.w.mean.shape[1]
    phi = acquired_phi(found, old.phi.shape[-1], doppler_bins)
    phi = old.phi.scatter(1, slots[..., None].expand_as(phi), phi)
    offset = old.offset.scatter(1, slots, acquired_offset(found, doppler_bins, centre))
    operator = build_operator(codes, old.taps.scatter(1, slots, found.taps), phi, offset)
    kept = torch.ones_like(state.w.variance[:, 0]).scatter(1, slots[..., None].expand_as(variance), 0.0)  # [B, S, Na]
    fresh = torch.zeros_like(kept).scatter(1, slots[..., None].expand_as(variance), variance)
    w = Gaussian(state.w.mean * kept[:, None, None], torch.addcmul(fresh[:, None], state.w.variance, kept[:, None]))
    messages = Messages(
        torch.addcmul(1 - kept[:, None, None], state.messages.from_symbols, kept[:, None, None]),
        state.messages.support * kept[:, None, None, :, 0],
    )
    return State(operator, w, state.residual, messages, state.mixture, state.noise_variance)
