"""The bilinear step (JCESD): W = H t under a Bernoulli-Gaussian mixture on H and an alphabet on t.

An entry is zero, or one of K*|A| Gaussians: mixture component k carrying symbol a. Tensors over those lead with
[K, |A|] and end with the operator's [B, N, M, S, Na]. They are most of the receiver's cost, so they are kept real.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import stored
from unfold.receivers.mp_gamp.mrf import support_prior

WITH_GRADIENT = (0, 4, 5, 6, 7, 8, 9)  # of `denoise`'s inputs


class Mixture(NamedTuple):
    """The prior `hprior` of each device, or of each tap: three of [K, B, U or S]."""

    weight: Tensor  # omega
    mean: Tensor  # mu, complex
    variance: Tensor  # eta


class Likelihoods(NamedTuple):
    """How well each hypothesis explains r, relative to the entry's best Gaussian."""

    component: Tensor  # [K, |A|, ...], omega_k CN(r; mu_k a, tau + eta_k a^2)
    symbol: Tensor  # [|A|, ...], its sum over k
    log_zero: Tensor  # [...], log CN(r; 0, tau)
    shrinkage: Tensor  # [K, |A|, B, 1, M, S, Na], eta_k a^2 / (tau + eta_k a^2)


class Posterior(NamedTuple):
    """The posterior moments of W and H that a `Denoiser` computes. All fields except `sums` are `[B, N, M, S, Na]`.

    Attributes:
        w_real: The real part of the mean of W.
        w_imag: The imaginary part of the mean of W.
        w_power: The second moment `E|w|^2`.
        h_real: The real part of the mean of H.
        h_imag: The imaginary part of the mean of H.
        h_power: The second moment `E|h|^2`.
        sums: The statistics that update the mixture prior, `[4, K, B, S]`. They are `E[1]`, `E[Re h]`, `E[Im h]` and
            `E|h|^2` within each of the K components, summed over the entries of a tap.
    """

    w_real: Tensor
    w_imag: Tensor
    w_power: Tensor
    h_real: Tensor
    h_imag: Tensor
    h_power: Tensor
    sums: Tensor


def denoise(sweeps: int, inputs: list[Tensor]) -> list[Tensor]:
    """`Denoiser.denoise` on tensors alone, as a compiled kernel takes them. The count of symbols is a length."""
    constants, levels, source, linked, real, imag, tau, prior, from_symbols, support, symbol, counted = inputs
    variance_scale, alpha, beta, evidence_temperature, symbol_temperature = constants.unbind()
    tau = variance_scale * tau
    fit = likelihoods(real, imag, tau, prior, levels)
    evidence = evidence_temperature * support_evidence(fit, from_symbols)
    support_logit, support = support_prior(evidence, support, (source, linked), alpha, beta, sweeps)
    to_symbols = symbol_evidence(fit, support_logit)
    logits, from_symbols = symbol_posterior(to_symbols, symbol, counted.shape[0], symbol_temperature)
    return list(posterior(real, imag, tau, prior, levels, fit, from_symbols)) + [from_symbols, support, logits]


def gradient(sweeps: int, tensors: list[Tensor]) -> list[Tensor]:
    """From `denoise`'s twelve inputs, followed by its outputs' gradients, to the gradients of those `WITH_GRADIENT`.

    It denoises again, so that training need not keep every Gaussian of every layer.
    """
    inputs = [x.detach().requires_grad_(index in WITH_GRADIENT) for index, x in enumerate(tensors[:12])]
    with torch.enable_grad():
        return list(torch.autograd.grad(denoise(sweeps, inputs), [inputs[i] for i in WITH_GRADIENT], tensors[12:]))


def likelihoods(real: Tensor, imag: Tensor, variance: Tensor, prior: Tensor, levels: Tensor) -> Likelihoods:
    """The terms of `yitaA`, for r = real + j imag of variance tau [B, M, S, Na], and a prior from `pack`."""
    weight, mean_real, mean_imag, spread = prior.unbind()
    level, noise = levels.view(-1, 1, 1, 1, 1, 1), _with_doppler(variance)
    signal = spread * level.square()
    precision = stored((noise + signal).reciprocal())
    # -|r - mu a|^2 / v, expanded so that the factors of r's terms do not depend on Doppler.
    offset = (weight * precision).log() - (mean_real.square() + mean_imag.square()) * level.square() * precision
    energy = torch.addcmul(real * real, imag, imag)
    alignment = torch.addcmul(real * mean_real, imag, mean_imag)
    log = torch.addcmul(torch.addcmul(stored(offset), energy, -precision), alignment, 2 * level * precision)
    best = log.detach().amax((0, 1))
    component = (log - best).clamp(min=-30.0).exp()  # the bound keeps quotients and their gradients finite
    return Likelihoods(component, component.sum(0), stored(-noise.log()) - energy / noise - best, signal * precision)


