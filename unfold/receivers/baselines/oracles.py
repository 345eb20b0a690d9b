"""The receivers that are told the truth: who is active, and every path."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.dsp.scale_fit import fit_scale
from unfold.link.bursts import Truth
from unfold.link.direct import Channel
from unfold.link.draw import Transmission
from unfold.link.modem import array_response, level_tensor
from unfold.link.waveform import path_waveforms
from unfold.numerics import power
from unfold.receivers.detection import Beliefs, Detection, decide
from unfold.receivers.interface import Receiver


class Genie(Receiver):
    """Least squares on all Q frames of the spread signal, then rounding. Call `reveal` before each batch."""

    first_frame = 0
    prior_scale = 1e6  # of the alphabet's variance. So weak a prior matters only where the symbols cannot be told apart

    def reveal(self, transmissions: list[Transmission], truth: Truth) -> None:
        self.transmissions, self.truth = transmissions, truth

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        truth = Truth._make(field.to(y.device) for field in self.truth)
        logits = y.real.new_zeros(*truth.symbols.shape, len(self.levels))
        for burst, told in enumerate(self.transmissions):
            sent = Transmission._make(field.to(y.device) for field in told)
            if sent.active.any():
                found = self.symbol_logits(*self.equalise(sent, y[burst], codes, truth.noise_variance[burst].double()))
                logits[burst, sent.active] = found.to(logits.dtype)
        occupied = truth.response.flatten(2).ne(0).any(-1)
        taps = occupied.byte().argsort(dim=1, descending=True, stable=True)[:, : max(int(occupied.sum(1).max()), 1)]
        taps = torch.where(occupied.gather(1, taps), taps, -1)
        return decide(Beliefs(2 * truth.active.to(logits.dtype) - 1, logits, taps, truth.channel(taps)))

    def symbol_logits(self, estimate: Tensor, variance: Tensor) -> Tensor:
        """[D, M, |A|], from the result of `equalise`."""
        error = estimate[..., None] - level_tensor(self.scenario, estimate.device)
        return -(power(error) if error.is_complex() else 0.5 * error.square()) / variance[..., None]

    def equalise(self, sent: Transmission, y: Tensor, codes: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Unbiased linear MMSE estimates [D, M] of one burst's symbols, real if the alphabet is, with variances."""
        levels, (signal, columns, response) = level_tensor(self.scenario, y.device), self.model(sent, y, codes)
        beams = (signal @ response.mH.to(signal.dtype)).T
        matched = (columns.conj() * beams).sum(-1).T.flatten().to(response.dtype) / noise_variance
        columns, response = columns.transpose(0, 1).flatten(0, 1), response.repeat_interleave(len(columns), dim=0)
        gram = (columns.conj() @ columns.T) * (response.conj() @ response.T) / noise_variance
        if not levels.is_complex():
            gram, matched = 2 * gram.real, 2 * matched.real
        mean, variance = levels.mean(), self.prior_scale * levels.var(correction=0)
        covariance = torch.linalg.inv(gram + torch.eye(len(gram), dtype=gram.dtype, device=gram.device) / variance)
        error = covariance.diagonal().real
        gain = (1 - error / variance).clamp(min=1e-12)
        estimate = mean + covariance @ (matched - gram.sum(1) * mean) / gain
        return estimate.view(len(beams), -1), (error / gain).view(len(beams), -1)

    def model(self, sent: Transmission, y: Tensor, codes: Tensor, /) -> tuple[Tensor, Tensor, Tensor]:
        """The signal [time, Na], each symbol's waveform [M, D, time], and each active device's response [D, Na]."""
        channel, (_, frames, doppler_bins, bins) = Channel(self.scenario, sent, codes.shape[1]), codes.shape
        one_symbol = codes[sent.active].to(torch.complex128) * torch.eye(bins, device=y.device)[:, None, None, None]
        start = self.first_frame % frames * doppler_bins
        signal = torch.fft.ifft(y.to(torch.complex128), dim=1, norm="ortho").flatten(0, 1)[start:].flatten(0, 1)
        return signal, channel.waveforms(one_symbol)[:, :, start:].flatten(2), channel.signature


class OracleLmmse(Genie):
    """The paper's Oracle-LMMSE: the data frame of a two-phase burst alone."""

    reads, first_frame, prior_scale = "two_phase", -1, 1.0


class WholeGenie(Genie):
    """Linear MMSE on all samples, then the nearest level. It is not told of amplifiers, phase noise or interferers."""

    reads, takes_complex_alphabet, prior_scale = "samples", True, 1.0

    def model(self, sent: Transmission, samples: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        one_symbol = torch.eye(codes.shape[-1], device=samples.device)[:, None].expand(-1, int(sent.active.sum()), -1)
        columns = path_waveforms(replace(self.scenario, backoff_db=None), codes, sent, one_symbol).sum(2)
        return samples, columns, array_response(self.scenario, sent)[sent.active]


class GenieOfUnknownGain(WholeGenie):
    """Told all but each device's gain, which it fits to a real alphabet. No blind receiver is told as much."""

    takes_complex_alphabet = False

    def symbol_logits(self, estimate: Tensor, variance: Tensor) -> Tensor:
        return fit_scale(estimate.float(), variance.float(), self.levels)
