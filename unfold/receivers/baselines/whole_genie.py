"""The yardstick for `whole`: every sample, with the activity, the paths and the array known."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.dsp.scale_fit import fit_scale
from unfold.link.draw import Transmission
from unfold.link.modem import array_response, level_tensor
from unfold.link.waveform import path_waveforms
from unfold.numerics import power
from unfold.receivers.baselines.oracles import Genie, unbiased_lmmse


class WholeGenie(Genie):
    """Linear MMSE on all samples, then the nearest level. It is not told of amplifiers, phase noise or interferers."""

    reads = "samples"
    takes_complex_alphabet = True

    def symbol_logits(self, sent: Transmission, samples: Tensor, codes: Tensor, noise_variance: Tensor) -> Tensor:
        estimate, variance = self.amplitudes(sent, samples, codes, noise_variance)
        error = estimate[:, None] - level_tensor(self.scenario, samples.device)
        return -(power(error) if error.is_complex() else 0.5 * error.square()) / variance[:, None]

    def amplitudes(
        self, sent: Transmission, samples: Tensor, codes: Tensor, noise_variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Unbiased estimates [D * M], real if the alphabet is, and their variances."""
        levels, bins = level_tensor(self.scenario, samples.device), codes.shape[-1]
        one_symbol = torch.eye(bins, device=samples.device)[:, None].expand(-1, int(sent.active.sum()), -1)
        columns = path_waveforms(replace(self.scenario, backoff_db=None), codes, sent, one_symbol).sum(2)
        response = array_response(self.scenario, sent)[sent.active]
        beams = (samples @ response.mH.to(samples.dtype)).T
        matched = (columns.conj() * beams).sum(-1).T.flatten().to(response.dtype) / noise_variance
        columns, response = columns.transpose(0, 1).flatten(0, 1), response.repeat_interleave(bins, dim=0)
        gram = (columns.conj() @ columns.T) * (response.conj() @ response.T) / noise_variance
        if not levels.is_complex():
            gram, matched = 2 * gram.real, 2 * matched.real
        return unbiased_lmmse(gram, matched, levels.mean(), levels.var(correction=0))


class GenieOfUnknownGain(WholeGenie):
    """Told all but each device's gain, which it fits to a real alphabet. No blind receiver is told as much."""

    takes_complex_alphabet = False

    def symbol_logits(self, sent: Transmission, samples: Tensor, codes: Tensor, noise_variance: Tensor) -> Tensor:
        parts = self.amplitudes(sent, samples, codes, noise_variance)
        estimate, variance = (part.view(-1, codes.shape[-1]).float() for part in parts)
        return fit_scale(estimate, variance, self.levels).flatten(0, 1)
