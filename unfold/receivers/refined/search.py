"""Fill slots from the residual: new devices, and further paths of known ones."""

import torch
from torch import Tensor

from unfold.dsp.observation import symbol_index
from unfold.numerics import centred, phasor, power
from unfold.receivers.refined.signal import AntennaBurst, Devices, PathSlots, beam_toward, listen, render, with_paths
from unfold.sensing.taps.acquisition import Candidates, doppler_peak


def as_devices(
    found: Candidates, admitted: Tensor, grid: Tensor, positions: Tensor, levels: Tensor, bins: int, slots: int
) -> Devices:
    """One device of one path for each candidate, with `slots` path slots; empty where not `admitted` [B, C]."""
    response = found.signature @ beam_toward(grid, positions).mH
    best = power(response).argmax(-1, keepdim=True)
    used = admitted[..., None] & (torch.arange(slots, device=admitted.device) == 0)
    shape = list(admitted.shape) + [bins]
    paths = PathSlots(
        used,
        (found.taps % bins)[..., None] * used,
        found.f[..., None] * used,
        found.g[..., None] * used,
        response.gather(2, best) / levels.mean() * used,
        found.score[..., None] * used,
    )
    logits = levels.new_zeros(shape + [levels.shape[0]])
    return Devices(found.taps // bins, grid[best[..., 0]], levels.mean().expand(shape), logits, paths)


def drop_weak(devices: Devices, threshold: Tensor) -> Devices:
    """Empty the slots of devices that stayed weak. One that was real, but began badly, can then be found afresh."""
    paths = devices.paths
    used = paths.used & (paths.strength.amax(-1, keepdim=True) > threshold)
    return with_paths(devices, PathSlots(used, paths.tap, paths.f, paths.g, paths.gain * used, paths.strength * used))


def propose_paths(problem: AntennaBurst, devices: Devices, frequencies: Tensor, count: int) -> PathSlots:
    """Each device's `count` best taps in the residual of its beam, with no gain yet."""
    paths, bins, times = devices.paths, devices.amplitudes.shape[-1], problem.codes.shape[1]
    heard, noise = listen(render(problem, devices))
    sent = problem.codes.unflatten(0, (-1, bins))[devices.identity] * devices.amplitudes[..., None]
    taps = torch.arange(bins, device=heard.device)
    shifted = sent.conj().resolve_conj().index_select(2, symbol_index(taps, bins).flatten())
    despread = shifted.unflatten(2, (bins, bins)) * heard[:, :, None]  # [B, D, l', l, T]
    summed = phasor(-torch.outer(frequencies, centred(bins, frequencies))) @ despread
    peak = doppler_peak(power(torch.fft.fft(summed, n=2 * times)), frequencies)

    # A peak on top of a known path is that path's own error, which the layers remove.
    apart = ((peak.f[..., None] - paths.f[:, :, None] + 0.5) % 1 - 0.5).abs() * times
    apart = torch.maximum(apart, 2 * bins * (peak.g[..., None] - paths.g[:, :, None]).abs())
    known = (paths.used[:, :, None] & (paths.tap[:, :, None] == taps[:, None]) & (apart < 1)).any(-1)
    scores = peak.height * ~known / (noise * power(sent).sum((2, 3))[..., None] + 1e-12)
    strength, tap = (scores * paths.used.any(-1, keepdim=True)).topk(count)
    return PathSlots(
        strength > 0, tap, peak.f.gather(2, tap), peak.g.gather(2, tap), heard.new_zeros(tap.shape), strength
    )


def merge_paths(old: PathSlots, new: PathSlots) -> PathSlots:
    """Keep the strongest of both, in as many slots as `old` has."""
    order = torch.cat([old.strength, new.strength], dim=2).argsort(dim=2, descending=True, stable=True)
    both = [torch.cat([one, two], dim=2) for one, two in zip([*old], [*new])]  # noqa: B905
    used, tap, f, g, gain, strength = [field.gather(2, order[..., : old.tap.shape[2]]) for field in both]
    return PathSlots(used, tap, f, g, gain, strength)
