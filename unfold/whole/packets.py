"""From tracks to packets: combine each device's paths, read its symbols, and judge whether it sent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from unfold.core.bounded import Bounded, Range
from unfold.core.slots import slots_needed
from unfold.numerics import power, take
from unfold.whole.grid import Codebook, Grid, evidence
from unfold.whole.symbols import GainPrior, Reading, read_symbols
from unfold.whole.tracks import Tracks, assemble, energy, fields, leading, pick, siblings, strength

READER_CONSTANTS = {
    # A packet's evidence exceeds log(cells searched) by the margin. Its floor keeps noise out even if training meets
    # too few empty bursts to learn that.
    "activity_margin": Range(24, 22, 40),
    "activity_slope": Range(15, 4, 40),
    "error_floor_db": Range(-30, -45, -15),
    "gain_spread": Range(0.25, 0.1, 2),  # how much the logarithms of the devices' gains differ
    "temperature": Range(1.05, 0.5, 3),
    "confidence_slope": Range(1, 0.3, 2),
    "confidence_bias": Range(0, -3, 3),
}


class Packets(NamedTuple):
    """E packet slots, strongest first, with P path slots each."""

    device: Tensor  # [B, E], or -1 for a free slot
    activity_logits: Tensor  # [B, E]
    symbol_logits: Tensor  # [B, E, M, |A|]
    confidence_logits: Tensor  # [B, E], that all symbols are right if the device sent
    settled: Tensor  # [B, E], the probability that the Doppler's multiple of the spacing is right
    misfit: Tensor  # [B, E], how far the amplitudes are from the levels; 1 if noise explains it
    slots: Tensor  # [B, E, P], the paths' tracks, strongest first; -1 for none
    gains: Tensor  # [B, E, P] complex: a track's amplitudes over the levels
    slopes: Tensor  # [B, E, P]
    amplitudes: Tensor  # [B, E, M], over the gain: the levels and noise
    variance: Tensor  # [B, E, M], of that noise


def confidence(packets: Packets) -> Tensor:
    """The probability [B, E] that the device sent and all its symbols are right."""
    return (logsigmoid(packets.activity_logits) + logsigmoid(packets.confidence_logits)).exp()


class PacketReader(nn.Module):
    def __init__(self, devices: int, paths: int) -> None:
        super().__init__()
        self.devices, self.paths = devices, paths
        self.constants = Bounded(READER_CONSTANTS)

    def forward(self, tracks: Tracks, levels: Tensor, book: Codebook, grid: Grid, onsets: int) -> Packets:
        margin, slope, floor_db, spread, temperature = self.constants()[:5]
        slots = group(tracks, grid, self.devices, self.paths)
        shape = [slots.shape[0], slots.shape[1]]
        rows = [part.unflatten(1, (shape[1], -1)).flatten(0, 1) for part in fields(pick(tracks, slots.flatten(1)))]
        paths, listed = assemble(rows), (slots >= 0).flatten(0, 1)
        amplitudes, variance, ratios, shifts = combine(paths, listed)
        prior = like_the_others(
            energy(paths)[:, 0].view(shape), strength(paths)[:, 0].view(shape) > 6 * grid.bins, spread
        )
        reading = read_symbols(amplitudes, variance, levels, prior, 10 ** (floor_db / 10), temperature)

        cells = onsets * book.codes.shape[0] * book.codes.shape[1] * grid.length
        threshold = margin + math.log(cells) + noise_likeness(levels.detach())
        activity = slope * (evidence(reading.likelihood, book).clamp(min=1.0) / threshold).log()

        shift, size = reading.shift[:, None], power(reading.gain) + 1e-12
        ratios, shifts = take(ratios, shift)[:, 0], take(shifts, shift)[:, 0]
        return Packets(
            torch.where(slots[..., 0] >= 0, paths.device[:, 0].view(shape), -1),
            activity.view(shape),
            reading.logits.unflatten(0, shape),
            self.odds(reading).view(shape),
            reading.settled.view(shape),
            reading.misfit.view(shape),
            torch.where((ratios != 0).view_as(slots), slots, -1),
            (ratios * reading.gain[:, None]).view_as(slots),
            paths.slopes.gather(2, shifts[..., None]).view_as(slots),
            (take(amplitudes, shift)[:, 0] * (reading.gain.conj() / size)[:, None]).unflatten(0, shape),
            (take(variance, shift)[:, 0] / size[:, None]).unflatten(0, shape),
        )

    def reread(self, packets: Packets, amplitudes: Tensor, variance: Tensor, levels: Tensor) -> Packets:
        """The same packets, with their symbols read from other amplitudes [B, E, M]."""
        constants, shape = self.constants(), list(packets.device.shape)
        amplitudes, variance = amplitudes.flatten(0, 1)[:, None], variance.flatten(0, 1)[:, None]
        flat = GainPrior(torch.zeros_like(variance[..., 0]), torch.zeros_like(variance[..., 0]))
        reading = read_symbols(amplitudes, variance, levels, flat, 10 ** (constants[2] / 10), constants[4])
        device, activity, _, _, settled, _, slots, gains, slopes, before, doubt = packets
        logits, odds, misfit = reading.logits.unflatten(0, shape), self.odds(reading), reading.misfit.view(shape)
        return Packets(device, activity, logits, odds.view(shape), settled, misfit, slots, gains, slopes, before, doubt)

    def odds(self, reading: Reading) -> Tensor:
        slope, bias = self.constants()[5:]
        certainty = reading.certainty.detach().clamp(max=-1e-6)  # calibration must not bend the symbols' beliefs
        return slope * (certainty - (-certainty.expm1()).log()) + bias


def noise_likeness(levels: Tensor) -> Tensor:
    """How much more evidence levels of unit power need, since noise fits them better the more they surround zero.

    Evenly spaced positive levels have a variance below 1/4, and need none.
    """
    return 12 * (0.75 - power(levels.mean())).clamp(min=0.0)


def group(tracks: Tracks, grid: Grid, devices: int, paths: int) -> Tensor:
    """The tracks of each packet, [B, E, P], or -1."""
    level, related = energy(tracks).detach(), siblings(tracks, grid)
    leads = leading(tracks, grid)
    count = slots_needed(leads, min(devices, leads.shape[1]))
    lead = (strength(tracks).detach() * leads).argsort(dim=1, descending=True, stable=True)[:, :count]
    members = take(related & leads[..., None], lead)
    order = (members * level[:, None]).argsort(dim=2, descending=True, stable=True)[..., :paths]
    return torch.where(members.gather(2, order), order, -1)


def like_the_others(level: Tensor, clear: Tensor, spread: Tensor) -> GainPrior:
    """Expect each packet's gain near the mean of the others' [B, E]. It helps to tell a weak device from low levels."""
    own = 0.5 * (level.detach() + 1e-12).log() * clear
    others = clear.sum(1, keepdim=True) - clear.long()
    centre = (own.sum(1, keepdim=True) - own) / others.clamp(min=1)
    return GainPrior(centre.view(-1, 1), (others / (others + 1.3) / spread.square()).view(-1, 1))


def combine(paths: Tracks, listed: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Maximum-ratio combining of the paths [R, P] under each shift of the first: amplitudes and variance [R, K, M].

    Also each path's gain over the first's and its own shift, [R, K, P]. A track that does not carry the first one's
    symbols is no path, and gets a gain of 0.
    """
    first, precision = paths.amplitudes[:, 0], listed[..., None] / paths.variance
    weighted = paths.amplitudes * precision[:, :, None]
    match = (first.conj() @ weighted.flatten(1, 2).mT).unflatten(2, (listed.shape[1], -1))
    is_first = torch.arange(listed.shape[1], device=first.device) == 0
    same = torch.arange(first.shape[1], device=first.device)[:, None]
    shifts = torch.where(is_first, same, power(match).argmax(3))
    match = match.gather(3, shifts[..., None])[..., 0]
    norm = power(first) @ precision.mT + 1e-12
    coherent = power(match) / norm > 0.6 * (strength(paths)[:, None] - first.shape[2]).clamp(min=20.0)
    ratios = torch.where(is_first, 1.0, match / norm * coherent)

    chosen = weighted.gather(2, shifts.mT[..., None].expand_as(weighted)).transpose(1, 2)
    variance = 1 / (power(ratios) @ precision + 1e-3)
    return (chosen * ratios.conj()[..., None]).sum(2) * variance, variance, ratios, shifts
