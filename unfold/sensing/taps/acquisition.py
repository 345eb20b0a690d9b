"""Find the taps that hold a path, with their Doppler, before anything iterates on them.

A path rotates as exp(j 2 pi (f n' + g l)), with f = nu*Tsym mod 1 and g = nu*Ts. A cheap scan ranks all U*M taps
whatever g and the symbols are. A coherent search over (f, g) then measures the best of them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfold.dsp.lag_scan import lag_table, scan
from unfold.dsp.observation import NOISE_FLOOR, observe, tap_codes
from unfold.dsp.slots import fixed_shapes
from unfold.link.array import antenna_positions, steering, to_antennas
from unfold.link.scenario import Scenario
from unfold.numerics import centred, phasor, power, vertex

# Noise seldom scores above this, and a weaker path is lost on layers that estimate each l alone.
ADMIT_ABOVE = 15.0


class Peak(NamedTuple):
    """The best Doppler of a despread signal."""

    height: Tensor  # |correlation|^2
    f: Tensor  # cycles per OFDM symbol
    g: Tensor  # cycles per sample


class Candidates(NamedTuple):
    """The C taps that acquisition found most likely to contain a path.

    Attributes:
        taps: The tap indices `u*M + l'`, `[B, C]`.
        score: The path's energy divided by the noise and interference in its beam, `[B, C]`.
        f: The Doppler shift in cycles per OFDM symbol, modulo 1, `[B, C]`.
        g: The Doppler shift in cycles per sample, `[B, C]`.
        signature: The complex gain on each antenna at the middle of the burst, multiplied by the mean symbol,
            `[B, C, Na]`.
    """

    taps: Tensor
    score: Tensor
    f: Tensor
    g: Tensor
    signature: Tensor


def doppler_peak(spectrum: Tensor, frequencies: Tensor) -> Peak:
    """The highest point of a power spectrum [..., G, F] over g and f, placed between bins by parabolas."""
    rows, size = spectrum.shape[-2], spectrum.shape[-1]
    row = spectrum.amax(-1).argmax(-1, keepdim=True)
    line = spectrum.gather(-2, row[..., None].expand(list(row.shape) + [size])).squeeze(-2)
    height, column = line.max(-1, keepdim=True)
    around = torch.arange(-1, 2, device=spectrum.device)
    along_f = vertex(line.gather(-1, (column + around) % size))
    along_g = vertex(spectrum.flatten(-2).gather(-1, (row + around).clamp(0, rows - 1) * size + column))
    row, column = row[..., 0], column[..., 0]
    along_g = along_g * ((row > 0) & (row < rows - 1))
    g = frequencies[row] + along_g * (frequencies[-1] - frequencies[0]) / max(rows - 1, 1)
    return Peak(height[..., 0], (column + along_f) / size, g)


class Acquisition(nn.Module):
    """Finds the taps that are most likely to contain a path, and measures their Doppler shifts.

    It has no trainable weights. Most users need only `find`. In the other methods, `T = Q*N` is the number of OFDM
    symbols, and the signal and the codes are in delay-time.

    Args:
        scenario: The link.
        beams: The number of receive beams to search.
        lags: The number of autocorrelation lags, in OFDM symbols, that the first scan uses.
    """

    def __init__(self, scenario: Scenario, beams: int = 6, lags: int = 24) -> None:
        super().__init__()
        self.array_z, self.array_y = scenario.array_z, scenario.array_y
        self.beams, self.lags = min(beams, scenario.antennas), lags
        self.max_g = scenario.max_doppler_hz * scenario.sample_s
        self.noise_floor = NOISE_FLOOR

    def frequencies(self, bins: int, like: Tensor) -> Tensor:
        """Return the Doppler shifts to try, `[G]`, in cycles per sample, with the type and device of `like`.

        Every possible shift is within a third of a cycle per `bins` samples of one of these.
        """
        count = int(3.2 * self.max_g * bins) + 1
        return centred(count, like) * (2 * self.max_g / count)

    def directions(self, oversampling: int, like: Tensor) -> Tensor:
        """Return a grid of direction cosines, `[oversampling^2 * Na, 2]`, with the type and device of `like`.

        Each cosine runs from 0 to 2, which is one period of the array response.
        """
        along_z, along_y = oversampling * self.array_z, oversampling * self.array_y
        index = antenna_positions(along_z, along_y, like)
        return torch.stack([2 * index[:, 0] / along_z, 2 * index[:, 1] / along_y], dim=-1)

    def code_table(self, codes: Tensor) -> Tensor:
        """Compute the lag products of `codes` `[U, T, M]` for `scan`. The table can be reused for every burst."""
        return lag_table(codes, min(self.lags, codes.shape[1] - 1))

    def strongest_beams(self, signal: Tensor) -> Tensor:
        """Beamform the antenna signal `[B, T, M, Na]` into its strongest beams, `[B, beams, T, M]`, at unit power."""
        flat = signal.flatten(1, 2)
        positions = antenna_positions(self.array_z, self.array_y, signal.real)
        weights = steering(self.directions(2, positions), positions).conj().resolve_conj()
        covariance = weights @ (flat.mT @ flat.conj()) @ weights.mH / flat.shape[1]  # between beams
        level = covariance.diagonal(0, 1, 2).real.clamp(min=self.noise_floor)
        # Pivoted Cholesky: each beam is the one that those before it explain least, so no device takes them all.
        burst = torch.arange(signal.shape[0], device=signal.device)
        picks: list[Tensor] = []
        for _ in range(self.beams):
            unexplained, pick = covariance.diagonal(0, 1, 2).real.max(1)
            row = covariance[burst, pick] * unexplained.clamp(min=self.noise_floor).rsqrt()[:, None]
            covariance = covariance - row.conj()[:, :, None] * row[:, None]
            picks.append(pick)
        chosen = torch.stack(picks, dim=1)
        weights = weights[chosen] * level.gather(1, chosen).rsqrt()[..., None]
        return (weights @ flat.mT).unflatten(-1, (signal.shape[1], signal.shape[2]))

    def scan(self, beams: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        """Score every tap without coherent integration.

        Args:
            beams: The result of `strongest_beams`.
            table: The result of `code_table`.

        Returns:
            The height of each tap's periodogram peak, summed over the delay bins, and the index of the beam that gave
            the peak. Both are `[B, U*M]`.
        """
        peaks = scan(beams.flatten(0, 1), table, 3 * table.shape[0] + 3)
        height, beam = peaks.view(beams.shape[0], beams.shape[1], -1).max(1)
        return height, beam

    def measure(self, signal: Tensor, beams: Tensor, codes: Tensor, taps: Tensor, beam: Tensor) -> Candidates:
        """Measure the Doppler shift and the score of chosen taps by a coherent search.

        The search adds up the delay bins coherently, which is possible because the symbols are positive.

        Args:
            signal: The antenna signal `[B, T, M, Na]`.
            beams: The result of `strongest_beams`.
            codes: The codes `[U, T, M]`.
            taps: The taps to measure, `[B, C]`.
            beam: The index of the beam in which to measure each tap, `[B, C]`.
        """
        times, bins = codes.shape[1], codes.shape[2]
        matched = tap_codes(codes.detach(), taps).conj().resolve_conj()  # [B, C, M, T]
        burst = torch.arange(taps.shape[0], device=taps.device)[:, None]
        time, delay = centred(times, codes.real), centred(bins, codes.real)
        frequencies = self.frequencies(bins, time)
        summed = phasor(-torch.outer(frequencies, delay)) @ (matched * beams.mT[burst, beam])
        peak = doppler_peak(power(torch.fft.fft(summed, n=4 * times)), frequencies)
        energy = power(matched).sum((2, 3)).clamp(min=self.noise_floor)
        rotation = phasor(-peak.g[..., None] * delay)[..., None] * phasor(-peak.f[..., None] * time)[..., None, :]
        signature = (matched * rotation).flatten(2) @ signal.transpose(1, 2).flatten(1, 2) / energy[..., None]
        return Candidates(taps, peak.height / energy, peak.f, peak.g, signature)

    def measure_ranked(
        self, signal: Tensor, beams: Tensor, codes: Tensor, height: Tensor, beam: Tensor, count: int, real_above: float
    ) -> Candidates:
        """Measure the `count` highest taps, and the next `count` for as long as most score over `real_above`.

        `height` and `beam` are the result of `scan`. A tap whose height is minus infinity gets a score of 0. So do the
        rounds that only another burst of the batch needed.
        """
        rounds: list[list[Tensor]] = []
        goes_on = torch.ones_like(height[:, :1], dtype=torch.bool)
        for ranked in height.argsort(dim=1, descending=True, stable=True).split(count, dim=1):
            taps = ranked.sort().values
            _, score, f, g, signature = self.measure(signal, beams, codes, taps, beam.gather(1, taps))
            score = score * (goes_on & height.gather(1, taps).isfinite())
            rounds.append([taps, score, f, g, signature * goes_on[..., None]])
            goes_on = 2 * (score > real_above).sum(1, keepdim=True) > count
            if fixed_shapes() or not bool(goes_on.any()):
                break
        taps, score, f, g, signature = [torch.cat([one[field] for one in rounds], dim=1) for field in range(5)]
        return Candidates(taps, score, f, g, signature)

    def find(self, y: Tensor, codes: Tensor, count: int) -> Candidates:
        """Find the taps that are most likely to contain a path.

        Args:
            y: The received signal `[B, Q, N, M, Na]`.
            codes: The spreading codes `[U, Q, N, M]`.
            count: C, the number of taps to return for each burst.

        Returns:
            The candidates, sorted by tap index.
        """
        seen, none = observe(y, codes), torch.zeros(y.shape[0], 0, dtype=torch.long, device=y.device)
        return self.forward(
            to_antennas(seen.signal, self.array_z), seen.codes, self.code_table(seen.codes), none, count
        )

    def forward(
        self, signal: Tensor, codes: Tensor, table: Tensor, known: Tensor, count: int, real_above: float = math.inf
    ) -> Candidates:
        """Find the most likely taps in a signal that is already in delay-time, such as a residual.

        Args:
            signal: The antenna signal `[B, T, M, Na]`.
            codes: The codes `[U, T, M]`.
            table: The result of `code_table`.
            known: Taps that were found earlier, `[B, any]`. The value `U*M` marks an empty slot. Known taps are chosen
                only if no others are left, and their score is 0.
            count: C, the number of taps to return for each burst.
            real_above: If most of those score higher than this, C more are measured, and so on.

        Returns:
            The candidates. Each C of them are sorted by tap index.
        """
        signal = signal.detach()
        beams = self.strongest_beams(signal)
        height, beam = self.scan(beams, table)
        height = pad(height, [0, 1]).scatter(1, known, -math.inf)[:, :-1]
        return self.measure_ranked(signal, beams, codes, height, beam, count, real_above)
