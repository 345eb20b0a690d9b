"""An empty result must not hide a misread capture: find signal that a result leaves unexplained, and its cause."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.detecting.decoding import decoder
from unfold.detecting.signal_level import MIN_ENERGY, SignalLevel, arrivals, seems_on_antennas, signal_level
from unfold.dsp.interference.frames import Numerology
from unfold.dsp.interference.front_end import Cleaned, amounts_of, suppress
from unfold.errors import InputWarning
from unfold.io.captures.codebook import is_ambiguous
from unfold.io.captures.corrections import AXES, Correction
from unfold.io.captures.shapes import as_read
from unfold.io.checkpoint import load_receiver
from unfold.link.array import to_antennas
from unfold.listening.interference import InterferenceTally
from unfold.numerics import power
from unfold.receivers.detection import Detection
from unfold.receivers.engine import Engine
from unfold.receivers.interface import Receiver
from unfold.receivers.whole.config import WholeConfig
from unfold.receivers.whole.receiver import WholeReceiver

EXAMINED = 6  # bursts with the most left over, and as many spread through the capture
# Shares of a burst's clear signal that a result explains:
FULL_SHARE = 0.93  # below this, see whether another model explains more
GOOD_SHARE = 0.7  # below this, look for a cause. One fits if its correction reaches this,
CORRECTED_GAIN = 1.25  # and explains this many times more than before.
POOR_SHARE = 0.4  # below this, warn even if none fits
# The mean confidence of packets that are strong enough to be certain:
GOOD_CONFIDENCE = 0.8  # below this, look for a tuning that reaches it
POOR_CONFIDENCE = 0.4  # below this, warn even if none does,
ENOUGH_PACKETS = 6  # if there are this many
LITTLE_LEFT_DB = 0.7
CLEAR_RESIDUAL = 0.08  # over the noise. A model that fits leaves about 0.03
CROWD = 5  # so many more devices are no accident of two thresholds
FULL_BEAM = 1.75  # devices for each OFDM symbol. So many leave signal over because there are more, not by a misreading
UNEVEN = 4.0  # an antenna's level over the median's, or under it, at which it is noisy or dead
WHOLE_COPES = "the model `whole` can handle this, if it is given raw samples"


class BurstCheck(NamedTuple):
    """Of one burst."""

    seen: SignalLevel
    explained: Tensor  # [Na], the power that the result accounts for
    confidence: Tensor  # of each packet found
    strong: Tensor  # which of them noise could not spoil
    left: float  # the power that the receiver says is left, over the noise; infinite if that cannot be compared

    @property
    def share(self) -> float:
        if not self.seen.power:
            return 1.0
        share = float((self.explained * self.seen.weights).mean()) / self.seen.power
        # The channel is that of frame 0, in which a packet may be in a fade.
        return max(share, 1 - self.left / self.seen.power) if self.mean_confidence > 0.9 else share

    @property
    def total(self) -> float:
        return float(self.explained.sum())

    @property
    def mean_confidence(self) -> float:
        return float(self.confidence.sum()) / max(len(self.confidence), 1)

    @property
    def uneven(self) -> list[int]:
        ratio = self.seen.weights / self.seen.weights.median()
        return ((ratio > UNEVEN) | (ratio < 1 / UNEVEN)).nonzero().flatten().tolist()


def is_plainly_good(detection: Detection) -> bool:
    """Whether a result has sure packets and leaves little over. Then a caller in a loop can skip the diagnostics."""
    if detection.unexplained_db is None or detection.confidence is None:
        return False
    sure = detection.confidence[detection.active].mean() > GOOD_CONFIDENCE
    return bool(sure and detection.unexplained_db.abs().max() < LITTLE_LEFT_DB)


class Diagnostics:
    """A capture with its result. `given` is what has been corrected already."""

    def __init__(
        self, receiver: Receiver, name: str, signal: Tensor, codes: Tensor, given: Correction | None = None
    ) -> None:
        self.receiver, self.name, self.signal, self.codes = receiver, name, signal, codes
        self.scenario, self.given = receiver.scenario, given or Correction()
        self.has_front_end = isinstance(receiver, WholeReceiver | Engine) and receiver.reads == "samples"
        self.code_power = power(codes.to(torch.complex128)).mean((1, 2, 3))

    def warning(self, detection: Detection) -> str | None:
        """What the user should be told, if anything. It costs little unless a burst is in doubt."""
        if is_ambiguous(self.scenario.alphabet):
            return (
                "a phase rotation maps the alphabet onto itself. There are no pilots, so the decoded symbols may be "
                "rotated"
            )
        if not any(burst.any() for burst in self.signal):
            return "the signal holds only zeros"
        if detection.unexplained_db is None:  # such a receiver may estimate no channel either
            return None
        checks = {index: self.judge(self.signal[index], detection, index) for index in self.examined(detection)}
        return (
            self.of_model(checks, detection)
            or self.of_signal(checks, detection)
            or self.of_symbols(checks)
            or self.of_silence(detection)
        )

    def suppressed(self, detection: Detection) -> str:
        """What the receiver's front end took out of the bursts that are examined, in words."""
        if not self.has_front_end:
            return ""
        bursts = self.examined(detection)
        words = self.interference(bursts).words(len(bursts))
        return f"{words}, in the {len(bursts)} bursts examined" if words and len(bursts) < len(self.signal) else words

    def examined(self, detection: Detection) -> list[int]:
        count, left = len(self.signal), detection.unexplained_db
        worst = [] if left is None else left.nan_to_num(0.0).topk(min(EXAMINED, count)).indices.tolist()
        return list(dict.fromkeys([*worst, *range(0, count, -(-count // EXAMINED))]))

    def interference(self, bursts: list[int]) -> InterferenceTally:
        """What the front end of `whole` finds in these bursts, each counted as one second."""
        tally = InterferenceTally()
        for index in bursts if self.name == "samples" else ():
            tally.add(amounts_of(self.cleaned(self.signal[index]).suppressed), 1.0)
        return tally

    def cleaned(self, burst: Tensor) -> Cleaned:
        numerology = Numerology(self.scenario.delay_bins, self.scenario.symbol_samples)
        with torch.no_grad():
            return suppress(burst[None], numerology, WholeConfig.carriers)

    def blame_interference(self, bursts: list[int]) -> str:
        """If these bursts hold any."""
        if not (tally := self.interference(bursts)).disturbed:
            return ""
        cure = "The interference could not be suppressed completely" if self.has_front_end else "Try --model=whole"
        return f"Interference is the likely cause: {tally.words(len(bursts))}. {cure}"

    def of_model(self, checks: dict[int, BurstCheck], detection: Detection) -> str | None:
        """A capture that is read correctly, by the wrong model. A shipped one that does much better proves that."""
        index = min(checks, key=lambda index: checks[index].share)
        burst, found = self.signal[index : index + 1], int(detection.active[index].sum())
        assert detection.unexplained_db is not None
        if self.receiver.reads == "samples":
            return self.of_overload(index, checks[index], detection)
        if isinstance(self.receiver, Engine) and self.receiver.operator == "taps" and found:
            left = 10 ** (float(detection.unexplained_db[index]) / 10) - 1
            if checks[index].share < FULL_SHARE and left > CLEAR_RESIDUAL:
                other = self.shipped("attention-spot")(burst)
                assert other.unexplained_db is not None
                if other.active.sum() >= found and 10 ** (float(other.unexplained_db) / 10) - 1 < left / 3:
                    return (
                        f"burst {index} holds clear signal, of which the result explains {checks[index].share:.0%}. "
                        "A model of paths that lie between samples explains more: add @paths to the model's name, "
                        "or use --model=attention-spot"
                    )
        return None

    def of_overload(self, index: int, check: BurstCheck, detection: Detection) -> str | None:
        """Too many devices, in a burst of samples."""
        found = int(detection.active[index].sum())
        if len(self.codes) < found + CROWD:
            return None
        if (detection.saturated is not None and detection.saturated[index]) or check.share < GOOD_SHARE:
            more = int(self.shipped("soft-ic")(self.signal[index : index + 1]).active.sum())
            if more >= max(found + CROWD, CORRECTED_GAIN * found):
                return (
                    f"the receiver is overloaded: burst {index} holds at least {more} devices, and it found {found}. "
                    "Use --model=soft-ic"
                )
        if self.fill_the_beam(found) and check.share < FULL_SHARE:
            return (
                f"the receiver seems overloaded: it found {found} devices in burst {index}, which explain "
                f"{check.share:.0%} of its clear signal. Their symbols may be wrong. Longer bursts hold more devices"
            )
        return None

    def fill_the_beam(self, devices: int) -> bool:
        return devices >= FULL_BEAM * self.codes.shape[1] * self.codes.shape[2]

    def shipped(self, model: str) -> Callable[[Tensor], Detection]:
        link = vars(self.scenario.without_own_files())
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the user's model has given them
            return decoder(load_receiver(model, **link)[0], self.name, self.codes)

    def of_silence(self, detection: Detection) -> str | None:
        """Interference can hide every packet, and leave no clear signal."""
        cause = "" if detection.active.any() else self.blame_interference(self.examined(detection))
        return f"no device was found. {cause}" if cause else None

    def of_signal(self, checks: dict[int, BurstCheck], detection: Detection) -> str | None:
        """Signal that was not found."""
        doubted = [index for index, check in checks.items() if check.share < GOOD_SHARE]
        doubted.sort(key=lambda index: -checks[index].seen.power * (1 - checks[index].share))
        poor = [index for index in doubted if checks[index].share < POOR_SHARE]
        uneven = [index for index, check in checks.items() if check.uneven and self.receiver.reads == "y"]
        blind = checks[0].seen.blind and not detection.active.any()
        odd = [index for index in checks if self.name == "y" and seems_on_antennas(self.signal[index], self.scenario)]
        if not (suspects := list(dict.fromkeys(poor + doubted + uneven + odd + ([*checks] if blind else [])))):
            return None

        index, check = suspects[0], checks[suspects[0]]
        base, known = self.locate(suspects[:3]) if self.name == "samples" else (Correction(), None)
        fact = f"burst {index} holds signal that the result does not explain"
        if doubted:
            fact = f"burst {index} holds clear signal, of which the result explains {check.share:.0%}"
        if correction := self.cause(index, check, self.candidates(base, thorough=bool(poor))):
            return f"{fact}. The likely cause is that {self.in_words(correction)}"
        if uneven:
            antennas = ", ".join(map(str, checks[uneven[0]].uneven))
            return f"antenna {antennas} is dead, or much stronger or weaker than the others; {WHOLE_COPES}"
        if poor and detection.saturated is not None and detection.saturated[index] and known is not False:
            return f"{fact}. The burst filled every slot: raise --slots, or check the codebook"
        return f"{fact}. {self.blame_interference([index]) or self.what_remains(known)}" if poor else None

    def of_symbols(self, checks: dict[int, BurstCheck]) -> str | None:
        """Packets that were found, but fit the alphabet badly. A wrong tuning turns each symbol by its own angle."""
        confidence = torch.cat([check.confidence[check.strong] for check in checks.values()])
        if len(confidence) < 2 or confidence.mean() >= GOOD_CONFIDENCE:
            return None
        fact = f"the strong packets fit the alphabet badly, with a mean confidence of {confidence.mean():.2f}"
        bursts, packets = [], 0
        for index in sorted(checks, key=lambda index: -int(checks[index].strong.sum())):
            if packets < min(ENOUGH_PACKETS, len(confidence)):
                bursts.append(index)
                packets += int(checks[index].strong.sum())
        before = sum(float(checks[index].confidence.sum()) for index in bursts)
        # One packet may fit a wrong tuning by chance.
        decode, best, most = (
            decoder(self.receiver, self.name, self.codes),
            None,
            max(before + 1.2, GOOD_CONFIDENCE * packets),
        )
        for correction in (Correction(offset_hz=offset) for offset in self.offsets(thorough=True)):
            after = decode(correction.values(self.name, self.signal[bursts], self.scenario)).confidence
            if after is not None and after.sum() > most:
                best, most = correction, float(after.sum()) + 0.5
                if most > 0.9 * sum(len(checks[index].confidence) for index in bursts) + 0.5:
                    break
        if best:
            return f"{fact}. The likely cause is that {self.in_words(best)}"
        if len(confidence) >= ENOUGH_PACKETS and confidence.mean() < POOR_CONFIDENCE:
            return (
                f"{fact}. No frequency offset that was tried improves the fit. If another alphabet was sent, give "
                "--scenario.alphabet"
            )
        return None

    def judge(self, burst: Tensor, detection: Detection, index: int) -> BurstCheck:
        read = as_read(self.name, burst[None], self.receiver.reads, self.scenario)[0]
        taps = detection.taps[index].cpu()
        devices = taps[taps >= 0] // self.scenario.delay_bins
        channel = detection.channel[index].cpu()[taps >= 0].to(torch.complex128)
        levels = torch.tensor(self.scenario.levels)
        sent = self.code_power[devices] * levels.abs().square()[detection.symbols[index].cpu()[devices]].mean(-1)
        by_tap = sent[:, None] * power(to_antennas(channel, self.scenario.array_z)).sum(2).mean(1)
        seen = signal_level(self.receiver.reads, read, self.scenario)
        if seen.blind and self.name == "samples":  # the prefixes show more, but the receiver cannot use them
            sampled = signal_level(self.name, burst, self.scenario)
            seen = sampled if sampled.power * read.numel() > MIN_ENERGY else seen
        found = detection.active[index].cpu().nonzero()
        symbol_snr = (found == devices).double() @ by_tap @ seen.weights * len(burst) / self.scenario.delay_bins
        gap = (levels - levels[:, None]).abs().add(10 * torch.eye(len(levels))).min()
        loss = self.scenario.delay_bins * torch.erfc(gap * symbol_snr.sqrt() / 2.5)  # as if 2 dB weaker than it is
        confidence = detection.active.float() if detection.confidence is None else detection.confidence
        strong = (loss < 0.05) & (self.receiver.reads == "samples")  # in y, a wrong tuning loses the packet itself
        left = math.inf
        if self.receiver.reads == "samples" and detection.unexplained_db is not None:
            left = max(10 ** (float(detection.unexplained_db[index]) / 10) - 1, 0.0)
        return BurstCheck(seen, by_tap.sum(0), confidence[index].cpu()[found[:, 0]], strong, left)

    def locate(self, bursts: list[int]) -> tuple[Correction, bool]:
        """The swap and the start at which the codes show in these bursts of samples, and whether they do."""
        length, prefix = self.signal.shape[1], self.scenario.prefix
        hits = {
            correction: [
                place
                for burst in correction.values(self.name, self.signal[bursts], self.scenario)
                for place in arrivals(burst, self.codes, self.scenario)
            ]
            for correction in (Correction(), Correction(swap_iq=True))
        }
        correction, found = max(hits.items(), key=lambda item: len(item[1]))
        if not found:
            return Correction(), False
        places = torch.tensor(found)
        apart = (places - places[:, None] + length // 2) % length - length // 2
        near = apart.abs() <= prefix + self.scenario.delay_bins
        best = int(near.sum(1).argmax())
        together = (found[best] + length // 2) % length - length // 2 + apart[best, near[best]]
        early, late = int(together.min()), int(together.max())
        # Every delay lies within the prefix, which is all that fixes the start.
        return replace(correction, start=0 if early >= 0 and late <= prefix else (early + late - prefix) // 2), True

    def cause(self, index: int, before: BurstCheck, candidates: Iterator[Correction]) -> Correction | None:
        """The correction under which the receiver explains a burst best, if it then does so well."""
        decode, best, most = decoder(self.receiver, self.name, self.codes), None, 0.0
        for correction in candidates:
            bursts = self.corrected(index, correction)
            detection = decode(bursts)
            check = max(
                (self.judge(burst, detection, row) for row, burst in enumerate(bursts)), key=lambda one: one.total
            )
            even = not check.uneven or self.receiver.reads != "y"
            enough = check.share > (POOR_SHARE if len(bursts) > 1 else GOOD_SHARE)
            score = check.total * (1 + check.mean_confidence)
            if even and enough and check.total > CORRECTED_GAIN * before.total and score > most:
                best, most = correction, 1.05 * score
                if check.share > 0.9 and check.mean_confidence > 0.9:
                    break
        return best

    def candidates(self, base: Correction, thorough: bool) -> Iterator[Correction]:
        if base != Correction():
            yield base
        if self.name == "y":
            yield Correction(antennas=True)
            for first, second in combinations(range(self.signal.dim()), 2):
                if self.signal.shape[first] == self.signal.shape[second] > 1 and not self.given.axes:
                    axes = list(AXES["y"])
                    axes[first], axes[second] = axes[second], axes[first]
                    yield Correction(axes=",".join(axes))
        if base == Correction() and (thorough or self.signal.shape[-1] == 1):
            yield Correction(swap_iq=True)
            if self.name == "y":
                yield Correction(conjugate=True)
        yield from (replace(base, offset_hz=offset) for offset in self.offsets(thorough))
        if base == Correction() and thorough:
            yield Correction(swap_iq=True, offset_hz=self.middles()[0])

    def corrected(self, index: int, correction: Correction) -> Tensor:
        """The burst, or the two that share its samples once the start has moved far."""
        signal = self.signal.permute(correction.order(self.name, self.signal.dim()))
        bursts = signal[index : index + 1].contiguous()
        if correction.start:
            stream, length = signal.flatten(0, 1), signal.shape[1]
            count = 1 if abs(correction.start) < length // 8 else 2
            first = index * length + (correction.start if count == 1 else correction.start % length - length)
            part, missing = stream[max(first, 0) : first + count * length], max(-first, 0)
            bursts = pad(part, (0, 0, missing, count * length - missing - len(part))).unflatten(0, (count, length))
        return correction.values(self.name, bursts, self.scenario)

    def what_remains(self, known: bool | None) -> str:
        """`known` is whether the codes show in the samples, if there are samples."""
        radio = f"uncalibrated antennas, a tone or DC ({WHOLE_COPES}); " if self.receiver.reads == "y" else ""
        if known:
            return (
                f"Some of the codes are present in the signal. Possible causes: {radio}devices whose codes are not in "
                "the codebook; or another alphabet (--scenario.alphabet)"
            )
        cut = "a wrong burst start when y was computed from the samples; "
        if known is not None:
            cut = "a wrong burst start, if the packets are weak (`unfold listen` finds the start itself); "
        if self.fill_the_beam(len(self.codes)):
            cut += "so many devices at once that none stands out; "
        return (
            "No correction that was tried explains the signal. Possible causes: the wrong codebook (--codes); "
            f"{radio}{cut}or other link parameters (--scenario.KEY)"
        )

    def in_words(self, correction: Correction) -> str:
        middles, whole = self.middles(), self.given.then(correction)
        tuning = "to the middle of the band" if correction.offset_hz in middles else "away from subcarrier 0"
        causes = {
            "I and Q are swapped": correction.swap_iq,
            "the array is conjugated": correction.conjugate,
            "the bursts are cut at the wrong sample": correction.start,
            f"the radio was tuned {tuning}": correction.offset_hz,
            "two axes are swapped": correction.axes,
            "the last axis of y is antennas, not angles": correction.antennas,
        }
        words = " and ".join(cause for cause, holds in causes.items() if holds) + f": give {whole.flags()}"
        if correction.start:
            words += (
                ". This start is approximate, and its error adds to every delay. `unfold listen` finds the start itself"
            )
        if correction.offset_hz:
            other = "".join(
                f" (it may be {one:.0f})"
                for one in middles
                if correction.offset_hz in middles and one != correction.offset_hz
            )
            words += f". This offset is approximate{other}, and its error adds to every Doppler shift"
        return words

    def offsets(self, thorough: bool) -> list[float]:
        bins = self.scenario.delay_bins
        steps = range(2 - bins // 2, bins // 2, max(bins // 8, 2))
        return self.middles() + [step * self.scenario.spacing_hz for step in steps if step and thorough]

    def middles(self) -> list[float]:
        """Where subcarrier 0 lies if the radio is tuned to subcarrier M/2, or to the mean of all."""
        return [
            -half / 2 * self.scenario.spacing_hz for half in (self.scenario.delay_bins, self.scenario.delay_bins - 1)
        ]
