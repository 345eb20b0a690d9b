"""The active set: some iterations skip the idle taps. Few of the U*M taps hold a path, but each costs the same."""

import torch
from torch import Tensor

from unfold.receivers.mp_gamp.em import tap_energy
from unfold.receivers.mp_gamp.gamp import Gaussian
from unfold.receivers.mp_gamp.layer import Messages, Output, State
from unfold.sensing.operator import SensingOperator
from unfold.sensing.taps.matrix import TapMatrix

# A tap is idle while all its entries together hold less than this share of the noise on one entry.
IDLE = 0.1
# Taps come in blocks of this many, so that a compiled denoiser meets few shapes.
BLOCK = 32


def active_slots(state: State, output: Output) -> Tensor | None:
    """The slots that no burst of the batch can do without; None if those are more than half."""
    weight = output.observed.variance.mean(1).reciprocal()  # [B, S, Na]
    believed = (output.posterior.w_power.sum((1, 2)) * weight).sum(-1)
    # Damping keeps some of what earlier iterations believed.
    kept = (state.w.variance.sum(1) * weight).sum(-1) * state.w.mean.shape[1]
    held = torch.maximum(believed, kept + tap_energy(state.w.mean) * weight.mean(-1)).amax(0)
    count = (int((~(held < IDLE)).sum()) // BLOCK + 1) * BLOCK
    return held.topk(count).indices.sort().values if 2 * count <= len(held) else None


def only(state: State, slots: Tensor) -> State:
    """The state on these slots alone."""
    old, matrix = state.operator, state.operator.tap_matrix()
    matrix = TapMatrix(matrix.codes[..., slots], matrix.code_power[..., slots], old.phi[:, slots], matrix.dft)
    operator = SensingOperator(old.taps[:, slots], matrix.phi, old.offset[:, slots], matrix, None)  # type: ignore[arg-type]
    w = Gaussian._make(field.index_select(-2, slots) for field in state.w)
    messages = Messages(state.messages.from_symbols.index_select(-2, slots), state.messages.support[..., slots])
    return state._replace(operator=operator, w=w, messages=messages)


def rejoined(whole: State, part: State, slots: Tensor) -> State:
    """`part`, which went on with these slots, and the other slots as `whole` left them."""
    operator = whole.operator.with_phi(whole.operator.phi.index_copy(1, slots, part.operator.phi))
    w = Gaussian._make(old.index_copy(-2, slots, new) for old, new in zip(whole.w, part.w, strict=True))
    messages = Messages(
        whole.messages.from_symbols.index_copy(-2, slots, part.messages.from_symbols),
        whole.messages.support.index_copy(-1, slots, part.messages.support),
    )
    return part._replace(operator=operator, w=w, messages=messages)
