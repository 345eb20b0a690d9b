"""What training lowers."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from unfold.link.bursts import Truth
from unfold.numerics import power
from unfold.receivers.detection import Beliefs

# Symbol and activity errors are rare, so their losses need weight to be heard beside log NMSE. Other names weigh 1.
WEIGHTS = {"map_symbols": 0.2, "symbols": 3.0, "activity": 10.0}
# Training meets few bursts of noise alone. Asking silent devices to stay this far below zero keeps such bursts empty.
SILENCE_MARGIN = 2.5


def total(losses: Mapping[str, Tensor], weights: Mapping[str, float] | None = None) -> Tensor:
    """The weighted sum. `weights` replace the default ones. A loss of weight 0 is left out, even if it is NaN."""
    chosen = dict.fromkeys(losses, 1.0) | WEIGHTS | dict(weights or {})
    terms = [chosen[name] * value if chosen[name] else torch.zeros_like(value) for name, value in losses.items()]
    return torch.stack(terms).sum()


def belief_losses(beliefs: Beliefs, truth: Truth) -> dict[str, Tensor]:
    """Compute the default losses of a receiver.

    Returns:
        Three scalars by name. `nmse` is the mean logarithm of the channel's NMSE. `symbols` is the cross-entropy of the
        symbols of the active devices that were detected. `activity` is the binary cross-entropy of the activity.
    """
    return {
        "nmse": log_nmse(beliefs.taps, beliefs.channel, truth),
        "symbols": symbol_loss(beliefs.symbol_logits, truth, truth.active & (beliefs.activity_logits > 0)),
        "activity": activity_loss(beliefs.activity_logits, truth),
    }


def nmse(taps: Tensor, channel: Tensor, truth: Truth) -> Tensor:
    """Compute the normalised mean squared error of a channel estimate, `||H - H_hat||^2 / ||H||^2`.

    Args:
        taps: The taps of the estimate, `[B, S]`, with -1 for an unused slot. No tap may appear twice in a burst.
        channel: The estimate on those taps, `[B, S, M, N, Na]`. On all other taps, the estimate is zero.
        truth: The ground truth.

    Returns:
        The linear ratio for each burst, `[B]`. It is 0 where the true channel is zero or unknown.
    """
    if truth.response.shape[1] == 0:  # a labelled capture has no true channel
        return truth.noise_variance.new_zeros(len(taps))
    bins = truth.symbols.shape[-1]
    energy = power(truth.response).sum((2, 3)) * power(truth.signature).sum(-1).repeat_interleave(bins, dim=1)
    listed = torch.zeros_like(energy).scatter_add(1, taps.clamp(min=0), (taps >= 0).to(energy.dtype)) > 0
    error = (power(channel - truth.channel(taps)).sum((2, 3, 4)) * (taps >= 0)).sum(1) + (energy * ~listed).sum(1)
    total = energy.sum(1)
    return error * (total > 0) / torch.where(total > 0, total, 1.0)


def log_nmse(taps: Tensor, channel: Tensor, truth: Truth) -> Tensor:
    """The logarithm gives every SNR the same say. Bursts without a true channel have none."""
    ratios = nmse(taps, channel, truth)[truth.response.flatten(1).ne(0).any(1)]
    return (ratios + 1e-9).log().sum() / max(len(ratios), 1)


def symbol_loss(logits: Tensor, truth: Truth, chosen: Tensor) -> Tensor:
    """The cross-entropy `loss` over the symbols of the devices `chosen` [B, U]; 0 if there are none."""
    losses = cross_entropy(logits[chosen].flatten(0, 1), truth.symbols[chosen].flatten(), reduction="none")
    return losses.sum() / max(len(losses), 1)


def activity_loss(logits: Tensor, truth: Truth) -> Tensor:
    return binary_cross_entropy_with_logits(logits, truth.active.to(logits.dtype))
