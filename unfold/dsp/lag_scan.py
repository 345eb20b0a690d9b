"""Rank every device and delay in a signal, whatever the symbols and the Doppler are.

The periodogram of a despread signal is the DFT of its autocorrelation, which is a product of the signal's lag products
with the code's. So nothing is ever despread, and a fixed number of lags keeps the cost linear in Q.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.slots import fixed_shapes
from unfold.numerics import phasor


def lag_products(x: Tensor, lags: int) -> Tensor:
    """The DFT over l of x[n + k, l] conj(x[n, l]) for k from 1: from x [R, T, M] to [lags, M, T, R].

    A symbol's amplitude cancels in the product, up to its power, and the Doppler leaves one phase for each lag.
    """
    later = pad(x[:, 1:], [0, 0, 0, lags]).unfold(1, x.shape[1], 1).mT
    return torch.fft.fft(later * x.conj().resolve_conj()[:, None]).permute(1, 3, 0, 2).contiguous().mT


def lag_table(codes: Tensor, lags: int) -> Tensor:
    """The codes' half of the scan, [lags, M, U, T]. One table serves every burst."""
    count, times, bins = codes.shape
    table, step = codes.new_empty(lags, bins, count, times), _devices_at_once(times)
    for start in range(0, count, step):
        table[:, :, start : start + step] = lag_products(codes[start : start + step], lags).mH
    return table


def scan(rows: Tensor, table: Tensor, points: int) -> Tensor:
    """The peak over `points` Dopplers of the smoothed periodogram, summed over l, of rows [R, T, M]: [R, U, M(l')]."""
    return _scan(rows, table, points, False)[0].transpose(0, 1).contiguous()


def scan_likeliest(rows: Tensor, table: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """The `scan` at one delay for each row and device, and that delay: two of [R, U].

    It is the delay whose autocorrelation has the most energy, which needs no search over Doppler.
    """
    heights, delays = _scan(rows, table, points, True)
    return heights[..., 0].T, torch.cat(delays, dim=1)[..., 0].T


def _scan(rows: Tensor, table: Tensor, points: int, likeliest: bool) -> tuple[Tensor, list[Tensor]]:
    """Peaks [U, R, M or 1], and the `likeliest` delays. It goes in pieces that the cache can hold."""
    lags, bins, _, times = table.shape
    lag = torch.arange(1, lags + 1, dtype=rows.real.dtype, device=rows.device)
    tones = (
        torch.view_as_real(phasor(torch.arange(points, device=rows.device)[:, None] * lag / points)).flatten(1) / bins
    )
    heights: list[Tensor] = []
    delays: list[Tensor] = []
    for some in _pieces(rows, min(max(27_000 // (times * lags), 12), 48), 0):
        products = lag_products(some, lags).flatten(0, 1)
        peaks: list[Tensor] = []
        taken: list[Tensor] = []
        for part in _pieces(table, max(14_000 // (lags * some.shape[0]), 16), 2):
            spectra = (part.flatten(0, 1) @ products).view(lags, bins, part.shape[2], -1)
            by_lag = torch.fft.ifft(spectra.permute(0, 2, 3, 1), norm="forward")  # [lags, U, R, delays]
            if likeliest:
                energy = torch.view_as_real(by_lag).square().sum(0)
                delay = (energy[..., 0] + energy[..., 1]).max(2, keepdim=True).indices  # faster than argmax
                by_lag = by_lag.gather(3, delay.expand(lags, -1, -1, -1))
                taken.append(delay)
            peaks.append(_peaks(by_lag, tones).view(part.shape[2], some.shape[0], -1))
        heights.append(torch.cat(peaks))
        if likeliest:
            delays.append(torch.cat(taken))
    return torch.cat(heights, dim=1), delays


def _peaks(by_lag: Tensor, tones: Tensor) -> Tensor:
    """From autocorrelations [lags, U, R, delays] to their periodograms' peaks, flat."""
    pairs = torch.view_as_real(by_lag).permute(0, 4, 1, 2, 3).reshape(tones.shape[1], -1)
    return torch.cat([(tones @ piece).amax(0) for piece in _pieces(pairs, 4096, 1)])


def _pieces(x: Tensor, size: int, axis: int) -> list[Tensor]:
    return [x] if fixed_shapes() else list(x.split(size, axis))


def _devices_at_once(times: int) -> int:
    return max(3600 // times, 1)
