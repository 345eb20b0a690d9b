"""The shortlist of taps in the message passing's state: its start, and the exchange of weak taps for new ones."""

import torch
from torch import Tensor

from unfold.receivers.mp_gamp.denoiser import Mixture
from unfold.receivers.mp_gamp.gamp import Gaussian, first_residual
from unfold.receivers.mp_gamp.layer import Messages, State
from unfold.sensing.interface import Shortlist
from unfold.sensing.operator import SensingOperator


def first_state(
    operator: SensingOperator, variance: Tensor, mixture: Mixture, noise_variance: Tensor, levels: int
) -> State:
    """Line 1 of Algorithm 1, for a starting variance [B, M, S, Na] of W."""
    codes = operator.mixing()
    batch, doppler_bins, delay_bins, _, slots = codes.shape
    shape = [batch, doppler_bins, delay_bins, slots, variance.shape[-1]]
    w = Gaussian(codes.new_zeros(shape), variance)
    residual = first_residual(operator, w, noise_variance)
    messages = Messages(
        variance.new_ones([levels] + shape), variance.new_zeros(batch, 6, doppler_bins * shape[4], slots)
    )
    return State(operator, w, residual, messages, mixture, noise_variance)


def on_shortlist(state: State, shortlist: Shortlist, variance_scale: Tensor) -> State:
    """The state after a search. A new slot's variance is scaled, and its messages say nothing."""
    from_symbols = _take(state.messages.from_symbols.transpose(0, 1), 4, shortlist.order, 1.0).transpose(0, 1)
    messages = Messages(from_symbols.contiguous(), _take(state.messages.support, 3, shortlist.order, 0.0))
    is_new = (shortlist.order >= state.operator.taps.shape[1])[:, None, :, None]
    w = Gaussian(shortlist.w, shortlist.variance * torch.where(is_new, variance_scale, 1.0))
    return State(shortlist.operator, w, state.residual, messages, state.mixture, state.noise_variance)


def _take(x: Tensor, axis: int, slots: Tensor, fresh: float) -> Tensor:
    shape, view = list(x.shape), [1] * x.dim()
    shape[axis], view[0], view[axis] = slots.shape[1], slots.shape[0], slots.shape[1]
    joined = torch.cat([x, torch.full_like(x.narrow(axis, 0, 1), fresh)], axis)
    return joined.gather(axis, slots.clamp(max=x.shape[axis]).view(view).expand(shape))
