"""An empty result must not hide a misread capture: find signal that a result leaves unexplained, and its cause."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.detecting.decoding import decoder
from unfold.detecting.signal_level import MIN_ENERGY, seems_on_antennas, signal_level
from unfold.dsp.interference.frames import Numerology
from unfold.dsp.interference.front_end import amounts_of, suppress
from unfold.io.captures.corrections import AXES, Correction
from unfold.io.captures.shapes import as_read
from unfold.link.array import to_antennas
from unfold.listening.interference import InterferenceTally
from unfold.numerics import power
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver

EXAMINED = 6  # bursts with the most left over, and as many spread through the capture
TRIED = 2  # bursts that are decoded again under each correction
CARRIERS = 4  # the most that the search for interference counts
# Shares of a burst's clear signal that a result explains, and mean confidences of the packets that noise cannot spoil:
GOOD = 0.7  # below this, try the corrections. One fits if it reaches this,
CORRECTED_GAIN = 1.25  # and explains this many times more than before.
POOR = 0.4  # below this, warn even if none fits;
ENOUGH_PACKETS = 6  # for the confidence, if there are this many
FEW_ERRORS = 0.05  # the symbol errors that noise is expected to cause in a strong packet
SURE = 0.9  # with this mean confidence, the receiver's own account of what is left is believed
CAUSES = {
    "swap_iq": "I and Q are swapped",
    "conjugate": "the array is conjugated",
    "offset_hz": "the radio was tuned to the middle of the band",
    "axes": "two axes are swapped",
    "antennas": "the last axis of y is antennas, not angles",
}


class Fit(NamedTuple):
    """How well a result fits one burst."""

    share: float  # of the clear signal that it explains; 1 if there is none
    missing: float  # the rest of that signal's power, over the burst's level
    merit: float  # the power that it explains, of which the sure packets' counts twice
    strong: list[float]  # the confidences of the packets that noise could not spoil
    blind: bool  # whether no signal could be told from noise in such a burst


def overload(detection: Detection) -> str | None:
    """What to say of the bursts that are `saturated`, if there are any."""
    if detection.saturated is None or not (full := detection.saturated.nonzero().flatten().tolist()):
        return None
    return (
        f"{len(full)} of {len(detection.active)} bursts are overloaded, so packets may be missing or wrong. The first "
        f"is burst {full[0]}, and `saturated` in the result marks them all. They hold more devices than a given "
        "--slots, or than the band can separate, as when the devices' clocks are exact. Let the devices dither their "
        "carriers (scenario.dither_hz), or send more frames"
    )


class Diagnostics:
    """A capture with its result. `given` is what has been corrected already."""

    def __init__(
        self, receiver: Receiver, name: str, signal: Tensor, codes: Tensor, detection: Detection, given: Correction
    ) -> None:
        self.receiver, self.name, self.signal, self.codes = receiver, name, signal, codes
        self.detection, self.scenario, self.given = detection, receiver.scenario, given
        count, left = len(signal), detection.unexplained_db
        worst = [] if left is None else left.nan_to_num(0.0).topk(min(EXAMINED, count)).indices.tolist()
        self.examined = list(dict.fromkeys([*worst, *range(0, count, -(-count // EXAMINED))]))

    def warning(self) -> str | None:
        """What the user should be told, if anything. It costs little unless a burst is in doubt."""
        detection = self.detection
        if not any(burst.any() for burst in self.signal):
            return "the signal holds only zeros"
        if detection.unexplained_db is None:  # such a receiver may estimate no channel either
            return overload(detection)
        fits = {index: self.fit(self.signal[index], detection, index) for index in self.examined}
        worst = max(fits, key=lambda index: (fits[index].share < POOR, fits[index].share < GOOD, fits[index].missing))
        share, strong = fits[worst].share, [one for fit in fits.values() for one in fit.strong]
        is_unsure = len(strong) > 1 and _mean(strong) < GOOD  # a wrong tuning turns each symbol by its own angle
        if share < (POOR if is_unsure else GOOD):
            fact = f"burst {worst} holds clear signal, of which the result explains {share:.0%}"
            suspects, is_poor = [worst], share < POOR
        elif is_unsure:
            fact = f"the strong packets fit the alphabet badly, with a mean confidence of {_mean(strong):.2f}"
            suspects = sorted(fits, key=lambda index: -len(fits[index].strong))
            is_poor = len(strong) >= ENOUGH_PACKETS and _mean(strong) < POOR
        else:
            fact, is_poor = "no device was found", False
            suspects = [] if detection.active.any() else [index for index in fits if fits[index].blind]
        if suspects and (correction := self.trial({index: fits[index] for index in suspects[:TRIED]})):
            return f"{fact}. The likely cause is that {self.in_words(correction)}"
        if detection.active.any() and (message := overload(detection)):  # with nobody found, the codes may be wrong
            return message + ". Bursts that are cut at the wrong sample can look the same: see --start" * is_poor
        heard = [self.signal[index] for index in fits if detection.active[index].any() and self.name == "y"]
        if 2 * sum(seems_on_antennas(y, self.scenario) for y in heard) > len(heard):  # the symbols may survive this
            return f"the directions may be wrong. It seems that {self.in_words(Correction(antennas=True))}"
        if is_poor:
            return f"{fact}. {self.blame_interference(suspects[:TRIED]) or self.what_remains()}"
        cause = "" if detection.active.any() else self.blame_interference(self.examined)
        return f"no device was found. {cause}" if cause else None

    def fit(self, burst: Tensor, detection: Detection, index: int) -> Fit:
        scenario, reads = self.scenario, self.receiver.reads
        read = as_read(self.name, burst[None], reads, scenario)[0]
        seen = signal_level(reads, read, scenario)
        if seen.blind and self.name == "samples":  # the prefixes show more, but the receiver cannot use them
            sampled = signal_level(self.name, burst, scenario)
            seen = sampled if sampled.power * read.numel() > MIN_ENERGY else seen

        found, taps = detection.active[index].cpu().nonzero()[:, 0], detection.taps[index].cpu()
        channel = to_antennas(detection.channel[index].cpu()[taps >= 0].to(torch.complex128), scenario.array_z)
        levels, symbols = torch.tensor(scenario.levels), detection.symbols[index].cpu()[found]
        sent = power(self.codes[found].to(torch.complex128)).mean((1, 2, 3)) * levels.abs().square()[symbols].mean(-1)
        of_device = (found[:, None] == taps[taps >= 0] // scenario.delay_bins).double()
        arrived = sent[:, None] * of_device @ power(channel).sum(2).mean(1)  # [found, Na]
        confidence = (detection.active if detection.confidence is None else detection.confidence)[index].cpu()[found]

        snr = arrived @ seen.weights
        share = float(snr.sum()) / scenario.antennas / seen.power if seen.power else 1.0
        is_sure = len(found) and confidence.double().mean() > SURE
        if seen.power and is_sure and detection.unexplained_db is not None:
            # The channel is that of frame 0, in which a packet may be in a fade.
            share = max(share, 1 - max(10 ** (float(detection.unexplained_db[index]) / 10) - 1, 0) / seen.power)
        gap = torch.pdist(torch.view_as_real(levels.to(torch.complex128))).min()
        # A packet's symbol errors from noise, as if it were 2 dB weaker. In y, a wrong tuning loses the packet itself.
        errors = scenario.delay_bins * torch.erfc(gap * (snr * len(burst) / scenario.delay_bins).sqrt() / 2.5)
        strong = confidence[errors < FEW_ERRORS].tolist() if reads == "samples" and not scenario.ambiguous else []
        merit = float(arrived.sum(1) @ (1 + confidence.double()))
        return Fit(share, seen.power * (1 - share), merit, strong, seen.blind)

    def trial(self, before: dict[int, Fit]) -> Correction | None:
        """The correction under which the receiver explains these bursts best, if it then does so well."""
        decode, best = decoder(self.receiver, self.name, self.codes), None
        most = CORRECTED_GAIN * sum(fit.merit for fit in before.values())
        for correction in self.candidates():
            bursts = self.signal.permute(correction.order(self.name, self.signal.dim()))[list(before)]
            detection = decode(bursts := correction.values(self.name, bursts.contiguous(), self.scenario))
            fits = [self.fit(burst, detection, row) for row, burst in enumerate(bursts)]
            worst = min(_mean([one for fit in fits for one in fit.strong]), *(fit.share for fit in fits))
            if worst > GOOD and not overload(detection) and (merit := sum(fit.merit for fit in fits)) > most:
                best, most = correction, 1.05 * merit  # so that of equals, the simplest stays
        return best

    def candidates(self) -> Iterator[Correction]:
        if self.name == "y":
            yield Correction(antennas=True)
            yield Correction(conjugate=True)
            for first, second in combinations(range(self.signal.dim()), 2):
                if self.signal.shape[first] == self.signal.shape[second] > 1 and not self.given.axes:
                    axes = list(AXES["y"])
                    axes[first], axes[second] = axes[second], axes[first]
                    yield Correction(axes=",".join(axes))
        middle_hz = -self.scenario.delay_bins * self.scenario.spacing_hz / 2
        yield Correction(swap_iq=True)
        for offset_hz in (middle_hz, middle_hz + self.scenario.spacing_hz / 2):  # subcarrier M/2, or the mean of all
            yield Correction(offset_hz=offset_hz)
        yield Correction(swap_iq=True, offset_hz=middle_hz)

    def in_words(self, correction: Correction) -> str:
        causes = " and ".join(cause for key, cause in CAUSES.items() if getattr(correction, key))
        doubt = ". This offset is approximate, and its error adds to every Doppler shift" * bool(correction.offset_hz)
        return f"{causes}: give {self.given.then(correction).flags()}{doubt}"

    def what_remains(self) -> str:
        of_y = "unequal antennas, a tone or DC, which the default model for raw samples handles; "
        return (
            "Possible causes: the wrong codebook (--codes); bursts that are cut at the wrong sample (--start; `unfold "
            "listen` finds the start itself); a radio that is not tuned to subcarrier 0 (--offset_hz); "
            f"{of_y if self.receiver.reads == 'y' else ''}an overloaded band, as when a crowd has exact clocks and "
            "no dither_hz; or another alphabet or link (--scenario.KEY)"
        )

    def suppressed(self) -> str:
        """What the front end of a receiver of raw samples took out of the bursts that are examined, in words."""
        if self.receiver.reads != "samples" or self.detection.unexplained_db is None:
            return ""
        count = len(self.examined)
        words = self.interference(self.examined).words(count)
        return f"{words}, in the {count} bursts examined" if words and count < len(self.signal) else words

    def blame_interference(self, bursts: list[int]) -> str:
        """If these bursts hold any."""
        if not (tally := self.interference(bursts)).disturbed:
            return ""
        cure = "It could not be suppressed completely" if self.receiver.reads == "samples" else "Try the default model"
        return f"Interference is the likely cause: {tally.words(len(bursts))}. {cure}"

    @torch.no_grad()
    def interference(self, bursts: list[int]) -> InterferenceTally:
        """What the front end finds in these bursts, each counted as one second."""
        tally, numerology = InterferenceTally(), Numerology(self.scenario.delay_bins, self.scenario.symbol_samples)
        for index in bursts if self.name == "samples" else ():
            tally.add(amounts_of(suppress(self.signal[index, None], numerology, CARRIERS).suppressed), 1.0)
        return tally


def _mean(confidences: Sequence[float]) -> float:
    return sum(confidences) / len(confidences) if confidences else 1.0
