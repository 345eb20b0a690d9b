"""A track is one path of one device, with amplitudes of its own. Tracks live in slots, so that bursts batch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.dsp.slots import slots_needed
from unfold.numerics import power, take
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.acquisition import Hits
from unfold.sensing.paths.combs import Combs
from unfold.sensing.paths.tables import CodeTables


class Tracks(NamedTuple):
    """In OFDM symbol n, i samples after `start + n * length`, a track is

        beam * phasor(frequency * (i - middle)) * sum_m X[n, m] phasor(m * (i - prefix) / M + phase @ modes[:, n, m]),

    where X is the DFT of the code times the amplitudes and the fading. The alphabet is not used until the end, and
    only it can tell the Doppler's multiple of the spacing for sure. So a track keeps all K, the best fitting first.
    """

    device: Tensor  # [B, D], or -1 for a free slot
    start: Tensor  # [B, D], its first sample
    phase: Tensor  # [B, D, modes], the coefficients of the `phase_model`
    fading: Tensor  # [B, D, degrees], the coefficients of the tables' `trends`
    beam: Tensor  # [B, D, Na], of unit norm
    frequencies: Tensor  # [B, D, K], the frequency offset within a symbol, in cycles a sample
    amplitudes: Tensor  # [B, D, K, M]
    variance: Tensor  # [B, D, M], of the amplitudes


def fields(tracks: Tracks) -> list[Tensor]:
    """TorchScript cannot iterate over a named tuple, or unpack a list into one: see `assemble`."""
    device, start, phase, fading, beam, frequencies, amplitudes, variance = tracks
    return [device, start, phase, fading, beam, frequencies, amplitudes, variance]


def assemble(parts: list[Tensor]) -> Tracks:
    device, start, phase, fading, beam, frequencies, amplitudes, variance = parts
    return Tracks(device, start, phase, fading, beam, frequencies, amplitudes, variance)


def no_tracks(signal: Tensor, tables: CodeTables, grid: Grid) -> Tracks:
    """One free slot for each burst of a signal [B, Na, time]."""
    bursts, shifts = signal.shape[0], 2 * grid.reach + 1
    zero = torch.zeros([bursts, 1], dtype=torch.long, device=signal.device)
    real = signal.real.new_zeros(bursts, 1, 1)
    return Tracks(
        device=zero - 1,
        start=zero,
        phase=real.expand(-1, -1, tables.modes.shape[0]),
        fading=real.expand(-1, -1, tables.trends.shape[0]),
        beam=signal.new_zeros(bursts, 1, signal.shape[1]),
        frequencies=real.expand(-1, -1, shifts),
        amplitudes=signal.new_zeros(bursts, 1, shifts, grid.bins),
        variance=real.expand(-1, -1, grid.bins) + 1,
    )


def best_frequency(tracks: Tracks) -> Tensor:
    """[B, D]."""
    return tracks.frequencies[:, :, 0]


def best_amplitudes(tracks: Tracks) -> Tensor:
    """[B, D, M]."""
    return tracks.amplitudes[:, :, 0]


def combs_of(tracks: Tracks) -> Combs:
    return Combs(tracks.device >= 0, best_frequency(tracks).detach(), tracks.beam.detach())


def strength(tracks: Tracks) -> Tensor:
    """Each track's energy over its noise, [B, D]."""
    return (power(best_amplitudes(tracks)) / tracks.variance).sum(-1) * (tracks.device >= 0)


def energy(tracks: Tracks) -> Tensor:
    return power(best_amplitudes(tracks)).mean(-1) * (tracks.device >= 0)


def only(tracks: Tracks, kept: Tensor) -> Tracks:
    """Free the slots that are not `kept` [B, D]."""
    device, start, phase, fading, beam, frequencies, amplitudes, variance = tracks
    device, amplitudes = torch.where(kept, device, -1), amplitudes * kept[..., None, None]
    return Tracks(device, start, phase, fading, beam, frequencies, amplitudes, variance)


def with_beam(tracks: Tracks, beam: Tensor) -> Tracks:
    device, start, phase, fading, _, frequencies, amplitudes, variance = tracks
    return Tracks(device, start, phase, fading, beam, frequencies, amplitudes, variance)


def pick(tracks: Tracks, order: Tensor) -> Tracks:
    return assemble([take(part, order) for part in fields(tracks)])


def join(first: Tracks, second: Tracks) -> Tracks:
    return assemble([torch.cat([one, other], dim=1) for one, other in zip(fields(first), fields(second))])  # noqa: B905


