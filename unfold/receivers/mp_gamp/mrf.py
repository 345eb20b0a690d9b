"""The support prior (TSE): belief propagation on an Ising model, in log-ratios.

Each tap's support lives on a torus in Doppler, az and ay, so a site has six neighbours.
"""

import torch
from torch import Tensor

from unfold.numerics import stored


def neighbours(doppler_bins: int, array_z: int, array_y: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where each of a tap's messages [6 * N * Na] comes from, and whether that is another site.

    Message 2d reaches a site from the one before it along axis d, and message 2d + 1 from the one after. The index
    points to the sender's message in the opposite direction, which the sender must leave out.
    """
    sites = torch.arange(doppler_bins * array_y * array_z, device=device).view(doppler_bins, array_y, array_z)
    senders = torch.stack([sites.roll(1 - 2 * (side % 2), side // 2) for side in range(6)]).flatten(1)
    opposite = torch.arange(6, device=device).view(3, 2).flip(1).view(6, 1)
    return (opposite * sites.numel() + senders).flatten(), (senders != sites.flatten()).flatten()


def support_prior(
    evidence: Tensor, messages: Tensor, graph: tuple[Tensor, Tensor], alpha: Tensor, beta: Tensor, sweeps: int
) -> tuple[Tensor, Tensor]:
    """Lines 12 to 15: the log-ratios of zeta (`zitaupdate`) and of xi (`xiupdate`).

    Args:
        evidence: The log-ratio of rho, [B, N, M, S, Na].
        messages: The log-ratios of xi so far, [B, 6, N*Na, S].
        graph: From `neighbours`.
        alpha: Larger is sparser.
        beta: Larger makes larger blocks.
        sweeps: Parallel updates of all messages.
    """
    source, linked = graph
    total = evidence.sum(2) - 2 * alpha  # all l share one support
    field = total.mT.flatten(1, 2)
    bond = stored((2 * beta).exp())
    for _ in range(sweeps):
        odds = ((field + messages.sum(1))[:, None] - messages).clamp(-30.0, 30.0).exp()  # beyond that, it is saturated
        sent = stored(((odds * bond + 1) / (odds + bond)).log())
        messages = (sent.flatten(1, 2).index_select(1, source) * linked[:, None]).view(messages.shape)
    belief = total + messages.sum(1).unflatten(1, (total.shape[1], -1)).mT
    return stored(belief)[:, :, None] - evidence, messages
