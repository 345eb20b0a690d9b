"""Proposition 1, path by path: y and the true channel without the samples of the prefix."""

import torch
from torch import Tensor

from unfold.link.array import to_angles
from unfold.link.draw import Transmission
from unfold.link.modem import array_response, doppler_phasor, stretch, to_subcarriers
from unfold.link.scenario import Scenario
from unfold.numerics import dft_matrix, phasor


def is_exact(scenario: Scenario) -> bool:
    """Whether Proposition 1 gives all of y. If not, the link must be simulated sample by sample."""
    levels_db = (scenario.backoff_db, scenario.tone_db, scenario.dc_db)
    impaired = scenario.dilation or scenario.linewidth_hz or scenario.strangers or scenario.interferers
    return not impaired and levels_db == (None, None, None)


class Channel:
    """The channel of a burst's D active devices over a number of frames."""

    def __init__(self, scenario: Scenario, sent: Transmission, frames: int) -> None:
        self.devices = sent.active.nonzero().flatten()
        self.doppler_bins, bins = scenario.doppler_bins, scenario.delay_bins
        delay = sent.delay_samples[self.devices]
        symbol = torch.arange(frames * scenario.doppler_bins, dtype=delay.dtype, device=delay.device)
        index = torch.arange(bins, dtype=delay.dtype, device=delay.device)
        time = symbol[:, None] * scenario.symbol_samples + scenario.prefix + index
        self.rotation = sent.gain[self.devices, :, None, None] * doppler_phasor(  # [D, P, QN, M]
            sent.doppler_hz[self.devices, :, None, None],
            sent.doppler_rate_hz_per_s[self.devices, None, None, None],
            (time - delay[..., None, None]) * scenario.sample_s,
        )
        self.delay_response = phasor(-delay[..., None] * index / bins)  # [D, P, subcarrier]
        self._by_symbol = self.delay_response[:, :, None]
        if scenario.dilation:  # each symbol at the delay of its middle, which is close but not exact
            gained = (stretch(scenario, sent.doppler_hz[self.devices, :, None]) - 1) * (time.mean(1) - delay[..., None])
            self._by_symbol = self._by_symbol * phasor(gained[..., None] * index / bins)
        self.signature = to_angles(array_response(scenario, sent)[self.devices], scenario.array_z)  # [D, Na]
        self._idft = dft_matrix(bins, delay).conj() / bins

    def waveforms(self, frames: Tensor) -> Tensor:
        """What frames [..., D, Q, N, M] become before the array, [..., D, QN, M], in delay-time."""
        delayed = (to_subcarriers(frames).unsqueeze(-3) * self._by_symbol) @ self._idft
        return (delayed * self.rotation).sum(-3) * len(self._idft) ** 0.5

    def receive(self, frames: Tensor) -> Tensor:
        """Noiseless y [Q, N, M, Na] for the frames [U, Q, N, M] of all devices."""
        if len(self.devices) == 0:
            return self.signature.new_zeros(*frames.shape[1:], self.signature.shape[1])
        waveforms = self.waveforms(frames[self.devices]).unflatten(1, (-1, self.doppler_bins))
        return torch.einsum("dqkl,dj->qklj", torch.fft.fft(waveforms, dim=2, norm="ortho"), self.signature)

    def taps(self) -> Tensor:
        """H at frame 0 before the array, [D, M(l'), M(l), N]. A fractional delay reaches every tap."""
        kernel = self.delay_response @ self._idft
        kernel = kernel * (kernel.abs() > 1e-9)  # a whole delay has one tap exactly
        dft = dft_matrix(self.doppler_bins, kernel.real) / self.doppler_bins
        return torch.einsum("dpt,dplk->dtlk", kernel, self.rotation[:, :, : self.doppler_bins].mT @ dft)
