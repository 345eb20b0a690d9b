"""What the front end suppressed, in words."""

from collections import defaultdict
from collections.abc import Mapping

CARRIERS = "carriers"
CUT_OUT = {
    "narrowband": "narrowband or swept signals ({} of the band)",
    "impulses": "impulses ({} of the time)",
    "bursts": "wideband bursts ({} of the time)",
}
TRACE = 2e-3  # a share this small, beside a larger one, is what the edges of that other signal left
NOTICEABLE = 0.01  # of the band or the time: enough to blame, if nothing else is in doubt
HARMFUL = 0.1  # enough to blame for clear signal that was not decoded. Cutting out less costs under 0.5 dB
MIN_CARRIER_SHARE = 0.25  # of the time. A very strong packet's sharpest line is sometimes taken for a carrier


class InterferenceTally:
    """The amounts that were suppressed, by the fields of `Suppressed`, over any time."""

    def __init__(self) -> None:
        self.sums, self.present_s = defaultdict[str, float](float), defaultdict[str, float](float)
        self.disturbed = 0  # blocks with more than carriers, which are subtracted without loss
        self.seconds_over = dict.fromkeys((NOTICEABLE, HARMFUL), 0.0)  # the time in which more than each was cut out

    def add(self, amounts: Mapping[str, float], seconds: float) -> None:
        for kind, amount in amounts.items():
            self.sums[kind] += amount * seconds
            self.present_s[kind] += seconds
        lost = sum(amount for kind, amount in amounts.items() if kind != CARRIERS)
        self.disturbed += lost > 0
        for share in self.seconds_over:
            self.seconds_over[share] += seconds * (lost > share)

    def words(self, seconds: float) -> str:
        """For so many seconds of samples in all. Empty if there was none."""
        mean = {kind: total / seconds for kind, total in self.sums.items()}
        present = {kind: min(time_s / seconds, 1.0) for kind, time_s in self.present_s.items()}
        if max((mean[kind] for kind in mean if kind != CARRIERS), default=0) > TRACE:
            mean = {kind: amount for kind, amount in mean.items() if amount > TRACE}
        parts = [CARRIERS] if present.get(CARRIERS, 0) >= MIN_CARRIER_SHARE else []
        parts += [words.format(_percent(mean[kind])) for kind, words in CUT_OUT.items() if kind in mean]
        if "directions" in mean:
            count = round(self.sums["directions"] / self.present_s["directions"])
            where = "one direction" if count == 1 else f"{count} directions"
            parts.append(f"wideband noise from {where} ({_percent(present['directions'])} of the time)")
        return ", ".join(parts[:-1]) + " and " + parts[-1] if len(parts) > 1 else "".join(parts)


def _percent(share: float) -> str:
    return "under 0.1%" if share < 1e-3 else f"{share:.1%}" if share < 0.1 else f"{share:.0%}"
