"""A track is one path of one device, with amplitudes of its own. Tracks live in slots, so that bursts batch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.numerics import power
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.tables import CodeTables, evidence, noise_peak


class Tracks(NamedTuple):
    """In OFDM symbol n, i samples after `start + n * length`, a track is

        beam * phasor(frequency * (i - middle)) * sum_m X[n, m] phasor(m * (i - prefix) / M + phase @ modes[:, n, m]),

    where X is the DFT of the code times the amplitudes and the fading. Only the alphabet can tell the Doppler's
    multiple of the spacing for sure. So the readout gives a track one row for each of J shifts, the best fitting first.
    """

    device: Tensor  # [B, S], or -1 for a free slot
    start: Tensor  # [B, S], its first sample
    phase: Tensor  # [B, S, modes], the coefficients of the `phase_model`
    fading: Tensor  # [B, S, degrees], the coefficients of the tables' `trends`
    beam: Tensor  # [B, S, K], of unit norm, on the last axis of W
    frequencies: Tensor  # [B, S, J], the frequency offset within a symbol, in cycles a sample
    amplitudes: Tensor  # [B, S, J, M], as last measured, on the scale of W and in the order of the symbols
    variance: Tensor  # [B, S, M], of the amplitudes


def fields(tracks: Tracks) -> list[Tensor]:
    """TorchScript cannot iterate over a named tuple, or unpack a list into one: see `assemble`."""
    device, start, phase, fading, beam, frequencies, amplitudes, variance = tracks
    return [device, start, phase, fading, beam, frequencies, amplitudes, variance]


def assemble(parts: list[Tensor]) -> Tracks:
    device, start, phase, fading, beam, frequencies, amplitudes, variance = parts
    return Tracks(device, start, phase, fading, beam, frequencies, amplitudes, variance)


def tracks_at(
    device: Tensor, delay: Tensor, f: Tensor, g: Tensor, signature: Tensor, tables: CodeTables, grid: Grid
) -> Tracks:
    """Tracks [B, S] from a delay in samples, a Doppler in cycles a symbol and a sample, and a gain on each beam."""
    start = (delay.detach() - tuning.ON_SAMPLE).ceil().long() * int(grid.length > grid.bins)
    phase = pad(torch.stack([f - f.round(), delay - start], dim=-1), [0, tables.modes.shape[0] - 2])
    size = (power(signature).sum(-1, keepdim=True) + 1e-20).sqrt()
    return Tracks(
        device=device,
        start=start,
        phase=phase,
        fading=delay.new_zeros(list(delay.shape) + [tables.trends.shape[0]]),
        beam=signature / size,
        frequencies=g[..., None],
        amplitudes=size.to(signature.dtype)[..., None].expand(-1, -1, 1, grid.bins),
        variance=delay.new_ones(list(delay.shape) + [grid.bins]),
    )


def best_frequency(tracks: Tracks) -> Tensor:
    """[B, S]."""
    return tracks.frequencies[:, :, 0]


def best_amplitudes(tracks: Tracks) -> Tensor:
    """[B, S, M]."""
    return tracks.amplitudes[:, :, 0]


def strength(tracks: Tracks) -> Tensor:
    """Each track's energy over its noise, [B, S]."""
    return (power(best_amplitudes(tracks)) / tracks.variance).sum(-1) * (tracks.device >= 0)


def energy(tracks: Tracks) -> Tensor:
    return power(best_amplitudes(tracks)).mean(-1) * (tracks.device >= 0)


def only(tracks: Tracks, kept: Tensor) -> Tracks:
    """Free the slots that are not `kept` [B, S]."""
    device, start, phase, fading, beam, frequencies, amplitudes, variance = tracks
    device, amplitudes = torch.where(kept, device, -1), amplitudes * kept[..., None, None]
    return Tracks(device, start, phase, fading, beam, frequencies, amplitudes, variance)


def pick(tracks: Tracks, order: Tensor) -> Tracks:
    bursts = torch.arange(order.shape[0], device=order.device)[:, None]
    return assemble([part[bursts, order] for part in fields(tracks)])


