"""A recording's spectrum over time, in bounded memory, with what was found and what was suppressed marked."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import fft, signal

from unfold.dsp.interference.stream import Interference
from unfold.io.files import atomic
from unfold.listening.interface import Row, StreamListener

BINS, ROWS, LABELS = 512, 1024, 60
SUPPRESSED, OPACITY = "darkorange", 0.7


class Waterfall:
    """When its rows are full, each two become one."""

    def __init__(self, listener: StreamListener) -> None:
        self.listener, self.band, self.frames_per_row, self.frames = listener, listener.band, 2, 0
        self.window = signal.windows.hann(BINS, sym=False).astype(np.float32)[:, None]
        self.marked = np.zeros((ROWS, BINS))  # how many frames of each row were suppressed
        self.sums, self.counts = np.zeros((ROWS, BINS)), np.zeros(ROWS)
        self.rest = np.zeros((0, self.band.scenario.antennas), np.complex64)

    def add(self, block: np.ndarray) -> None:
        samples = np.concatenate([self.rest, block])
        count = len(samples) // BINS
        self.rest, frames = samples[count * BINS :], samples[: count * BINS].reshape(count, BINS, block.shape[1])
        while self.frames + count > ROWS * self.frames_per_row:
            self.sums, self.counts, self.marked = map(_halved, (self.sums, self.counts, self.marked))
            self.frames_per_row *= 2
        rows = np.arange(self.frames, self.frames + count) // self.frames_per_row
        np.add.at(self.sums, rows, np.square(np.abs(fft.fft(frames * self.window, axis=1)), dtype=float).sum(2))
        np.add.at(self.counts, rows, 1)
        self.frames += count

    def mark(self, block: Interference) -> None:
        """The front end saw only the link's own band."""
        band, (steps, bins) = self.band, block.cells.shape
        first, end = (round(time_s * band.rate_hz / BINS) for time_s in (block.time_s, block.time_s + block.seconds))
        frames = np.arange(first, min(end, self.frames))
        lowest_hz = band.offset_hz - band.scenario.spacing_hz / 2
        above_hz = (fft.fftfreq(BINS, 1 / band.rate_hz) - lowest_hz) % band.rate_hz
        columns = np.round((above_hz + lowest_hz - band.offset_hz) / band.width_hz * bins).astype(int) % bins
        cells = block.cells.numpy()[(frames - first) * steps // max(end - first, 1)][:, columns]
        np.add.at(self.marked, frames // self.frames_per_row, cells & (above_hz < band.width_hz))

    def draw(self, rows: Sequence[Row], path: Path) -> None:
        """Each row is marked where its subcarrier 0 begins, and spans its time in a panel of Dopplers below."""
        rate, used = self.band.rate_hz, max(int((self.counts > 0).sum()), 1)
        level = 10 * np.log10(fft.fftshift(self.sums[:used], axes=1) / self.counts[:used, None].clip(1) + 1e-300)
        level -= np.median(level)
        figure = Figure(figsize=(12, 7), layout="constrained")
        above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        extent = (0, used * self.frames_per_row * BINS / rate, -rate / 2e3, rate / 2e3)
        low, high = np.quantile(level, [0.05, 0.998])
        image = above.imshow(level.T, origin="lower", aspect="auto", extent=extent, vmin=low, vmax=high, cmap="Blues")
        figure.colorbar(image, label="dB over the median")
        if self.marked.any():
            share = fft.fftshift(self.marked[:used], axes=1).T / self.counts[:used].clip(1)
            colours = np.dstack([np.broadcast_to(to_rgb(SUPPRESSED), (*share.shape, 3)), OPACITY * share.clip(0, 1)])
            above.imshow(colours, origin="lower", aspect="auto", extent=extent)
            above.legend(handles=[Patch(color=SUPPRESSED, alpha=OPACITY, label="suppressed")], loc="upper right")
        above.set(title=f"{len(rows)} {self.listener.noun}s", ylabel="frequency, kHz", autoscale_on=False)
        below.set(xlabel="time, s", ylabel="Doppler, kHz", ymargin=0.2)

        starts, doppler = np.array([(one.time_s, one.doppler_hz) for one in rows]).reshape(-1, 2).T
        first_line = (self.band.offset_hz + doppler + rate / 2) % rate - rate / 2
        above.plot(starts, first_line / 1e3, ">", color="crimson", markersize=5)
        below.hlines(doppler / 1e3, starts, starts + self.listener.airtime_s, color="crimson")
        for row in rows if len(rows) <= LABELS else ():
            place, label = (row.time_s, row.doppler_hz / 1e3), self.listener.label(row)
            below.text(*place, label, va="bottom", fontsize="small", clip_on=True, parse_math=False)
        with atomic(path) as partial:
            figure.savefig(partial, dpi=110)


def _halved(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows[::2] + rows[1::2], np.zeros_like(rows[::2])])
