"""A packet as its device sends it, before the amplifier."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.errors import InputError, require_count, warn
from unfold.link.band import Band
from unfold.link.modem import level_tensor, spread
from unfold.link.payload import from_hex, to_hex
from unfold.link.scenario import Scenario
from unfold.link.waveform import envelope, sample_waveform

PEAK = 0.9
ON_THE_EDGE = 1e-7  # a sample on the edge between two OFDM symbols belongs to the later one, however it is rounded


def packet_samples(band: Band, codes: Tensor, device: int, payload: str) -> Tensor:
    """The samples [time] of one of the devices of codes [U, Q, N, M]. They peak at PEAK, between the samples too."""
    scenario, device = band.scenario, device.item() if hasattr(device, "item") else device
    require_count("device", device, 0, len(codes) - 1)
    if not codes[device].any():
        raise InputError(f"the code of device {device} is all zeros")
    index = torch.arange(sample_count(band, scenario.burst_samples))
    symbols = from_hex(payload, scenario.delay_bins, len(scenario.alphabet))
    if lookalike := _lookalike(scenario, symbols):
        warn(
            f"a receiver may decode the payload {payload} as {to_hex(lookalike, len(scenario.alphabet))}, because the "
            "two signals differ only in gain. Scramble your payloads, or use every level in each payload"
        )
    frames = spread(scenario, codes[device].to(torch.complex128), torch.tensor(symbols))
    start, step = torch.tensor([ON_THE_EDGE, 1 / band.oversampling], dtype=torch.float64).view(2, 1, 1)
    return for_a_radio(band, frames, sample_waveform(scenario, frames[None], start, step, index)[0, 0])


def sample_count(band: Band, samples: int) -> int:
    """What so many of the link's samples become in a band, which must be one that a radio can play."""
    if band.aliasing and (band.oversampling, band.offset_hz) != (1, 0):  # that one is the link's own
        raise InputError(band.aliasing)
    return math.ceil(samples * band.oversampling - 1e-6)


def for_a_radio(band: Band, frames: Tensor, waveform: Tensor) -> Tensor:
    """The samples of these frames, scaled in place to peak at PEAK, and moved to the band's offset."""
    peak = torch.maximum(envelope(frames).max(), waveform.abs().max())
    return band.shift(waveform.mul_(PEAK / peak)).to(torch.complex64)


def _lookalike(scenario: Scenario, symbols: Sequence[int]) -> list[int] | None:
    """Other symbols that look the same under another gain, and so to any receiver without pilots."""
    levels = level_tensor(scenario).to(torch.complex128)
    sent, spacing = levels[list(symbols)], torch.pdist(torch.view_as_real(levels)).min()
    for first, level in enumerate(levels):
        distance, nearest = ((sent * level / sent[0])[:, None] - levels).abs().min(1)
        if first != symbols[0] and distance.max() < 0.05 * spacing:
            return nearest.tolist()
    return None
