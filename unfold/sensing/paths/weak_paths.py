"""Paths too weak to show as a comb. Once a device's waveform is known, they can be sought coherently."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.grid import Grid
from unfold.dsp.slots import fixed_shapes, used_first
from unfold.numerics import power, take
from unfold.sensing.paths import phase_model, tuning
from unfold.sensing.paths.amplitudes import shifts, solve
from unfold.sensing.paths.combining import combine_periods, faded, periods_of, phase_rotation, samples_inside, window
from unfold.sensing.paths.fit import TrackFit, waveforms_in
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, best_frequency, join, leading, only, pick, strength


def with_weak_paths(fit: TrackFit, wanted: Tensor, tables: CodeTables, grid: Grid, slots: int) -> Tracks:
    """The fit's tracks, and the strongest path near each of those `wanted` [B, D] that could use more energy.

    These paths lend their energy to the symbols. They are too weak to be worth refitting or subtracting.
    """
    needy = wanted & leading(fit.tracks, grid) & (strength(fit.tracks) < tuning.AMPLE_SYMBOL_SNR * grid.bins)
    if not fixed_shapes() and not bool(needy.any()):
        return fit.tracks
    order = used_first(needy, slots)
    main, symbols = pick(fit.tracks, order), tables.codes.shape[1]
    streams = main.beam.conj() @ fit.residual
    heard, sent = streams.detach(), waveforms_in(fit.waveforms.detach(), order)
    if streams.shape[2] > symbols * grid.length:  # a view of a recording: only the packet's own part counts
        heard, sent = window(heard, main.start, symbols * grid.length), window(sent, main.start, symbols * grid.length)
    clear, later, faster = strongest_copy(heard, sent, tuning.WEAK_PATH_REACH)

    start, frequency = main.start + later, best_frequency(main) + faster
    doppler = (main.phase[..., phase_model.DOPPLER] + faster * grid.length) % 1
    phase = torch.where(phase_model.only_term(phase_model.DOPPLER, main.phase), doppler[..., None], main.phase)
    share = samples_inside(start, symbols, streams.shape[2], grid).to(frequency.dtype) / grid.span
    codes, rotation = faded(main.device, main.fading, tables), phase_rotation(phase, tables, grid)
    combined = combine_periods(periods_of(streams, start, symbols, 0, grid), torch.zeros_like(start), frequency, grid)[
        0
    ]
    change, amplitudes, variance = solve(combined, shifts(frequency, doppler, grid), codes, rotation, share, grid)
    found = Tracks(
        main.device,
        start,
        phase,
        main.fading,
        main.beam,
        frequency[..., None] + change,
        amplitudes,
        variance,
    )
    return join(fit.tracks, only(found, clear & take(needy, order)))


def strongest_copy(streams: Tensor, waveforms: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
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
    return clear, peak[..., 0] // count - reach, doppler - doppler.round()
