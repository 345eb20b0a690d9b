"""The line that ends a fit: what moved, and the validation figures before and after."""

import math
from collections.abc import Iterator
from typing import Any

from lightning import Callback, LightningModule, Trainer

from unfold.evaluation.intervals import error_rate, paired_ratio
from unfold.training.figures import plain
from unfold.training.module import ReceiverModule

FIGURES = {
    "lost": "packet error rate {:.3g} -> {:.3g}",
    "nmse_db": "NMSE {:.1f} -> {:.1f} dB",
    "loss": "loss {:.3g} -> {:.3g}",
}
RATES = {"errors": "active SER", "packet_errors": "the packet error rate"}
SMALLEST_CHANGE_DB = 0.05  # less would print as 0.0
LARGE_CHANGE_DB = 1.0  # worth leading with, even if the bursts are too few to be sure of it
FEWEST_ERRORS = 0.01  # an interval's lower end that stands for fewer is printed as 0


class Summary(Callback):
    """Keeps the first and the latest validation. A resumed run keeps its first, if `bursts` names the same ones."""

    def __init__(self, bursts: str) -> None:
        self.bursts = bursts
        self.first: dict[str, Any] = {}
        self.latest: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"bursts": self.bursts, "first": self.first, "latest": self.latest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("bursts") == self.bursts and state_dict["first"]:
            self.first, self.latest = state_dict["first"], state_dict["latest"]

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, ReceiverModule)
        if not trainer.sanity_checking:
            logged = trainer.callback_metrics
            self.latest = {name: float(logged.get(f"val/{name}", math.nan)) for name in FIGURES}
            self.latest |= module.scores.by_burst | {
                "step": trainer.global_step,
                "sent": int(sum(module.scores.by_burst["sent"])),
            }
            self.first = self.first or self.latest

    def line(self) -> str:
        if not self.first:
            return "Validation was off, so there are no figures from before and after."
        before, after = self.first, self.latest
        figures = [f"active SER {_rate(before)} -> {_rate(after)}"] if after["sent"] else []
        figures += [
            form.format(before[name], after[name]) for name, form in FIGURES.items() if math.isfinite(after[name])
        ]
        moved = [*_nmse_change(before, after), *_rate_changes(before, after)]
        lead = "; ".join(moved) or "no statistically significant change"
        return (
            f"{lead[0].upper()}{lead[1:]}. "
            f"Validation on {len(after['errors'])} held-out bursts, before -> after: {', '.join(figures)}."
        )


def _nmse_change(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    change = after["nmse_db"] - before["nmse_db"]
    if not math.isfinite(change) or abs(change) < SMALLEST_CHANGE_DB:
        return
    ratio = paired_ratio(after["nmse"], before["nmse"]) if "nmse" in before else None  # older runs kept only the mean
    sure = ratio is not None and not ratio.low <= 1 <= ratio.high
    if sure or abs(change) >= LARGE_CHANGE_DB:
        doubt = "" if sure or ratio is None else ", but there are too few bursts to confirm this"
        yield f"NMSE {'improved' if change < 0 else 'worsened'} by {abs(change):.1f} dB{doubt}"


def _rate_changes(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    for key, name in RATES.items():
        if key in before:
            ratio = paired_ratio(after[key], before[key])
            if ratio.high < 1:
                yield f"{name} fell by {1 - ratio.value:.0%}"
            elif ratio.low > 1:
                yield f"{name} rose"


def _rate(row: dict[str, Any]) -> str:
    rate = error_rate(row["errors"], row["sent"])
    low = rate.low if rate.low * row["sent"] >= FEWEST_ERRORS else 0
    return f"{plain(sum(row['errors']) / row['sent'])} [{plain(low, 2)}, {plain(rate.high, 2)}]"
