"""From tracks and packets to what users read: H on taps, and each path in physical units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.beams import nearest_direction, restored
from unfold.dsp.grid import Grid
from unfold.dsp.slots import slots_needed
from unfold.link.array import to_angles, visible
from unfold.numerics import padded, phasor, power, take
from unfold.receivers.detection import PathReport
from unfold.receivers.packets.decoder import Packets
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.operator import Link
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks


class PacketPaths(NamedTuple):
    """The paths [B, E, P] of the packets that were sent, as each begins."""

    listed: Tensor
    start: Tensor  # the delay is start + fraction
    fraction: Tensor
    doppler_cycles: Tensor  # the Doppler times Tsym
    response: Tensor  # [B, E, P, N, M]: the gain on each sample of the first frame's useful parts, before the array
    beam: Tensor  # [B, E, Na], in the capture's units
    cosines: Tensor  # [B, E, 2]


def paths_of(
    tracks: Tracks,
    packets: Packets,
    gain: Tensor,
    response: Tensor | None,
    tables: CodeTables,
    link: Link,
    doppler_bins: int,
) -> PacketPaths:
    """The front end took `gain` [B, Na] out of each antenna, and bent the beams by `response` [B, Na, Na]."""
    grid, length = link.grid, link.symbol_samples
    slots, symbols, bins = packets.slots, tables.codes.shape[1], grid.bins
    listed = (slots >= 0) & (packets.activity_logits > 0)[..., None]
    coefficients = take(tracks.phase, slots.flatten(1)).unflatten(1, (slots.shape[1], -1))
    start = take(tracks.start, slots.flatten(1)).view_as(slots)
    beams = take(tracks.beam, slots.flatten(1)).unflatten(1, (slots.shape[1], -1))

    # The phase model is centred on the middle of the band and the burst. Users count from subcarrier 0 and the start.
    middle = (bins - 1) / (2 * bins)
    phase = coefficients @ tables.modes[:, :, 0]
    drift, bend = coefficients[..., phase_model.DRIFT], tables.modes[phase_model.CHIRP, :, 0]
    doppler = coefficients[..., phase_model.DOPPLER] + drift * middle / symbols
    doppler = doppler + coefficients[..., phase_model.CHIRP] * (bend[1] - bend[0])
    fraction = coefficients[..., phase_model.DELAY] - 0.5 * drift
    place = (
        torch.arange(grid.length - bins, grid.length, device=start.device) - (grid.length - 1) / 2 - start[..., None]
    )
    fading = take(tracks.fading, slots.flatten(1)).unflatten(1, (slots.shape[1], -1)) @ tables.trends[:, :doppler_bins]
    within = phasor(packets.frequencies[..., None] * place)
    scale = packets.gains * (beams * beams[:, :, :1].conj()).sum(-1) * listed / tables.gain[packets.device][..., None]
    scale = scale * math.sqrt(bins / grid.length)
    beam = beams[:, :, 0] if response is None else restored(beams[:, :, 0], response, grid)
    return PacketPaths(
        listed,
        start,
        fraction,
        doppler + (packets.frequencies * length - doppler).round(),
        (scale[..., None] * fading.exp() * phasor(phase[..., :doppler_bins]))[..., None] * within[..., None, :],
        beam * gain[:, None],
        visible(nearest_direction(beam.detach(), grid)),
    )


def channel_on_taps(paths: PacketPaths, device: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """`HDDA`: the strongest taps [B, S], and H on them. A fractional delay reaches every tap."""
    bins = grid.bins
    delay = paths.start % bins + paths.fraction
    kernel = torch.fft.ifft(phasor(-delay[..., None] * torch.arange(bins, device=delay.device) / bins))
    response = torch.fft.fft(paths.response.mT, norm="forward")
    by_tap = kernel.mT @ response.flatten(3)
    level = power(by_tap.detach()).sum(-1)
    rank = (level * (level > tuning.MIN_TAP_SHARE * level.sum(2, keepdim=True))).flatten(1)
    first = (level == level.amax(2, keepdim=True)).flatten(1) & (rank > 0)  # so that a crowd leaves each device a tap
    most = (tuning.TAPS_REPORTED * paths.listed.any(2).sum(1, keepdim=True)).clamp(min=tuning.AMPLE_TAPS)
    order = rank.masked_fill(first, torch.inf).argsort(dim=1, descending=True, stable=True)
    rank = rank * (order.argsort(dim=1) < most)
    slots = max(slots_needed(rank > 0, rank.shape[1]), 2 * tuning.LEAST_REPORTED)
    order = rank.argsort(dim=1, descending=True, stable=True)[:, :slots]
    used = take(rank, order) > 0
    taps = torch.where(used, take(device, order // bins) * bins + order % bins, -1)
    signature = take(to_angles(paths.beam, grid.array_z), order // bins) * used[..., None]
    channel = (take(by_tap.flatten(1, 2), order)[..., None] * signature[:, :, None]).unflatten(2, (bins, -1))
    return padded(taps, slots, -1), padded(channel, slots, 0)


def describe(
    paths: PacketPaths, packets: Packets, grid: Grid, symbol_s: float, slots: int, path_slots: int, has_delays: bool
) -> PathReport:
    """The report in `slots` device slots. y `has_delays` only modulo M."""
    present, listed = paths.listed.any(-1), paths.listed
    delay = paths.start + paths.fraction
    order = (~present).long().argsort(dim=1, stable=True)
    return PathReport(
        padded(take(torch.where(present, packets.device, -1), order), slots, -1),
        padded(take(paths.cosines * present[..., None], order), slots, 0),
        _filled(torch.where(listed, delay.round().long() % grid.bins, -1), order, slots, path_slots, -1),
        _filled(paths.response[..., 0, 0] * paths.beam[..., :1], order, slots, path_slots, 0),
        _filled(paths.doppler_cycles / symbol_s * listed, order, slots, path_slots, 0),
        _filled(
            listed & (packets.shift_probability > tuning.RESOLVED_PROBABILITY)[..., None], order, slots, path_slots, 0
        ),
        _filled(delay * listed, order, slots, path_slots, 0) if has_delays else None,
    )


def _filled(x: Tensor, order: Tensor, slots: int, path_slots: int, value: int) -> Tensor:
    return pad(padded(take(x, order), slots, value), [0, path_slots - x.shape[2]], value=float(value))
