"""Noisy bursts with their truth, addressed by (seed, split, index)."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.band import Band
from unfold.link.channels import ChannelModel
from unfold.link.direct import Channel, is_exact
from unfold.link.draw import (
    Split,
    Stream,
    Transmission,
    complex_normal,
    draw_codes,
    draw_transmission,
    generator,
    white_noise,
)
from unfold.link.impairments import draw_carriers, draw_phase_noise
from unfold.link.interferers import Interferers
from unfold.link.modem import spread, useful_parts, useful_parts_to_y, y_to_useful_parts
from unfold.link.scenario import Scenario
from unfold.link.waveform import at_antennas
from unfold.numerics import padded, power, take


class Truth(NamedTuple):
    """The ground truth of a batch of bursts.

    To save memory, the channel H is stored as two factors, `response` and `signature`.

    Attributes:
        active: Whether each device transmitted, `[B, U]`.
        symbols: The alphabet index of each symbol, `[B, U, M]`. It is -1 for a silent device.
        response: The complex response of each tap over delay and Doppler, without the array, `[B, U*M, M, N]`.
        signature: The complex response of each device over the angles, `[B, U, Na]`.
        noise_variance: The noise variance of each burst, `[B]`.
        paths: The delay in samples, the Doppler shift in Hz and the power of each device's four strongest paths,
            `[B, U, 4, 3]`. A path that was not sent has no power. For a capture, it is empty.
    """

    active: Tensor
    symbols: Tensor
    response: Tensor
    signature: Tensor
    noise_variance: Tensor
    paths: Tensor = torch.zeros(0)

    def channel(self, taps: Tensor) -> Tensor:
        """Return the true channel H at frame 0, `[B, S, M, N, Na]`, on `taps` `[B, S]`. It is zero for a tap of -1."""
        burst = torch.arange(len(taps), device=taps.device)[:, None]
        signature = self.signature[burst, taps // self.symbols.shape[-1]] * (taps >= 0)[..., None]
        return self.response[burst, taps][..., None] * signature[:, :, None, None]


class Bursts(NamedTuple):
    """A batch of demodulated bursts that share one codebook.

    Attributes:
        y: The complex received signal in the delay-Doppler-angle domain, `[B, Q, N, M, Na]`.
        codes: The complex spreading codes, `[U, Q, N, M]`.
        truth: What was transmitted, and through which channel.
    """

    y: Tensor
    codes: Tensor
    truth: Truth


class SampledBursts(NamedTuple):
    """A batch of bursts as raw antenna samples, including the cyclic prefixes.

    Attributes:
        samples: The complex samples, `[B, time, Na]`. The time axis has `Q * N * (prefix + M)` samples.
        codes: The complex spreading codes, `[U, Q, N, M]`.
        truth: What was transmitted, and through which channel.
    """

    samples: Tensor
    codes: Tensor
    truth: Truth


Batch = TypeVar("Batch", Bursts, SampledBursts)


def noise_variance(scenario: Scenario, clean: Tensor) -> float:
    """The paper's sigma^2 for a noiseless y, or its useful parts. An empty burst counts as one device of unit power."""
    if scenario.fixed_noise_variance is not None:
        return scenario.fixed_noise_variance
    level = float(torch.view_as_real(clean.detach()).square().mean()) * 2
    return (level or 1 / (scenario.frames * scenario.doppler_bins)) * 10 ** (-scenario.snr_db / 10)


def stack(batches: Sequence[Batch]) -> Batch:
    """Join batches of one kind that share a codebook."""
    truth = Truth(*(torch.cat(field) for field in zip(*(batch.truth for batch in batches), strict=True)))
    return type(batches[0])(torch.cat([batch[0] for batch in batches]), batches[0].codes, truth)


