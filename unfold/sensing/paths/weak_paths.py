"""Paths too weak to show as a comb. Once a device's waveform is known, they can be sought coherently."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.slots import fixed_shapes, packed, used_first
from unfold.numerics import power, take
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.operator import PathOperator
from unfold.sensing.paths.placement import in_time
from unfold.sensing.paths.tracks import Tracks, only, pick


def weak_paths(operator: PathOperator, residual: Tensor, held: Tensor, wanted: Tensor) -> Tracks:
    """The strongest path near each slot that is `wanted` [B, S], in the `residual` of the amplitudes `held`.

    These paths lend their energy to the symbols. They are too weak to be worth refitting or subtracting.
    """
    order, grid = used_first(wanted, tuning.MOST_WEAK_PATHS), operator.grid
    main = operator.on_tracks(pick(operator.tracks, order))
    device, start, phase, fading, beam, frequencies, amplitudes, variance = main.tracks
    heard = beam.conj() @ in_time(residual.detach(), grid).mT
    sent = main.placement.waveforms(main.periods(take(held, order).detach()[:, :, None, None])[:, :, 0])
    count = main.chips.shape[2] * grid.length
    if not fixed_shapes() and heard.shape[2] > count:  # a view of a recording: only the packet's own part counts
        index = start.clamp(0, heard.shape[2] - count)[..., None] + torch.arange(count, device=start.device)
        heard, sent = heard.gather(2, index), sent.gather(2, index)
    wanted = take(wanted, order)
    copies: list[list[Tensor]] = []
    for slot in range(heard.shape[1]):  # one at a time, since each has a spectrum of the whole burst for every delay
        rows, place = packed(wanted[:, slot])
        copy = strongest_copy(heard[rows, slot, None].detach(), sent[rows, slot, None].detach(), tuning.WEAK_PATH_REACH)
        copies.append([part[place] for part in copy])
    clear, later, faster = [torch.cat([one[part] for one in copies], dim=1) for part in range(3)]
    phase = phase + pad((faster * grid.length % 1)[..., None], [0, phase.shape[2] - phase_model.DOPPLER - 1])
    found = Tracks(device, start + later, phase, fading, beam, frequencies + faster[..., None], amplitudes, variance)
    return only(found, clear & wanted)


def strongest_copy(streams: Tensor, waveforms: Tensor, reach: int) -> list[Tensor]:
    """The peak of the cross-ambiguity of two [B, D, time]: whether noise is unlikely to have made it, its delay in
    samples, and its Doppler in cycles a sample."""
    count = streams.shape[2]
    delayed = pad(streams, [reach, reach]).unfold(2, count, 1)
    spectra = torch.fft.fft(delayed * waveforms.conj().resolve_conj()[:, :, None]).flatten(2)
    level = power(spectra)
    height, peak = level.max(2, keepdim=True)
    around = peak // count * count + (peak + torch.arange(-1, 2, device=peak.device)) % count
    left, middle, right = spectra.gather(2, around).unbind(2)
    between = ((left - right) / (2 * middle - left - right + 1e-20)).real.clamp(-0.5, 0.5)  # Jacobsen's estimator
    doppler = (peak[..., 0] % count + between) / count
    clear = height[..., 0] > level.mean(2) * (math.log(level.shape[2]) + tuning.WEAK_PATH_MARGIN_NATS)
    return [clear, peak[..., 0] // count - reach, doppler - doppler.round()]
