"""The EM updates of the frame phases, the noise and the mixture: lines 20 and 21 of Algorithm 1."""

import torch
from torch import Tensor

from unfold.numerics import along_doppler, centred, damp, power
from unfold.receivers.mp_gamp.denoiser import Mixture, Posterior
from unfold.receivers.mp_gamp.gamp import Gaussian
from unfold.sensing.operator import SensingOperator


def solve_phi(operator: SensingOperator, y: Tensor, w: Gaussian, noise_variance: Tensor, slots: Tensor) -> Tensor:
    """A_q^-1 b_q of `phiqupdate` on the slots [B, P], as [B, P, Q]."""
    doppler_bins, delay_bins, angles = w.mean.shape[1], w.mean.shape[2], w.mean.shape[4]
    mean = w.mean.gather(3, slots[:, None, None, :, None].expand(-1, doppler_bins, delay_bins, -1, angles))
    matrix = operator.tap_matrix()
    codes = matrix.codes.gather(4, slots[:, None, None, None].expand(-1, doppler_bins, delay_bins, y.shape[3], -1))
    response = along_doppler(matrix.dft, mean)  # [B, N, M, P, Na]
    adjoint = response.mH.resolve_conj().contiguous()
    # The sums run over the N*M samples, which are fastest as the last axis.
    codes, overlap, seen = _samples_last(codes), _samples_last(response @ adjoint), _samples_last(y @ adjoint)
    matched = codes.conj().resolve_conj()  # [B, P, Q, N*M]
    gram = (matched[:, :, None] * codes[:, None] * overlap[:, :, :, None]).sum(-1).permute(0, 3, 1, 2)
    target = (matched * seen).sum(-1).mT
    variance = w.variance.sum(-1).gather(2, slots[:, None].expand(-1, delay_bins, -1)) * doppler_bins
    spread = power(codes).unflatten(-1, (doppler_bins, delay_bins)).sum(3) * variance.mT[:, :, None]
    uncertainty = spread.sum(-1).mT + noise_variance.mean(-1).view(-1, 1, 1)
    return torch.linalg.solve_ex(gram + torch.diag_embed(uncertainty), target)[0].mT


def _samples_last(x: Tensor) -> Tensor:
    """From [B, N, M, I, J] to [B, J, I, N*M]."""
    return x.flatten(1, 2).transpose(1, 3).contiguous()


def update_phi(
    operator: SensingOperator, y: Tensor, w: Gaussian, noise_variance: Tensor, count: int, ramp: bool, step: Tensor
) -> Tensor:
    """Turn phi toward `phiqupdate` on the `count` strongest taps.

    With `ramp`, only the part of the turn that is linear in q is taken, as one Doppler shift would give.
    """
    if count == 0:
        return operator.phi
    slots = tap_energy(w.mean.detach()).topk(min(count, w.mean.shape[3])).indices
    index = slots[..., None].expand(-1, -1, operator.phi.shape[-1])
    phi = operator.phi.gather(1, index)
    change = solve_phi(operator, y, w, noise_variance, slots) * phi.conj()
    turn = torch.atan2(change.imag, change.real + 1e-6)  # an empty tap has no angle, and stays
    if ramp:
        frame = centred(turn.shape[-1], turn)
        slope = (turn * frame).sum(-1, keepdim=True) / frame.square().sum().clamp(min=0.5)
        turn = turn.mean(-1, keepdim=True) + slope * frame
    return operator.phi.scatter(1, index, phi * torch.complex((step * turn).cos(), (step * turn).sin()))


def update_noise(noise_variance: Tensor, estimate: Tensor, pooling: Tensor, step: Tensor) -> Tensor:
    """Step toward the `estimate` of `gamp.estimate_noise`. A `pooling` of 1 gives the paper's single variance.

    With less, a path that the shortlist lacks raises the noise of its own angles, where other taps would otherwise
    be fitted to it and diverge.
    """
    by_angle = estimate.mean(2, keepdim=True)
    return damp(noise_variance, torch.lerp(by_angle, by_angle.mean(-1, keepdim=True), pooling), step)


def tap_energy(w: Tensor) -> Tensor:
    """iota, [B, S], of W in the operator's layout."""
    return torch.view_as_real(w).square().flatten(1, 2).sum(1).sum((2, 3))


def update_mixture(mixture: Mixture, sums: Tensor, devices: Tensor, pseudo_count: Tensor, step: Tensor) -> Mixture:
    """The updates up to `pend`, from the posterior's sums over taps whose devices are [B, S].

    The old mixture counts as `pseudo_count` observations, which holds a device that has no support.
    """
    totals = sums.new_zeros([4] + list(mixture.weight.shape)).scatter_add(3, devices.expand_as(sums), sums)
    count, real, imag, square = totals.unbind()
    first, mass = torch.complex(real, imag), count + pseudo_count
    scatter = square + ((count * mixture.mean - 2 * first) * mixture.mean.conj()).real
    weight = (count + pseudo_count * mixture.weight) / (count.sum(0) + pseudo_count)
    mean = (first + pseudo_count * mixture.mean) / mass
    variance = (scatter + pseudo_count * mixture.variance) / mass
    return Mixture(
        damp(mixture.weight, weight, step).clamp(min=1e-6),
        damp(mixture.mean, mean, step),
        damp(mixture.variance, variance, step).clamp(min=1e-8),
    )


def at_unit_symbol_power(mixture: Mixture, posterior: Posterior, devices: Tensor) -> Mixture:
    """Rescale each device's mixture so that its H has the energy of its W, as symbols of unit power would give.

    Only W = H t is observed. A mixture at a wrong scale shifts all of a device's symbols, which then confirm it.
    """
    count = mixture.weight.shape[-1]
    w, h = (
        energy.new_zeros(len(energy), count).scatter_add(1, devices, energy)
        for energy in (posterior.w_power.sum((1, 2)).sum(-1), posterior.sums[3].sum(0))
    )
    # A device with a tenth of a typical one's energy or less has too little to judge by.
    enough = w > 0.1 * posterior.w_power.shape[2] * posterior.w_power.shape[4]
    factor = torch.where(enough, w / h.clamp(min=1e-12), 1.0).clamp(0.5, 2.0)
    return Mixture(mixture.weight, mixture.mean * factor.sqrt(), mixture.variance * factor)
