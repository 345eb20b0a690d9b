"""The two receivers that are told the truth: who is active, and every path."""

import torch
from torch import Tensor

from unfold.link.bursts import Truth
from unfold.link.direct import Channel
from unfold.link.draw import Transmission
from unfold.receivers.detection import Beliefs, Detection, decide
from unfold.receivers.interface import Receiver


class Genie(Receiver):
    """Least squares on all Q frames of the spread signal, then rounding. Call `reveal` before each batch."""

    first_frame = 0

    def reveal(self, transmissions: list[Transmission], truth: Truth) -> None:
        self.transmissions, self.truth = transmissions, truth

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        truth = Truth._make(field.to(y.device) for field in self.truth)
        logits = y.real.new_zeros(*truth.symbols.shape, len(self.levels))
        for burst, told in enumerate(self.transmissions):
            sent = Transmission._make(field.to(y.device) for field in told)
            if sent.active.any():
                found = self.symbol_logits(sent, y[burst], codes, truth.noise_variance[burst].double())
                logits[burst, sent.active] = found.view(-1, *logits.shape[2:]).to(logits.dtype)
        occupied = truth.response.flatten(2).ne(0).any(-1)
        taps = occupied.byte().argsort(dim=1, descending=True, stable=True)[:, : max(int(occupied.sum(1).max()), 1)]
        taps = torch.where(occupied.gather(1, taps), taps, -1)
        return decide(Beliefs(2 * truth.active.to(logits.dtype) - 1, logits, taps, truth.channel(taps)))

    def symbol_logits(self, sent: Transmission, y: Tensor, codes: Tensor, noise_variance: Tensor, /) -> Tensor:
        """[D * M, |A|] for the D active devices of one burst."""
        levels = y.real.new_tensor(self.scenario.levels, dtype=torch.float64)
        gram, matched = self.normal_equations(sent, y.to(torch.complex128), codes.to(torch.complex128))
        information = 2 / noise_variance  # of the real part
        estimate, variance = self.equalise(gram * information, matched * information, levels)
        return -(estimate[:, None] - levels).square() / (2 * variance[:, None])

    def normal_equations(self, sent: Transmission, y: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Re(A^H A) and Re(A^H y), where A's columns are what each symbol of each active device adds to y."""
        channel, (_, frames, doppler_bins, bins) = Channel(self.scenario, sent, codes.shape[1]), codes.shape
        one_symbol = codes[sent.active] * torch.eye(bins, device=y.device)[:, None, None, None]
        start = self.first_frame % frames * doppler_bins
        columns = channel.waveforms(one_symbol)[:, :, start:].transpose(0, 1).flatten(2).flatten(0, 1)
        signature = channel.signature.repeat_interleave(bins, dim=0)
        signal = torch.fft.ifft(y, dim=1, norm="ortho").flatten(0, 1)[start:].flatten(0, 1)
        gram = (columns @ columns.mH) * (signature @ signature.mH)
        return gram.real, ((columns.conj() @ signal) * signature.conj()).sum(-1).real

    def equalise(self, gram: Tensor, matched: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Unbiased amplitudes and their variances. The weak prior only matters where A loses rank."""
        return unbiased_lmmse(gram, matched, levels.mean(), 1e6 * levels.var(correction=0))


class OracleLmmse(Genie):
    """The paper's Oracle-LMMSE: the data frame of a two-phase burst alone."""

    reads = "two_phase"
    first_frame = -1

    def equalise(self, gram: Tensor, matched: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        return unbiased_lmmse(gram, matched, levels.mean(), levels.var(correction=0))


def unbiased_lmmse(gram: Tensor, matched: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    covariance = torch.linalg.inv(gram + torch.eye(len(gram), dtype=gram.dtype, device=gram.device) / variance)
    error = covariance.diagonal().real
    gain = (1 - error / variance).clamp(min=1e-12)
    return mean + covariance @ (matched - gram.sum(1) * mean) / gain, error / gain
