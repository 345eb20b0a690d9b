"""The whole front end, on a batch of bursts. It scripts and exports, and gradients pass through its weights.

    carriers -> excision in time and frequency -> whitening in space -> excision again

Excision treats each loud eigen-direction on its own, and all the others together. So an interferer from one direction
costs packets from another nothing. Each step has a gate: a burst that opens none comes out as it went in.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.interference import tuning
from unfold.dsp.interference.carriers import levelled, without_carriers
from unfold.dsp.interference.excision import excise, is_disturbed
from unfold.dsp.interference.frames import Numerology, any_row, pooled_power, to_frames
from unfold.dsp.interference.levels import has_combs, steady_levels
from unfold.dsp.interference.space import Directions, eigen_directions, loud_ratio


class Suppressed(NamedTuple):
    """What was taken out of each burst, [B]. A share is that of the direction that lost most."""

    carriers: Tensor  # their count
    narrowband: Tensor  # the share of the band
    impulses: Tensor  # the share of the time
    bursts: Tensor  # the share of the time
    directions: Tensor  # the count of those that held wideband noise


class Cleaned(NamedTuple):
    signal: Tensor  # [B, Na, time], at unit power on each antenna
    gain: Tensor  # [B, Na]: times this, it is in the input's units
    response: Tensor  # [B, Na, Na]: a packet's beam in `signal` is this times its true beam; the identity if clean
    suppressed: Suppressed


class Inspection(NamedTuple):
    directions: Directions
    beams: Tensor  # [B, 1 + C, time]: the probe of the quiet directions, then the loud ones
    spectrograms: Tensor  # [B, 1 + C, T, F]


def suppress(samples: Tensor, numerology: Numerology, carriers: int) -> Cleaned:
    """Clean samples [B, time, Na] at the link's rate, of at most so many `carriers` and any other interference."""
    return beyond_carriers(only_carriers(samples, numerology, carriers), numerology, None)


def beyond_carriers(cleaned: Cleaned, numerology: Numerology, covariance: Tensor | None) -> Cleaned:
    """The steps after the first. The antennas' `covariance` [B, Na, Na] saves a product, if the caller has it."""
    seen = _inspect(cleaned.signal, numerology, covariance)
    disturbed = _disturbed(seen, numerology)
    if any_row(disturbed):
        cleaned = _excised(cleaned, seen, disturbed, numerology)
        seen = _inspect(cleaned.signal, numerology)
    if cleaned.signal.shape[1] > 1 and has_combs(numerology) and any_row(seen.directions.loud):
        weights = _whitening(seen, numerology)
        jammed = (weights < 1).any(1)
        if any_row(jammed):
            cleaned = _whitened(cleaned, seen.directions, weights)
            seen = _inspect(cleaned.signal, numerology)
            disturbed = jammed & _disturbed(seen, numerology)
            if any_row(disturbed):
                cleaned = _excised(cleaned, seen, disturbed, numerology)
    return cleaned


def only_carriers(samples: Tensor, numerology: Numerology, carriers: int) -> Cleaned:
    """The first step alone."""
    signal, gain, count = without_carriers(samples, numerology, carriers)
    none, identity = torch.zeros_like(count), torch.diag_embed(torch.ones_like(signal[..., 0].detach()))
    return Cleaned(signal, gain, identity, Suppressed(count, none, none, none, none))


def amounts_of(suppressed: Suppressed) -> dict[str, float]:
    """Those of one burst that are not 0, by name."""
    return {
        name: value for name, value in zip(Suppressed._fields, torch.cat(suppressed).tolist(), strict=True) if value
    }


def is_changed(suppressed: Suppressed) -> Tensor:
    """[B]: whether more than carriers was taken, so that the `response` is not the identity."""
    return suppressed.narrowband + suppressed.impulses + suppressed.bursts + suppressed.directions > 0


