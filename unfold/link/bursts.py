"""Noisy bursts with their truth, addressed by (seed, split, index)."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.link.direct import Channel
from unfold.link.draw import Split, Stream, Transmission, complex_normal, draw_codes, draw_transmission, generator
from unfold.link.modem import spread
from unfold.link.scenario import Scenario


class Truth(NamedTuple):
    """What a receiver should find. H is kept as two factors, a sixteenth of its size."""

    active: Tensor  # [B, U] bool
    symbols: Tensor  # [B, U, M], the alphabet index or -1 for silence
    response: Tensor  # [B, U*M, M(l), N], each tap u*M + l' before the array
    signature: Tensor  # [B, U, Na], each device over the angles
    noise_variance: Tensor  # [B]

    def channel(self, taps: Tensor) -> Tensor:
        """H at frame 0 on taps [B, S], as [B, S, M, N, Na]; zero where a tap is -1."""
        burst = torch.arange(len(taps), device=taps.device)[:, None]
        signature = self.signature[burst, taps // self.symbols.shape[-1]] * (taps >= 0)[..., None]
        return self.response[burst, taps][..., None] * signature[:, :, None, None]


class Bursts(NamedTuple):
    """A batch of bursts that share a codebook."""

    y: Tensor  # [B, Q, N, M, Na]
    codes: Tensor  # [U, Q, N, M]
    truth: Truth


def noise_variance(scenario: Scenario, clean: Tensor) -> float:
    """The paper's sigma^2 for a noiseless y. An empty burst counts as one device of unit power."""
    power = float(torch.view_as_real(clean).square().mean()) * 2 or 1 / (scenario.frames * scenario.doppler_bins)
    return power * 10 ** (-scenario.snr_db / 10)


def stack(batches: Sequence[Bursts]) -> Bursts:
    """Join batches that share a codebook."""
    truth = Truth(*(torch.cat(field) for field in zip(*(batch.truth for batch in batches), strict=True)))
    return Bursts(torch.cat([batch.y for batch in batches]), batches[0].codes, truth)


class Simulator:
    """Draws the bursts of one seed and split, all with one codebook."""

    def __init__(self, scenario: Scenario, seed: int = 0, split: Split = Split.TEST) -> None:
        self.scenario, self.seed, self.split = scenario, seed, split
        self.codes = draw_codes(scenario, generator(seed, split, Stream.CODES)).to(torch.complex64)

    def transmission(self, index: int, scenario: Scenario | None = None) -> Transmission:
        """The devices and paths of a burst."""
        return draw_transmission(scenario or self.scenario, generator(self.seed, self.split, Stream.DEVICES, index))

    def burst(self, index: int, scenario: Scenario | None = None, sent: Transmission | None = None) -> Bursts:
        """A batch of one. `scenario` may differ from the simulator's in all but the sizes."""
        scenario = scenario or self.scenario
        sent = sent or self.transmission(index, scenario)
        channel = Channel(scenario, sent, scenario.frames)
        clean = channel.receive(spread(scenario, self.codes, sent.symbols))
        variance = noise_variance(scenario, clean)
        return Bursts(self.add_noise(clean, variance, index), self.codes, _truth(sent, channel, variance))

    def bursts(self, indices: Iterable[int]) -> Bursts:
        return stack([self.burst(index) for index in indices])

    def add_noise(self, clean: Tensor, variance: float, index: int) -> Tensor:
        """One burst in single precision, with a batch axis."""
        noise = complex_normal(generator(self.seed, self.split, Stream.NOISE, index), *clean.shape)
        return (clean + math.sqrt(variance) * noise).to(torch.complex64)[None]


def _truth(sent: Transmission, channel: Channel, variance: float) -> Truth:
    taps, count = channel.taps().to(torch.complex64), len(sent.active)
    response = taps.new_zeros(count, *taps.shape[1:]).index_copy_(0, channel.devices, taps)
    signature = taps.new_zeros(count, channel.signature.shape[1])
    signature[channel.devices] = channel.signature.to(torch.complex64)
    symbols = torch.where(sent.active[:, None], sent.symbols, -1)
    fields = (sent.active, symbols, response.flatten(0, 1), signature, torch.tensor(variance))
    return Truth(*(field[None] for field in fields))