def from_hits(hits: Hits, beam: Tensor, threshold: float, tables: CodeTables, grid: Grid, slots: int) -> Tracks:
    """The strongest hits above a threshold as tracks, with flat amplitudes that only say how strong."""
    admitted = (hits.energy.detach() * (hits.evidence > threshold)).flatten(1)
    height, order = admitted.topk(min(slots, admitted.shape[1]))
    count = slots_needed(height > 0, height.shape[1])
    height, order = height[:, :count], order[:, :count]
    doppler, phase = (
        take(hits.doppler.detach().flatten(1), order),
        height.new_zeros(list(height.shape) + [len(tables.modes)]),
    )
    phase[..., phase_model.DOPPLER] = doppler - doppler.round()
    phase[..., phase_model.DELAY] = take(hits.fraction.flatten(1), order)
    frequencies = take(hits.frequency.flatten(1), order)[..., None].expand(-1, -1, 2 * grid.reach + 1)
    return Tracks(
        device=torch.where(height > 0, take(hits.device.flatten(1), order), -1),
        start=take(hits.start.flatten(1), order),
        phase=phase,
        fading=height.new_zeros(list(height.shape) + [tables.trends.shape[0]]),
        beam=take(beam, order // hits.device.shape[2]),
        frequencies=frequencies,
        amplitudes=height.sqrt().to(beam.dtype)[..., None, None].expand(-1, -1, frequencies.shape[2], grid.bins),
        variance=height.new_ones(list(height.shape) + [grid.bins]),
    )


def tracks_at(
    device: Tensor, delay: Tensor, f: Tensor, g: Tensor, signature: Tensor, tables: CodeTables, grid: Grid
) -> Tracks:
    """Tracks [B, D] from a delay in samples, a Doppler in cycles a symbol and a sample, and a gain on each antenna."""
    start = (delay.detach() - tuning.ON_SAMPLE).ceil().long() * int(grid.length > grid.bins)
    phase = pad(torch.stack([f - f.round(), delay - start], dim=-1), [0, tables.modes.shape[0] - 2])
    size, shifts = (power(signature).sum(-1, keepdim=True) + 1e-20).sqrt(), 2 * grid.reach + 1
    return Tracks(
        device=device,
        start=start,
        phase=phase,
        fading=delay.new_zeros(list(delay.shape) + [tables.trends.shape[0]]),
        beam=signature / size,
        frequencies=g[..., None].expand(-1, -1, shifts),
        amplitudes=size.to(signature.dtype)[..., None].expand(-1, -1, shifts, grid.bins),
        variance=delay.new_ones(list(delay.shape) + [grid.bins]),
    )


def load(tracks: Tracks, symbols: int, grid: Grid) -> Tensor:
    """The share [B, D, 1] of a track's T M values that other tracks' amplitudes also fit. All move at once, and
    would overshoot together."""
    used, frequency, beam = combs_of(tracks)
    offset = frequency * grid.bins
    apart = offset[..., None] - offset[:, None]
    lines = ((apart - apart.round()) * grid.span / grid.bins).sinc().square()
    together = (1 - (tracks.start[..., None] - tracks.start[:, None]).abs() / (symbols * grid.length)).clamp(min=0.0)
    overlap = lines * together * power(beam @ beam.mH) * used[:, None]
    return (overlap.sum(2, keepdim=True) - 1).clamp(min=0.0) / symbols


def siblings(tracks: Tracks, grid: Grid) -> Tensor:
    """[B, D, D]: whether two tracks are paths of one packet."""
    same = (tracks.device[..., None] == tracks.device[:, None]) & (tracks.device >= 0)[..., None]
    return same & ((tracks.start[..., None] - tracks.start[:, None]).abs() < tuning.PACKET_SYMBOLS * grid.length)


def outranked(rank: Tensor) -> Tensor:
    """[B, D, D]: whether the second track comes before the first. Of equals, the earlier slot does."""
    higher = rank[:, None] > rank[..., None]
    return higher | (rank[:, None] == rank[..., None]).tril(-1)


def leading(tracks: Tracks, grid: Grid) -> Tensor:
    """[B, D]: whether a track is the strongest of its packet."""
    return (tracks.device >= 0) & ~(siblings(tracks, grid) & outranked(energy(tracks))).any(2)


def is_echo(tracks: Tracks, rank: Tensor, tables: CodeTables, grid: Grid, doppler_bins: int = 1) -> Tensor:
    """[B, D]: whether a track of a higher rank has its device, delay and Doppler. Both would subtract one signal.

    A slot of W also holds the Dopplers that are whole bins away, so for slots give the number of `doppler_bins`.
    """
    delay = (tracks.start % grid.bins + tracks.phase[..., phase_model.DELAY]) / grid.bins
    place = torch.stack([tracks.phase[..., phase_model.DOPPLER] * doppler_bins, delay], dim=-1)
    apart = place[:, :, None] - place[:, None]
    in_doppler, in_delay = (apart - apart.round()).abs().unbind(-1)
    near = (in_doppler * tables.codes.shape[1] < tuning.ECHO_DOPPLER_BINS * doppler_bins) & (
        in_delay * grid.bins < tuning.ECHO_SAMPLES
    )
    return (siblings(tracks, grid) & near & outranked(rank)).any(2)
