import pytest
import torch

from unfold.dsp.lag_scan import lag_products, lag_table, scan, scan_likeliest
from unfold.numerics import phasor


def test_lag_products_are_the_loops():
    x = torch.randn(2, 5, 4, dtype=torch.complex64)
    expected = torch.zeros(3, 2, 5, 4, dtype=torch.complex64)
    for lag in range(3):
        for n in range(4 - lag):
            expected[lag, :, n] = x[:, n + lag + 1] * x[:, n].conj()
    torch.testing.assert_close(torch.fft.ifft(lag_products(x, 3), dim=1), expected.permute(0, 3, 2, 1))


@pytest.mark.parametrize(("count", "devices", "times"), [(2, 3, 9), (30, 9, 900)], ids=["at once", "in pieces"])
def test_the_scan_is_that_of_the_despread_signal(count, devices, times):
    bins, lags, points = 4, 3, 8
    rows, codes = (torch.randn(size, times, bins, dtype=torch.complex128) for size in (count, devices))
    despread = rows[:, None, None] * torch.stack([codes.roll(tap, 2) for tap in range(bins)], dim=1).conj()
    periodogram = sum(
        (despread[..., lag:, :] * despread[..., :-lag, :].conj()).sum((-2, -1))[..., None]
        * phasor(-lag * torch.arange(points, dtype=torch.float64) / points)
        for lag in range(1, lags + 1)
    )
    torch.testing.assert_close(scan(rows, lag_table(codes, lags), points), periodogram.real.amax(-1))


@pytest.mark.parametrize(("count", "devices", "times"), [(2, 3, 9), (30, 9, 900)], ids=["at once", "in pieces"])
def test_the_likeliest_delay_has_the_most_energy_in_its_autocorrelation(count, devices, times):
    rows, codes = (torch.randn(size, times, 4, dtype=torch.complex128) for size in (count, devices))
    despread = rows[:, None, None] * torch.stack([codes.roll(tap, 2) for tap in range(4)], dim=1).conj()
    energy = sum((despread[..., k:, :] * despread[..., :-k, :].conj()).sum((-2, -1)).abs() ** 2 for k in (1, 2, 3))
    heights, delays = scan_likeliest(rows, lag_table(codes, 3), 8)
    assert torch.equal(delays, energy.argmax(-1))
    torch.testing.assert_close(heights, scan(rows, lag_table(codes, 3), 8).gather(2, delays[..., None])[..., 0])
