"""A search that is told the true paths."""

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.array import to_antennas
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import power, take, unit
from unfold.sensing.interface import Burst, Found, Search
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import phase_model
from unfold.sensing.paths.tracks import is_unresolved

LEAST_SNR = 1.0  # of a tap or a path over the whole burst. No receiver gains from a weaker one


class GenieSearch(Search):
    """Proposes the true paths, or on `taps` the true taps. The layers and the EM step still have to fit them."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.scenario = scenario
        self.truth: Truth | None = None

    def forward(self, burst: Burst, residual: Tensor, operator: SensingOperator, kept: Tensor, count: int) -> Found:
        link, truth = self.scenario, self.truth
        if truth is None or truth.paths.shape[0] != residual.shape[0]:
            raise InputError(
                "the genie search needs the true paths, which only `fit`, `compare` and `sweep` have, for simulated "
                "bursts. In a table, its name must contain `genie`"
            )
        truth = Truth._make(field.to(residual.device) for field in truth)
        delay, doppler_hz, energy = truth.paths.unbind(3)
        if operator.paths is None:  # a tap has the Doppler of its device's strongest path
            energy = power(truth.response).mean(2).sum(2).unflatten(1, (-1, link.delay_bins))
            delay = torch.arange(link.delay_bins, device=energy.device).to(energy.dtype).expand_as(energy)
            doppler_hz = doppler_hz[..., :1].expand_as(energy)
        device = torch.arange(energy.shape[1], device=energy.device)[:, None].expand_as(energy).flatten(1)
        delay, doppler_hz, energy = delay.flatten(1), doppler_hz.flatten(1), energy.flatten(1)
        signature = take(to_antennas(truth.signature, link.array_z), device) * energy.sqrt()[..., None]
        score = power(signature).sum(2) * link.delay_bins / truth.noise_variance[:, None].clamp(min=1e-20)
        score, f = score * (score > LEAST_SNR), doppler_hz * link.symbol_s
        signature = signature / burst.unit.gather(1, device)[..., None]
        if operator.paths is not None:
            tracks, grid = operator.paths.tracks, operator.paths.grid
            held = tracks.start + tracks.phase[..., phase_model.DELAY]
            apart = [
                f[..., None] - tracks.phase[:, None, :, phase_model.DOPPLER],
                (delay[..., None] - held[:, None]) / grid.bins,
            ]
            near = is_unresolved(torch.stack(apart), burst.codes.shape[1], grid, 1)
            score = score * ~(near & (device[..., None] == tracks.device[:, None]) & kept[:, None]).any(2)
            delay, signature = (
                delay if grid.length > grid.bins else delay % grid.bins,
                unit(signature / burst.gain[:, None]),
            )
        if burst.basis is not None:
            signature = signature @ burst.basis.conj()
        best = score.argsort(dim=1, descending=True, stable=True)[:, : max(int((score > 0).sum(1).max()), 1)]
        return Found(*(take(part, best) for part in (device, delay, f, doppler_hz * link.sample_s, signature, score)))