def join(first: Tracks, second: Tracks) -> Tracks:
    return assemble([torch.cat([one, other], dim=1) for one, other in zip(fields(first), fields(second))])  # noqa: B905


def load(tracks: Tracks, symbols: int, grid: Grid) -> Tensor:
    """The share [B, S, 1] of a track's T M values that other tracks' amplitudes also fit. All move at once, and
    would overshoot together."""
    offset, beam = best_frequency(tracks).detach() * grid.bins, tracks.beam.detach()
    apart = offset[..., None] - offset[:, None]
    lines = ((apart - apart.round()) * (grid.span / grid.bins)).sinc().square()
    together = (1 - (tracks.start[..., None] - tracks.start[:, None]).abs() / (symbols * grid.length)).clamp(min=0.0)
    overlap = lines * together * power(beam @ beam.mH) * (tracks.device >= 0)[:, None]
    return (overlap.sum(2, keepdim=True) - 1).clamp(min=0.0) / symbols


def siblings(tracks: Tracks, grid: Grid) -> Tensor:
    """[B, S, S]: whether two tracks are paths of one packet."""
    same = (tracks.device[..., None] == tracks.device[:, None]) & (tracks.device >= 0)[..., None]
    return same & ((tracks.start[..., None] - tracks.start[:, None]).abs() < tuning.PACKET_SYMBOLS * grid.length)


def outranked(rank: Tensor) -> Tensor:
    """[B, S, S]: whether the second track comes before the first. Of equals, the earlier slot does."""
    higher = rank[:, None] > rank[..., None]
    return higher | (rank[:, None] == rank[..., None]).tril(-1)


def leading(tracks: Tracks, grid: Grid) -> Tensor:
    """[B, S]: whether a track is the strongest of its packet."""
    return (tracks.device >= 0) & ~(siblings(tracks, grid) & outranked(energy(tracks))).any(2)


def is_echo(tracks: Tracks, rank: Tensor, related: Tensor, symbols: int, grid: Grid, doppler_bins: int) -> Tensor:
    """[B, S]: whether a `related` track of a higher rank has its delay and Doppler. Both would subtract one signal.

    A slot of W also holds the Dopplers that are whole bins away, if it has several `doppler_bins`.
    """
    delay = (tracks.start % grid.bins + tracks.phase[..., phase_model.DELAY]) / grid.bins
    place = torch.stack([tracks.phase[..., phase_model.DOPPLER] * doppler_bins, delay])
    near = is_unresolved(place[..., None] - place[:, :, None], symbols, grid, doppler_bins)
    return (related & near & outranked(rank)).any(2)


def is_unresolved(apart: Tensor, symbols: int, grid: Grid, doppler_bins: int) -> Tensor:
    """For differences [2, ...] in Doppler, in bins, and in delay, in periods. Both are cyclic."""
    in_doppler, in_delay = (apart - apart.round()).abs().unbind()
    near_in_doppler = in_doppler < tuning.ECHO_DOPPLER_BINS * doppler_bins / symbols
    return near_in_doppler & (in_delay < tuning.ECHO_SAMPLES / grid.bins)


def worth_keeping(tracks: Tracks, margin: float, tables: CodeTables, grid: Grid, doppler_bins: int) -> Tensor:
    """Which tracks [B, S] are not noise, an echo, or residue from cancelling a stronger one."""
    clear = evidence(strength(tracks).detach(), tables) > noise_peak(tables, margin)
    level, beam, related = energy(tracks).detach(), tracks.beam.detach(), siblings(tracks, grid)
    shadow = torch.where(related, tuning.RESIDUE_WITH_CODE, tuning.RESIDUE_IN_BEAM * power(beam @ beam.mH))
    echo = is_echo(tracks, level, related, tables.codes.shape[1], grid, doppler_bins)
    return clear & (level > (shadow * level[:, None]).amax(2)) & ~echo
