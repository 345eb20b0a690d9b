"""A picture of one decoded burst: where its energy lies in delay and Doppler, and in direction."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from unfold.io.files import atomic
from unfold.link.array import antenna_positions, steering, to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.detection import Detection

RANGE_DB = 30


def plot_burst(detection: Detection, burst: int, scenario: Scenario, path: Path) -> None:
    """Both maps come from the channel estimate. Each device's number stands at its own peak."""
    taps, bins, doppler_bins = detection.taps[burst], scenario.delay_bins, scenario.doppler_bins
    channel = detection.channel[burst].to(torch.complex128)
    along_z, along_y = torch.linspace(-0.5, 1.5, 81).double(), torch.linspace(-1, 1, 81).double()
    beams = steering(
        torch.cartesian_prod(along_z, along_y), antenna_positions(scenario.array_z, scenario.array_y, along_z)
    )
    delay_doppler, directions = {}, {}
    for device in detection.active[burst].nonzero().flatten().tolist():
        own = taps // bins == device
        by_tap = along_z.new_zeros(bins, doppler_bins).index_add(0, taps[own] % bins, power(channel[own]).sum((1, 3)))
        delay_doppler[device] = torch.fft.fftshift(by_tap, dim=1)
        antennas = to_antennas(channel[own], scenario.array_z).flatten(0, 2)
        directions[device] = ((beams.conj() @ (antennas.T @ antennas.conj())) * beams).sum(-1).real.view(81, 81)

    figure = Figure(figsize=(10.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    doppler_hz = (torch.arange(doppler_bins) - doppler_bins // 2) * scenario.doppler_resolution_hz
    _draw(left, torch.arange(bins), doppler_hz, delay_doppler)
    left.set(xlabel=f"delay tap (modulo {bins} samples)", ylabel=f"Doppler, Hz (modulo {1 / scenario.symbol_s:.0f})")
    _draw(right, along_z, along_y, directions)
    right.set(xlabel="direction cosine along z", ylabel="direction cosine along y")
    figure.colorbar(right.collections[0], ax=right, label="dB below the peak")
    figure.suptitle(f"Burst {burst}: {len(directions)} active devices")
    with atomic(path) as partial:
        figure.savefig(partial, dpi=120, metadata={"Title": "unfold detect"})  # by this, `detect` knows its picture


def _draw(axes: Axes, x: Tensor, y: Tensor, maps: dict[int, Tensor]) -> None:
    total = sum(maps.values(), torch.zeros(len(x), len(y), dtype=torch.float64))
    level = 10 * (total / total.max().clamp(min=1e-300)).clamp(min=1e-9).log10()
    axes.pcolormesh(x.numpy(), y.numpy(), level.T.numpy(), vmin=-RANGE_DB, vmax=0, rasterized=True)
    peaks: dict[int, list[str]] = {}
    for device, values in maps.items():
        peaks.setdefault(int(values.argmax()), []).append(str(device))
    for peak, names in peaks.items():
        place = float(x[peak // len(y)]), float(y[peak % len(y)])
        axes.text(*place, "\n".join(names), ha="center", va="center", color="crimson", weight="bold")