def pack(mixture: Mixture, devices: Tensor, antennas: int) -> Tensor:
    """The mixture of each tap's device [B, S] as one real tensor, [4, K, 1, B, 1, 1, S, Na]."""
    real, imag = torch.view_as_real(mixture.mean).unbind(-1)
    fields = torch.stack([mixture.weight, real, imag, mixture.variance])
    per_tap = fields.gather(3, devices.expand(4, fields.shape[1], -1, -1))
    per_tap = per_tap.view(4, -1, 1, devices.shape[0], 1, 1, devices.shape[1], 1)
    return per_tap.expand(-1, -1, -1, -1, -1, -1, -1, antennas).contiguous()


def support_evidence(fit: Likelihoods, from_symbols: Tensor) -> Tensor:
    """The log-ratio of `rho`, given the symbol messages [|A|, ...], which need not sum to 1."""
    return ((fit.symbol * from_symbols).sum(0) / from_symbols.sum(0)).log() - fit.log_zero


def symbol_evidence(fit: Likelihoods, support_logit: Tensor) -> Tensor:
    """`pright`, [|A|, ...], up to a factor per entry."""
    return fit.symbol + (fit.log_zero - support_logit).clamp(-30.0, 30.0).exp()


def symbol_posterior(to_symbols: Tensor, symbol: Tensor, count: int, temperature: Tensor) -> tuple[Tensor, Tensor]:
    """The logits of `postt`, [|A|, B, U*M], and the messages `pleft`: the total less each entry's own term.

    `symbol` [B, M, S] says which of the `count` = U*M symbols each tap carries to each delay bin.
    """
    log = to_symbols.log()
    per_tap = (log - log[:1].detach()).sum(2).sum(-1).flatten(2)  # differences keep the long sum precise
    index = symbol.flatten(1).expand_as(per_tap)
    logits = temperature * per_tap.new_zeros(per_tap.shape[0], per_tap.shape[1], count).scatter_add(2, index, per_tap)
    total = logits.gather(2, index).log_softmax(0).clamp(min=-30.0).exp().unflatten(2, symbol.shape[1:])
    return logits, stored(total)[:, :, None, :, :, None].repeat(1, 1, 1, 1, 1, log.shape[-1]) / to_symbols


def posterior(
    real: Tensor, imag: Tensor, variance: Tensor, prior: Tensor, levels: Tensor, fit: Likelihoods, from_symbols: Tensor
) -> Posterior:
    """`poststart`, `meanw`, `varw` and `channelE`.

    The weight chi * omega-bar is the component's likelihood times the message `pleft`, as `symbol_posterior`
    scales it. Given the symbol, h = w / a, so one set of moments serves both.
    """
    level = levels.view(-1, 1, 1, 1, 1, 1)
    weight = fit.component * from_symbols
    _, prior_real, prior_imag, _ = prior.unbind()
    pull = (1 - fit.shrinkage) * level
    mean_real = torch.addcmul(pull * prior_real, fit.shrinkage, real)
    mean_imag = torch.addcmul(pull * prior_imag, fit.shrinkage, imag)
    square = torch.addcmul(
        torch.addcmul(fit.shrinkage * _with_doppler(variance), mean_real, mean_real), mean_imag, mean_imag
    )
    inverse = stored(levels.reciprocal())
    w_real, h_real, sum_real = _reduce(weight * mean_real, inverse)
    w_imag, h_imag, sum_imag = _reduce(weight * mean_imag, inverse)
    w_power, h_power, sum_power = _reduce(weight * square, inverse.square())
    sums = torch.stack([_per_tap(weight).sum(1), sum_real, sum_imag, sum_power])
    return Posterior(w_real, w_imag, w_power, h_real, h_imag, h_power, sums)


def _reduce(terms: Tensor, to_h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A moment of w, the same moment of h, and the latter by component and tap."""
    by_symbol = terms.sum(0)
    of_h = (by_symbol * to_h.view(-1, 1, 1, 1, 1, 1)).sum(0)
    return by_symbol.sum(0), of_h, (_per_tap(terms) * to_h.view(-1, 1, 1)).sum(1)


def _with_doppler(variance: Tensor) -> Tensor:
    """In delay-time, tau is the same for every Doppler bin and lacks that axis. In delay-Doppler it has it."""
    return variance[:, None] if variance.dim() == 4 else variance


def _per_tap(terms: Tensor) -> Tensor:
    return terms.flatten(3, 4).sum(3).sum(-1)


def variance_of(real: Tensor, imag: Tensor, second_moment: Tensor) -> Tensor:
    """A posterior variance (`varw`). Rounding can take the difference below zero."""
    return (second_moment - torch.addcmul(real * real, imag, imag)).relu()
