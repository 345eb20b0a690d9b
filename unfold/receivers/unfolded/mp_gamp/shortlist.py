"""The shortlist of taps in the message passing's state: its start, and the exchange of weak taps for new ones.

An empty slot holds the tap U*M of a spare device whose code is zero, so no step of a layer needs a mask.
"""

import torch
from torch import Tensor

from unfold.receivers.unfolded.mp_gamp.denoiser import Mixture
from unfold.receivers.unfolded.mp_gamp.gamp import Gaussian, first_residual
from unfold.receivers.unfolded.mp_gamp.layer import Messages, State
from unfold.sensing.operator import SensingOperator


def first_state(
    operator: SensingOperator, variance: Tensor, mixture: Mixture, noise_variance: Tensor, levels: int
) -> State:
    """Line 1 of Algorithm 1, for a starting variance [B, S, Na] of W."""
    batch, doppler_bins, delay_bins, _, slots = operator.codes.shape
    shape = [batch, doppler_bins, delay_bins, slots, variance.shape[-1]]
    w = Gaussian(operator.codes.new_zeros(shape), variance[:, None].repeat(1, delay_bins, 1, 1))
    residual = first_residual(operator, w, noise_variance)
    messages = Messages(
        variance.new_ones([levels] + shape), variance.new_zeros(batch, 6, doppler_bins * shape[4], slots)
    )
    return State(operator, w, residual, messages, mixture, noise_variance)


def take_slots(codes: Tensor, states: list[State], slots: Tensor, used: Tensor) -> State:
    """The first state with the slots [B, S] of all the states laid end to end; emptied where not `used` [B, S]."""
    taps = torch.where(
        used, _take([state.operator.taps for state in states], 1, slots), (codes.shape[0] - 1) * codes.shape[2]
    )
    phi = _take([state.operator.phi for state in states], 1, slots)
    operator = SensingOperator.in_delay_time(
        codes, taps, phi, _take([state.operator.offset for state in states], 1, slots)
    )
    w = Gaussian(
        _take([state.w.mean for state in states], 3, slots), _take([state.w.variance for state in states], 2, slots)
    )
    messages = Messages(
        _take([state.messages.from_symbols.transpose(0, 1) for state in states], 4, slots).transpose(0, 1).contiguous(),
        _take([state.messages.support for state in states], 3, slots),
    )
    return State(operator, w, states[0].residual, messages, states[0].mixture, states[0].noise_variance)


def _take(parts: list[Tensor], axis: int, slots: Tensor) -> Tensor:
    joined = torch.cat(parts, axis)
    shape, view = list(joined.shape), [1] * joined.dim()
    shape[axis], view[0], view[axis] = slots.shape[1], slots.shape[0], slots.shape[1]
    return joined.gather(axis, slots.view(view).expand(shape))
