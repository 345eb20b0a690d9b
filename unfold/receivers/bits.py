"""Soft bits, for a channel decoder behind any receiver."""

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.receivers.detection import Beliefs, Detection

LARGEST_LLR = 60.0  # far beyond any error rate that can be measured, and safe for a decoder's exponentials


def bit_llrs(soft: Beliefs | Detection | Tensor, labels: Tensor | None = None) -> Tensor:
    """Compute the log-likelihood ratio `log P(1) - log P(0)` of each bit. It is finite, and differentiable.

    The ratios assume that the device sent. Those of a device that was not detected are 0 for a power of two levels.

    Args:
        soft: `Beliefs`, a `Detection`, or the logits of the symbols, `[..., M, A]`.
        labels: The bits of each level, `[A, bits]`, such as a Gray code. The default is the level's index in binary,
            with the most significant bit first, as in a packet's payload.

    Returns:
        The ratios `[..., M, bits]`, within plus and minus 60.
    """
    if isinstance(soft, Detection):
        soft = soft.probabilities.clamp(min=torch.finfo(soft.probabilities.dtype).tiny).log()
    logits = soft.symbol_logits if isinstance(soft, Beliefs) else soft
    count = logits.shape[-1]
    if logits.isnan().any():
        raise InputError("the logits of the symbols hold NaN")
    if labels is None:
        labels = torch.arange(count)[:, None] >> torch.arange((count - 1).bit_length()).flip(0) & 1
    if labels.dim() != 2 or len(labels) != count or not ((labels == 0) | (labels == 1)).all():
        raise InputError(f"labels must hold 0 or 1 in the shape [{count}, bits], found shape {list(labels.shape)}")
    logits, ones = logits.nan_to_num(posinf=1e30, neginf=-1e30)[..., None], labels.to(logits.device).bool()
    one, zero = (torch.where(chosen, logits, -1e35).logsumexp(-2) for chosen in (ones, ~ones))
    return (one - zero).clamp(-LARGEST_LLR, LARGEST_LLR)
