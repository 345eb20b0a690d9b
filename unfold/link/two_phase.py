"""The frame that the paper's baselines use: Q pilot frames, then one data frame."""

import torch
from torch import Tensor

from unfold.link.bursts import Simulator
from unfold.link.direct import Channel
from unfold.link.draw import Stream, draw_codes, generator
from unfold.link.modem import spread


def two_phase_codes(simulator: Simulator) -> Tensor:
    """The codebook and, at the same power, the data frame's: [U, Q + 1, N, M]."""
    extra = draw_codes(simulator.scenario, generator(simulator.seed, simulator.split, Stream.CODES, 1))
    return torch.cat([simulator.codes, extra[:, :1].to(simulator.codes.dtype)], dim=1)


def two_phase_y(simulator: Simulator, codes: Tensor, index: int, noise_variance: float) -> Tensor:
    """y [1, Q + 1, N, M, Na] for the devices, paths, symbols and noise level of the simulator's burst `index`."""
    scenario, sent = simulator.scenario, simulator.transmission(index)
    frames = torch.cat([codes[:, :-1], spread(scenario, codes[:, -1:], sent.symbols)], dim=1)
    return simulator.add_noise(Channel(scenario, sent, codes.shape[1]).receive(frames), noise_variance, index)
