"""A recording's spectrum over time, in bounded memory, with the packets marked."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from unfold.io.files import atomic
from unfold.link.band import Band
from unfold.receivers.whole.stream.listener import Packet

BINS, ROWS, LABELS = 512, 1024, 60


class Waterfall:
    """When its rows are full, each two become one."""

    def __init__(self, band: Band) -> None:
        self.band, self.frames_per_row, self.frames = band, 2, 0
        self.sums, self.counts = np.zeros((ROWS, BINS)), np.zeros(ROWS)
        self.rest = np.zeros((0, band.scenario.antennas), np.complex64)

    def add(self, block: np.ndarray) -> None:
        samples = np.concatenate([self.rest, block])
        count = len(samples) // BINS
        self.rest, frames = samples[count * BINS :], samples[: count * BINS].reshape(count, BINS, block.shape[1])
        while self.frames + count > ROWS * self.frames_per_row:
            self.sums, self.counts, self.frames_per_row = (
                _halved(self.sums),
                _halved(self.counts),
                2 * self.frames_per_row,
            )
        rows = np.arange(self.frames, self.frames + count) // self.frames_per_row
        np.add.at(self.sums, rows, np.square(np.abs(fft.fft(frames, axis=1)), dtype=float).sum(2))
        np.add.at(self.counts, rows, 1)
        self.frames += count

    def draw(self, packets: Sequence[Packet], path: Path) -> None:
        """Each packet is marked where its subcarrier 0 begins, and spans its time in a panel of Dopplers below."""
        rate, used = self.band.rate_hz, max(int((self.counts > 0).sum()), 1)
        level = 10 * np.log10(fft.fftshift(self.sums[:used], axes=1) / self.counts[:used, None].clip(1) + 1e-300)
        level -= np.median(level)
        figure = Figure(figsize=(12, 7), layout="constrained")
        above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        extent = (0, used * self.frames_per_row * BINS / rate, -rate / 2e3, rate / 2e3)
        low, high = np.quantile(level, [0.05, 0.998])
        image = above.imshow(level.T, origin="lower", aspect="auto", extent=extent, vmin=low, vmax=high, cmap="Blues")
        figure.colorbar(image, label="dB over the median")
        above.set(title=f"{len(packets)} packets", ylabel="frequency, kHz", autoscale_on=False)
        below.set(xlabel="time, s", ylabel="Doppler, kHz", ymargin=0.2)

        starts, doppler = np.array([(one.time_s, one.doppler_hz) for one in packets]).reshape(-1, 2).T
        first_line = (self.band.offset_hz + doppler + rate / 2) % rate - rate / 2
        above.plot(starts, first_line / 1e3, ">", color="crimson", markersize=5)
        below.hlines(doppler / 1e3, starts, starts + self.band.scenario.airtime_s, color="crimson")
        for packet in packets if len(packets) <= LABELS else ():
            label = f"{packet.device}: {packet.payload}"
            below.text(packet.time_s, packet.doppler_hz / 1e3, label, va="bottom", fontsize="small", clip_on=True)
        with atomic(path) as partial:
            figure.savefig(partial, dpi=110)


def _halved(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows[::2] + rows[1::2], np.zeros_like(rows[::2])])