def _inspect(signal: Tensor, numerology: Numerology, covariance: Tensor | None = None) -> Inspection:
    signal, count = signal.detach(), signal.shape[2]
    directions = eigen_directions(signal @ signal.mH / count if covariance is None else covariance, count)
    combiners = directions.probe
    if any_row(directions.loud):
        combiners = torch.cat([combiners, directions.combiners], dim=1)
    beams = combiners @ signal
    frames = to_frames(beams, tuning.LONG_PERIODS * numerology.bins)
    return Inspection(directions, beams, pooled_power(frames.flatten(0, 1)[:, None]).view(frames.shape))


def _disturbed(seen: Inspection, numerology: Numerology) -> Tensor:
    """[B]. One look at all the beams together is all that a clean burst pays for."""
    return is_disturbed(seen.beams, seen.spectrograms.mean(1), numerology)


def _excised(cleaned: Cleaned, seen: Inspection, disturbed: Tensor, numerology: Numerology) -> Cleaned:
    signal, (loud, _, combiners, responses, _) = cleaned.signal, seen.directions
    beams = combiners @ signal
    shares = signal.real.new_zeros(signal.shape[0], 1 + loud.shape[1], 3)  # the quiet directions come first
    everywhere = disturbed
    if signal.shape[1] > 1:
        everywhere = disturbed & is_disturbed(seen.beams[:, :1], seen.spectrograms[:, 0], numerology)
    if any_row(everywhere):
        quiet = signal - responses @ beams
        rest, share = excise(quiet, everywhere, numerology)
        signal = signal + (rest - quiet)
        shares[:, 0] = share
    if any_row(loud):
        each, share = excise(beams.flatten(0, 1)[:, None], (loud & disturbed[:, None]).flatten(), numerology)
        signal = signal + responses @ (each.view_as(beams) - beams)
        shares[:, 1:] = share.view_as(shares[:, 1:])

    kept, before = (1 - shares).prod(2), cleaned.suppressed
    response = kept[:, :1, None] * cleaned.response
    response = response + (responses * (kept[:, 1:] - kept[:, :1])[:, None]) @ combiners @ cleaned.response
    earlier = torch.stack([before.narrowband, before.impulses, before.bursts], dim=1)
    narrowband, impulses, bursts = torch.maximum(earlier, shares.amax(1)).unbind(1)
    suppressed = Suppressed(before.carriers, narrowband, impulses, bursts, before.directions)
    return _relevelled(Cleaned(signal, cleaned.gain, response, suppressed), (kept < 1).any(1))


def _whitening(seen: Inspection, numerology: Numerology) -> Tensor:
    """The weight [B, C] that brings each loud direction's white noise down to the others'. Packets are not white."""
    level, white = steady_levels(seen.spectrograms, numerology)
    ratio = level[:, 1:] / level[:, :1]
    gate = loud_ratio(seen.directions.probe.shape[2], seen.beams.shape[2])
    jammed = seen.directions.loud & (white[:, 1:] > gate * level[:, :1])
    ratio = torch.where(ratio > tuning.STRONG_JAMMER, torch.maximum(ratio, seen.directions.powers), ratio)
    return torch.where(jammed, 1 + tuning.WHITENING_MARGIN * (ratio - 1), 1.0).rsqrt()


def _whitened(cleaned: Cleaned, directions: Directions, weights: Tensor) -> Cleaned:
    taken, before = directions.responses * (1 - weights)[:, None], cleaned.suppressed
    signal = cleaned.signal - taken @ (directions.combiners @ cleaned.signal)
    response = cleaned.response - taken @ directions.combiners @ cleaned.response
    count = (weights < 1).sum(1).to(weights.dtype)
    suppressed = Suppressed(before.carriers, before.narrowband, before.impulses, before.bursts, count)
    return _relevelled(Cleaned(signal, cleaned.gain, response, suppressed), count > 0)


def _relevelled(cleaned: Cleaned, changed: Tensor) -> Cleaned:
    signal, rms = levelled(cleaned.signal)
    signal, rms = torch.where(changed[:, None, None], signal, cleaned.signal), torch.where(changed[:, None], rms, 1.0)
    return Cleaned(signal, cleaned.gain * rms, cleaned.response * rms[:, None] / rms[..., None], cleaned.suppressed)
