"""From tracks to packets: combine each device's paths, demap its symbols, and judge whether it sent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from unfold.dsp.demapper import GainPrior, SoftSymbols, demap
from unfold.dsp.grid import Grid
from unfold.dsp.slots import slots_needed
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power, take
from unfold.sensing.paths import tuning
from unfold.sensing.paths.tables import CodeTables, evidence
from unfold.sensing.paths.tracks import Tracks, assemble, energy, fields, leading, pick, siblings, strength

DECODER_CONSTANTS = {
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
    shift_probability: Tensor  # [B, E], that the Doppler's multiple of the spacing is right
    level_error: Tensor  # [B, E], how far the amplitudes are from the levels; 1 if noise explains it
    slots: Tensor  # [B, E, P], the paths' tracks, strongest first; -1 for none
    gains: Tensor  # [B, E, P] complex: a track's amplitudes over the levels
    frequencies: Tensor  # [B, E, P]
    amplitudes: Tensor  # [B, E, M], over the gain: the levels and noise
    variance: Tensor  # [B, E, M], of that noise


def confidence(packets: Packets) -> Tensor:
    """The probability [B, E] that the device sent and all its symbols are right."""
    return (logsigmoid(packets.activity_logits) + logsigmoid(packets.confidence_logits)).exp()


def log_odds(log_probability: Tensor) -> Tensor:
    log_probability = log_probability.clamp(max=-1e-6)
    return log_probability - (-log_probability.expm1()).log()


class PacketDecoder(nn.Module):
    def __init__(self, scenario: Scenario, paths: int) -> None:
        super().__init__()
        self.paths, self.pilots, self.coarse = paths, scenario.pilots, scenario.complex_alphabet
        self.constants = Bounded(DECODER_CONSTANTS)

    def forward(self, tracks: Tracks, levels: Tensor, tables: CodeTables, grid: Grid, onsets: int) -> Packets:
        slots = group(tracks, grid, tracks.device.shape[1], self.paths)
        shape = [slots.shape[0], slots.shape[1]]
        rows = [part.unflatten(1, (shape[1], -1)).flatten(0, 1) for part in fields(pick(tracks, slots.flatten(1)))]
        paths, listed = assemble(rows), (slots >= 0).flatten(0, 1)
        amplitudes, variance, ratios, shifts = combine_paths(paths, listed)
        prior = like_the_others(
            energy(paths)[:, 0].view(shape),
            strength(paths)[:, 0].view(shape) > tuning.CLEAR_SYMBOL_SNR * grid.bins,
            self.constants.get("gain_spread"),
        )
        soft = self.soft_symbols(amplitudes, variance, levels, prior)

        cells = onsets * tables.codes.shape[0] * tables.codes.shape[1] * grid.length
        margin = tuning.ONE_PERIOD_NATS if grid.span == grid.bins else 0.0
        threshold = self.constants.get("activity_margin") + margin + math.log(cells) + noise_likeness(levels.detach())
        activity = (
            self.constants.get("activity_slope") * (evidence(soft.likelihood, tables).clamp(min=1.0) / threshold).log()
        )

        shift, size = soft.shift[:, None], power(soft.gain) + 1e-12
        ratios, shifts = take(ratios, shift)[:, 0], take(shifts, shift)[:, 0]
        return Packets(
            torch.where(slots[..., 0] >= 0, paths.device[:, 0].view(shape), -1),
            activity.view(shape),
            soft.logits.unflatten(0, shape),
            self.odds(soft).view(shape),
            soft.shift_probability.view(shape),
            soft.level_error.view(shape),
            torch.where((ratios != 0).view_as(slots), slots, -1),
            (ratios * soft.gain[:, None]).view_as(slots),
            paths.frequencies.gather(2, shifts[..., None]).view_as(slots),
            (take(amplitudes, shift)[:, 0] * (soft.gain.conj() / size)[:, None]).unflatten(0, shape),
            (take(variance, shift)[:, 0] / size[:, None]).unflatten(0, shape),
        )

    def corrected(self, packets: Packets, by_head: tuple[Tensor, Tensor], levels: Tensor) -> Packets:
        """Add what a head's amplitudes and variance [B, E, M] change in the demapper's logits and in the confidence."""
        device, activity, logits, odds, shift, error, slots, gains, frequencies, amplitudes, variance = packets
        mean = power(amplitudes).mean(2, keepdim=True) + 1e-12
        both = torch.stack([amplitudes / mean.sqrt(), by_head[0]]).flatten(0, 2)[:, None]
        noise = torch.stack([(variance / mean.detach()).clamp(max=1e6), by_head[1]]).flatten(0, 2)[:, None]
        flat = GainPrior(torch.zeros_like(noise[..., 0]), torch.zeros_like(noise[..., 0]))
        soft = self.soft_symbols(both, noise, levels, flat)
        before, after = soft.logits.view([2] + list(logits.shape)).unbind()
        change = self.odds(soft).view([2] + list(odds.shape)).diff(dim=0)[0]
        logits, odds = (logits - before + after).log_softmax(-1), odds + change
        return Packets(device, activity, logits, odds, shift, error, slots, gains, frequencies, amplitudes, variance)

    def soft_symbols(self, amplitudes: Tensor, variance: Tensor, levels: Tensor, prior: GainPrior) -> SoftSymbols:
        floor = 10 ** (self.constants.get("error_floor_db") / 10)
        return demap(
            amplitudes, variance, levels, prior, floor, self.constants.get("temperature"), self.pilots, self.coarse
        )

    def odds(self, soft: SoftSymbols) -> Tensor:
        logit = log_odds(soft.certainty.detach())  # calibration must not bend the symbols' beliefs
        return self.constants.get("confidence_slope") * logit + self.constants.get("confidence_bias")


def noise_likeness(levels: Tensor) -> Tensor:
    """How much more evidence levels of unit power need, since noise fits them better the more they surround zero."""
    return tuning.NOISE_LIKENESS_NATS * (tuning.POSITIVE_MEAN_POWER - power(levels.mean())).clamp(min=0.0)


def group(tracks: Tracks, grid: Grid, devices: int, paths: int) -> Tensor:
    """The tracks of each packet, [B, E, P], or -1."""
    level, related = energy(tracks).detach(), siblings(tracks, grid)
    is_main = leading(tracks, grid)
    count = slots_needed(is_main, min(devices, is_main.shape[1]))
    main = (strength(tracks).detach() * is_main).argsort(dim=1, descending=True, stable=True)[:, :count]
    members = take(related & is_main[..., None], main)
    order = (members * level[:, None]).argsort(dim=2, descending=True, stable=True)[..., :paths]
    return torch.where(members.gather(2, order), order, -1)


def like_the_others(level: Tensor, clear: Tensor, spread: Tensor) -> GainPrior:
    """Expect each packet's gain near the mean of the others' [B, E]. It helps to tell a weak device from low levels."""
    own = 0.5 * (level.detach() + 1e-12).log() * clear
    others = clear.sum(1, keepdim=True) - clear.long()
    centre = (own.sum(1, keepdim=True) - own) / others.clamp(min=1)
    return GainPrior(centre.view(-1, 1), (others / (others + tuning.GAIN_PRIOR_PACKETS) / spread.square()).view(-1, 1))


def combine_paths(paths: Tracks, listed: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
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
    own = (strength(paths)[:, None] - first.shape[2]).clamp(min=tuning.MIN_PATH_ENERGY)
    coherent = power(match) / norm > tuning.COHERENT_SHARE * own
    ratios = torch.where(is_first, 1.0, match / norm * coherent)

    chosen = weighted.gather(2, shifts.mT[..., None].expand_as(weighted)).transpose(1, 2)
    variance = 1 / (power(ratios) @ precision + 1e-3)
    return (chosen * ratios.conj()[..., None]).sum(2) * variance, variance, ratios, shifts