class Simulator:
    """Draws the bursts of one seed and split, all with one codebook.

    If the scenario names a user's channel or codes, `io.own_link.simulator_for` opens them and passes them here.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        split: Split = Split.TEST,
        channel: ChannelModel | None = None,
        codes: Tensor | None = None,
    ) -> None:
        if (scenario.channel and channel is None) or (scenario.codes_file and codes is None):
            raise ValueError("this scenario names a channel or codes of its own: call `simulator_for`")
        self.scenario, self.seed, self.split, self.channel = scenario, seed, split, channel
        codes = draw_codes(scenario, generator(seed, split, Stream.CODES)) if codes is None else codes
        self.codes = codes.to(torch.complex64)

    def with_codes(self, codes: Tensor) -> "Simulator":
        """The same devices, paths and noise with another codebook. The bursts are differentiable in it."""
        other = copy.copy(self)
        other.codes = codes
        return other

    def transmission(self, index: int, scenario: Scenario | None = None) -> Transmission:
        """The devices and paths of a burst."""
        return draw_transmission(scenario or self.scenario, self._generator(Stream.DEVICES, index), self.channel)

    def phase_noise(self, index: int, scenario: Scenario, sent: Transmission) -> Tensor | None:
        """The phase noise of a burst's active devices, for `path_waveforms`."""
        return draw_phase_noise(scenario, self._generator(Stream.PHASE_NOISE, index), int(sent.active.sum()))

    def burst(self, index: int, scenario: Scenario | None = None, sent: Transmission | None = None) -> Bursts:
        """A batch of one. `scenario` may differ from the simulator's in all but the sizes and the kind of codes."""
        scenario = scenario or self.scenario
        sent = sent or self.transmission(index, scenario)
        channel = Channel(scenario, sent, scenario.frames)
        if is_exact(scenario):
            clean = channel.receive(spread(scenario, self.codes, sent.symbols))
            variance = noise_variance(scenario, clean)
        else:
            received, variance = self._received(index, scenario, sent, None, with_prefixes=False)
            clean = useful_parts_to_y(scenario, received.unflatten(0, (scenario.frames, -1, scenario.delay_bins)))
        return Bursts(self.add_noise(clean, variance, index), self.codes, truth_of(sent, channel, variance))

    def sampled(
        self,
        index: int,
        scenario: Scenario | None = None,
        sent: Transmission | None = None,
        levels: Tensor | None = None,
    ) -> SampledBursts:
        """Every sample of the same burst as `burst` gives: demodulated, they are its y, noise included.

        `levels`, at unit mean power, replace the alphabet's. The samples are differentiable in them; the noise's
        variance is not, so set `ebn0_db` to train them.
        """
        scenario = scenario or self.scenario
        sent = sent or self.transmission(index, scenario)
        if levels is not None and levels.shape != (len(scenario.alphabet),):
            raise InputError(f"expected {len(scenario.alphabet)} levels, found shape {list(levels.shape)}")
        samples, variance = self._received(index, scenario, sent, levels, with_prefixes=True)
        truth = truth_of(sent, Channel(scenario, sent, 1), variance)
        return SampledBursts(self.sample_noise(scenario, variance, index).add_(samples)[None], self.codes, truth)

    def bursts(self, indices: Iterable[int]) -> Bursts:
        return stack([self.burst(index) for index in indices])

    def add_noise(self, clean: Tensor, variance: float, index: int) -> Tensor:
        """One burst in single precision, with a batch axis."""
        noise = complex_normal(self._generator(Stream.NOISE, index), *clean.shape)
        return (clean + math.sqrt(variance) * noise).to(torch.complex64)[None]

    def sample_noise(self, scenario: Scenario, variance: float, index: int) -> Tensor:
        """White noise [time, Na] whose useful parts demodulate to the noise of the burst's y."""
        noise = white_noise(
            self._generator(Stream.PREFIX_NOISE, index), variance, scenario.burst_samples, scenario.antennas
        )
        useful = useful_parts(scenario, noise)
        useful.copy_(y_to_useful_parts(scenario, self.add_noise(torch.zeros_like(useful), variance, index)[0]))
        return noise

    def _generator(self, stream: Stream, index: int) -> np.random.Generator:
        return generator(self.seed, self.split, stream, index)

    def _received(
        self, index: int, scenario: Scenario, sent: Transmission, levels: Tensor | None, with_prefixes: bool
    ) -> tuple[Tensor, float]:
        """Samples [time, Na] with all but noise, and the noise's variance. Strangers have new codes in every burst."""
        time = torch.arange(scenario.burst_samples)
        time = time if with_prefixes else useful_parts(scenario, time[:, None]).flatten()

        def arriving(link: Scenario, codes: Tensor, one: Transmission, phase_noise: Tensor | None) -> Tensor:
            amplitudes = None if levels is None else levels[one.symbols]
            return at_antennas(link, codes.to(torch.complex64), one, amplitudes, phase_noise, time)

        samples = arriving(scenario, self.codes, sent, self.phase_noise(index, scenario, sent))
        variance = noise_variance(scenario, useful_parts(scenario, samples) if with_prefixes else samples)
        if scenario.strangers:
            rng = self._generator(Stream.STRANGERS, index)
            others = replace(scenario, devices=scenario.strangers, activity=1)
            theirs = draw_transmission(others, rng, self.channel)._replace(antenna_gain=sent.antenna_gain)
            codes, phase_noise = draw_codes(others, rng), draw_phase_noise(others, rng, others.devices)
            samples = samples + arriving(others, codes, theirs, phase_noise)
        if carriers := draw_carriers(scenario, self._generator(Stream.CARRIERS, index), sent.antenna_gain):
            samples = samples.add(carriers.at(time.double() * scenario.sample_s), alpha=math.sqrt(variance))
        if scenario.interferers:
            interferers = Interferers(Band.of(scenario), self._generator(Stream.INTERFERERS, index), sent.antenna_gain)
            silence = samples.new_zeros(scenario.burst_samples, scenario.antennas)
            samples = samples + interferers.add_to(silence, 0, variance)[time]
        return samples, variance


def truth_of(sent: Transmission, channel: Channel, variance: float) -> Truth:
    """A batch of one."""
    taps, count = channel.taps().to(torch.complex64), len(sent.active)
    response = taps.new_zeros(count, *taps.shape[1:]).index_copy_(0, channel.devices, taps)
    signature = taps.new_zeros(count, channel.signature.shape[1])
    signature[channel.devices] = channel.signature.to(torch.complex64)
    symbols = torch.where(sent.active[:, None], sent.symbols, -1)
    fields = (sent.active, symbols, response.flatten(0, 1), signature, torch.tensor(variance), true_paths(sent))
    return Truth(*(field[None] for field in fields))


def true_paths(sent: Transmission) -> Tensor:
    """One burst's `Truth.paths`. Every link gives as many, so that any bursts can share a batch."""
    paths = torch.stack([sent.delay_samples, sent.doppler_hz, power(sent.gain) * sent.active[:, None]], dim=2)
    return padded(take(paths, paths[..., 2].argsort(dim=1, descending=True)[:, :4]), 4, 0).detach().float()
