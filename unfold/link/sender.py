"""A packet as its device sends it, before the amplifier."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require_count, warn
from unfold.link.band import Band
from unfold.link.modem import level_tensor, spread, stretch
from unfold.link.payload import payload_of, symbols_of
from unfold.link.scenario import Scenario
from unfold.link.waveform import envelope, sample_waveform

PEAK = 0.9
ON_THE_EDGE = 1e-7  # a sample on the edge between two OFDM symbols belongs to the later one, however it is rounded


def packet_samples(
    band: Band, codes: Tensor, device: int, payload: str, scrambler: Tensor | None = None, seed: int | None = None
) -> Tensor:
    """The samples [time] of one of the devices of codes [U, Q, N, M]. They peak at PEAK, between the samples too.

    `seed` fixes the dither, which otherwise differs in every call, as it must between packets.
    """
    scenario, device = band.scenario, device.item() if hasattr(device, "item") else device
    require_count("device", device, 0, len(codes) - 1)
    if not codes[device].any():
        raise InputError(f"the code of device {device} is all zeros")
    require_count("seed", seed or 0, 0)
    index = torch.arange(sample_count(band, scenario.burst_samples))
    symbols = symbols_of(payload, scenario, scrambler, device)
    scenario.warn_if_ambiguous()
    if not (scenario.pilots or scenario.ambiguous) and (lookalike := _lookalike(scenario, symbols)) is not None:
        warn(
            f"a receiver may decode the payload {payload} as {payload_of(lookalike, scenario, scrambler, device)}, "
            "because the two signals differ only in gain. Use pilots, or a codebook with a `scrambler`"
        )
    dither_hz = np.random.default_rng(seed).uniform(-1, 1) * scenario.dither_hz
    pace = float(stretch(scenario, torch.tensor(dither_hz, dtype=torch.float64)))
    frames = spread(scenario, codes[device].to(torch.complex128), symbols)
    start, step = torch.tensor([ON_THE_EDGE, pace / band.oversampling], dtype=torch.float64).view(2, 1, 1)
    waveform = sample_waveform(scenario, frames[None], start, step, index)[0, 0]
    return for_a_radio(replace(band, offset_hz=band.offset_hz + dither_hz), frames, waveform)


def sample_count(band: Band, samples: int) -> int:
    """What so many of the link's samples become in a band, which must be one that a radio can play."""
    if band.aliasing and (band.oversampling, band.offset_hz) != (1, 0):  # that one is the link's own
        raise InputError(band.aliasing)
    return math.ceil(samples * band.oversampling - 1e-6)


def for_a_radio(band: Band, frames: Tensor, waveform: Tensor) -> Tensor:
    """The samples of these frames, scaled in place to peak at PEAK, and moved to the band's offset."""
    peak = torch.maximum(envelope(frames).max(), waveform.abs().max())
    return band.shift(waveform.mul_(PEAK / peak)).to(torch.complex64)


def _lookalike(scenario: Scenario, symbols: Tensor) -> Tensor | None:
    """Other symbols that look the same under another gain, and so to any receiver without pilots."""
    levels = level_tensor(scenario).to(torch.complex128)
    sent, spacing = levels[symbols], torch.pdist(torch.view_as_real(levels)).min()
    for first, level in enumerate(levels):
        distance, nearest = ((sent * level / sent[0])[:, None] - levels).abs().min(1)
        if first != symbols[0] and distance.max() < 0.05 * spacing:
            return nearest
    return None
