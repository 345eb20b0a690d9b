"""Compare Algorithm 1 in delay-time with the paper's form, which uses a dense matrix in delay-Doppler.

    python scripts/domains.py --bursts 6

The two matrices differ by a unitary transform, so the means in GAMP follow the same model. The variances differ,
because they depend on the squared magnitude of each matrix entry. Both forms run on the same on-grid validation bursts.
"""

import argparse

import torch
from torch import Tensor

from unfold.compile.allocator import keep_freed_memory
from unfold.dsp.observation import symbol_index
from unfold.evaluation.intervals import decibels, paired_ratio
from unfold.link.bursts import Bursts, Simulator
from unfold.link.draw import Split
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.baselines.paper import MrfMpGamp
from unfold.receivers.losses import nmse
from unfold.receivers.mp_gamp.denoiser import pack, variance_of
from unfold.receivers.mp_gamp.em import at_unit_symbol_power, update_mixture


def run(receiver: MrfMpGamp, bursts: Bursts, in_doppler: bool, iterations: int) -> tuple[float, Tensor]:
    """The NMSE and the last tau, from lines 3 to 10 on a dense matrix, with a variance for every entry."""
    network, settings = receiver.receiver.network, receiver.settings
    burst, (operator, start, _, messages, mixture, noise) = network.start(bursts.y, bursts.codes)
    y, matrix = burst.y[0], operator.mixing()[0][:, :, :, None] * operator.tap_matrix().dft[:, None, None, :, None]
    if in_doppler:
        y, matrix = (torch.fft.fft(x, dim=0, norm="ortho") for x in (y, matrix))
    y, matrix = y.transpose(0, 1).flatten(1, 2), matrix.transpose(0, 1).flatten(3).flatten(1, 2)  # [M, QN, any]
    squared, adjoint, (_, doppler_bins, bins, _, angles) = power(matrix), matrix.mH.resolve_conj(), start.mean.shape

    def as_columns(x: Tensor) -> Tensor:
        return x[0].transpose(0, 1).flatten(1, 2)

    def as_entries(x: Tensor) -> Tensor:
        return x.unflatten(1, (doppler_bins, -1)).transpose(0, 1)[None].contiguous()

    mean = latest = as_columns(start.mean)
    variance, noise, step = as_columns(start.variance[:, None].expand_as(start.mean)), noise.mean(), settings["damping"]
    scaled, precision = torch.zeros_like(y), 1 / (squared @ variance + noise)
    devices, symbol = operator.taps // bins, symbol_index(operator.taps, bins).mT
    for iteration in range(iterations):
        spread = squared @ variance
        fresh = (y - matrix @ latest + spread * scaled) / (spread + noise)
        scaled, precision = scaled.lerp(fresh, step), precision.lerp(1 / (spread + noise), step)
        tau = 1 / (squared.mT @ precision)
        r, prior = as_entries(mean + tau * (adjoint @ scaled)), pack(mixture, devices, angles)
        inputs = r.real, r.imag, as_entries(tau), prior, messages, symbol, len(burst.codes) * bins
        posterior, messages, _ = network.layers[0].get_submodule("denoiser")(*inputs)
        latest = as_columns(torch.complex(posterior.w_real, posterior.w_imag))
        mean, variance = mean.lerp(latest, step), variance.lerp(as_columns(variance_of(*posterior[:3])), step)
        noise = noise + noise.square() * (power(fresh) - 1 / (spread + noise)).mean()
        mixture = update_mixture(mixture, posterior.sums, devices, *torch.tensor([settings["pseudo_count"], 1.0]))
        if iteration < settings["warm_up"]:
            mixture = at_unit_symbol_power(mixture, posterior, devices)
    channel = torch.complex(posterior.h_real, posterior.h_imag).transpose(1, 3)
    return float(nmse(operator.taps, channel * burst.unit[0, devices, None, None, None], bursts.truth)), tau


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bursts", type=int, default=6, help="the number of bursts")
    parser.add_argument("--iterations", type=int, default=30, help="the number of iterations")
    parser.add_argument("--snr_db", type=float, default=2.0, help="the SNR, in dB")
    args = parser.parse_args()
    simulator = Simulator(Scenario(on_grid=True, snr_db=args.snr_db), 0, Split.VALIDATION)
    receiver, ours, papers, ratios = MrfMpGamp(simulator.scenario), [], [], []
    for bursts in map(simulator.burst, range(args.bursts)):
        in_time, in_doppler = (run(receiver, bursts, domain, args.iterations) for domain in (False, True))
        ours.append(in_time[0])
        papers.append(in_doppler[0])
        ratios.append((in_time[1] / in_doppler[1]).flatten()[::7])
    spread = torch.cat(ratios).quantile(torch.tensor([0.5, 0.01, 0.99])).tolist()
    print("tau in delay-time divided by tau in delay-Doppler:", end=" ")
    print("median {:.3f}, 98% of entries from {:.3f} to {:.3f}".format(*spread))
    gap = map(decibels, paired_ratio(ours, papers))
    print("NMSE in delay-time minus NMSE in delay-Doppler: {:.2f} dB [{:.2f}, {:.2f}]".format(*gap))


if __name__ == "__main__":
    keep_freed_memory()
    with torch.no_grad():
        main()
