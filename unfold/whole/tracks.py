"""A track is one path of one device, with amplitudes of its own. Tracks live in slots, so that bursts batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.core.slots import slots_needed
from unfold.numerics import power, take
from unfold.whole.grid import Codebook, Grid
from unfold.whole.identify import Sightings


class Tracks(NamedTuple):
    """In OFDM symbol n, i samples after `start + n * length`, a track is

        beam * phasor(slope * (i - middle)) * sum_m X[n, m] phasor(m * (i - prefix) / M + curve @ modes[:, n, m]),

    where X is the DFT of the code times the amplitudes and the fading. The alphabet is not used until the end, and
    only it can tell the Doppler's multiple of the spacing for sure. So a track keeps all K, the best fitting first.
    """

    device: Tensor  # [B, D], or -1 for a free slot
    start: Tensor  # [B, D], its first sample
    curve: Tensor  # [B, D, 8], the weights of `phase_modes`: the Doppler, the delay after `start`, its drift, ...
    fading: Tensor  # [B, D, 2], the weights of the codebook's `trends`
    beam: Tensor  # [B, D, Na], of unit norm
    slopes: Tensor  # [B, D, K], the Doppler within a symbol, in cycles a sample
    amplitudes: Tensor  # [B, D, K, M]
    variance: Tensor  # [B, D, M], of the amplitudes


def fields(tracks: Tracks) -> list[Tensor]:
    device, start, curve, fading, beam, slopes, amplitudes, variance = tracks
    return [device, start, curve, fading, beam, slopes, amplitudes, variance]


def assemble(parts: list[Tensor]) -> Tracks:
    return Tracks(parts[0], parts[1], parts[2], parts[3], parts[4], parts[5], parts[6], parts[7])


def strength(tracks: Tracks) -> Tensor:
    """Each track's energy over its noise, [B, D]."""
    return (power(tracks.amplitudes[:, :, 0]) / tracks.variance).sum(-1) * (tracks.device >= 0)


def energy(tracks: Tracks) -> Tensor:
    return power(tracks.amplitudes[:, :, 0]).mean(-1) * (tracks.device >= 0)


def only(tracks: Tracks, kept: Tensor) -> Tracks:
    """Free the slots that are not `kept` [B, D]."""
    parts = fields(tracks)
    parts[0], parts[6] = torch.where(kept, tracks.device, -1), tracks.amplitudes * kept[..., None, None]
    return assemble(parts)


def pick(tracks: Tracks, order: Tensor) -> Tracks:
    return assemble([take(part, order) for part in fields(tracks)])


def join(first: Tracks, second: Tracks) -> Tracks:
    return assemble([torch.cat([one, other], dim=1) for one, other in zip(fields(first), fields(second))])  # noqa: B905


def from_sightings(seen: Sightings, beam: Tensor, threshold: float, book: Codebook, grid: Grid, slots: int) -> Tracks:
    """The strongest sightings above a threshold as tracks, with flat amplitudes that only say how strong."""
    admitted = (seen.energy * (seen.evidence > threshold)).flatten(1)
    height, order = admitted.topk(min(slots, admitted.shape[1]))
    count = slots_needed(height > 0, height.shape[1])
    height, order = height[:, :count], order[:, :count]
    doppler = take(seen.doppler.flatten(1), order)
    head = torch.stack([doppler - doppler.round(), take(seen.fraction.flatten(1), order)], dim=-1)
    slopes = take(seen.slope.flatten(1), order)[..., None].expand(-1, -1, 2 * grid.reach + 1)
    return Tracks(
        torch.where(height > 0, take(seen.device.flatten(1), order), -1),
        take(seen.start.flatten(1), order),
        torch.nn.functional.pad(head, [0, book.modes.shape[0] - 2]),
        height.new_zeros(list(height.shape) + [book.trends.shape[0]]),
        take(beam, order // seen.device.shape[2]),
        slopes,
        height.sqrt().to(beam.dtype)[..., None, None].expand(-1, -1, slopes.shape[2], grid.bins),
        height.new_ones(list(height.shape) + [grid.bins]),
    )


def siblings(tracks: Tracks, grid: Grid) -> Tensor:
    """[B, D, D]: whether two tracks are paths of one packet."""
    same = (tracks.device[..., None] == tracks.device[:, None]) & (tracks.device >= 0)[..., None]
    return same & ((tracks.start[..., None] - tracks.start[:, None]).abs() < 2 * grid.length)


def outranked(rank: Tensor) -> Tensor:
    """[B, D, D]: whether the second track comes before the first. Of equals, the earlier slot does."""
    higher = rank[:, None] > rank[..., None]
    return higher | (rank[:, None] == rank[..., None]).tril(-1)


def leading(tracks: Tracks, grid: Grid) -> Tensor:
    """[B, D]: whether a track is the strongest of its packet."""
    return (tracks.device >= 0) & ~(siblings(tracks, grid) & outranked(energy(tracks))).any(2)


def is_echo(tracks: Tracks, rank: Tensor, book: Codebook, grid: Grid) -> Tensor:
    """[B, D]: whether a track of a higher rank has its device, delay and Doppler. Both would subtract one signal."""
    delay = (tracks.start % grid.bins + tracks.curve[..., 1]) / grid.bins
    place = torch.stack([tracks.curve[..., 0], delay], dim=-1)
    apart = place[:, :, None] - place[:, None]
    apart = (apart - apart.round()).abs()
    near = (apart[..., 0] * book.codes.shape[1] < 1.2) & (apart[..., 1] * grid.bins < 0.8)
    return (siblings(tracks, grid) & near & outranked(rank)).any(2)
