"""The line that ends a fit: what moved, and the validation figures before and after."""

import math
from collections.abc import Iterator
from typing import Any

from lightning import Callback, Trainer

from unfold.evaluation.intervals import Interval, error_rate, paired_ratio
from unfold.training.figures import plain
from unfold.training.scoreboard import RATES

FIGURES = {
    "lost": "packet error rate {:.3g} -> {:.3g}",
    "nmse_db": "NMSE {:.1f} -> {:.1f} dB",
    "loss": "loss {:.3g} -> {:.3g}",
}
NAMES = {"ser_active": "active SER", "lost": "the packet error rate"}
COLUMNS = (*RATES["ser_active"], *RATES["lost"], "nmse")  # kept for each burst
SMALLEST_CHANGE_DB = 0.05  # less would print as 0.0
LARGE_CHANGE_DB = 1.0  # worth leading with, even if the bursts are too few to be sure of it
DOUBT = ", but there are too few bursts to confirm this"

Validation = dict[str, Any]


class Summary(Callback):
    """Keeps the first and the latest validation. A resumed run keeps its first, if `bursts` names the same ones."""

    def __init__(self, bursts: str) -> None:
        self.bursts = bursts
        self.first: Validation = {}
        self.latest: Validation = {}

    def state_dict(self) -> dict[str, Any]:
        return {"bursts": self.bursts, "first": self.first, "latest": self.latest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("bursts") == self.bursts and state_dict["first"]:
            self.first, self.latest = state_dict["first"], state_dict["latest"]

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.sanity_checking:
            self.latest = {name: float(trainer.callback_metrics.get(f"val/{name}", math.nan)) for name in FIGURES}
            self.latest |= {name: module.scores.column(name) for name in COLUMNS}
            self.latest |= {"step": trainer.global_step, "bursts": len(module.scores.rows)}
            self.first = self.first or self.latest

    def line(self) -> str:
        if not self.first:
            return "Validation was off, so there are no figures from before and after."
        before, after = self.first, self.latest
        known = [name for name in FIGURES if math.isfinite(after[name])]
        figures = [FIGURES[name].format(before[name], after[name]) for name in known]
        lead = ""
        if sum(after["active_symbols"]):
            figures.insert(0, f"active SER {_active_ser(before)} -> {_active_ser(after)}")
            moved = "; ".join(_changes(before, after)) or "no statistically significant change"
            lead = f"{moved[0].upper()}{moved[1:]}. "
        return f"{lead}Validation on {after['bursts']} held-out bursts, before -> after: {', '.join(figures)}."


def _changes(before: Validation, after: Validation) -> Iterator[str]:
    """Those that are sure, and those that are large. A few bursts never settle a paired test, whatever the change."""
    if abs(change := after["nmse_db"] - before["nmse_db"]) >= SMALLEST_CHANGE_DB:
        ratio = paired_ratio(after["nmse"], before["nmse"])
        if (sure := not ratio.low <= 1 <= ratio.high) or abs(change) >= LARGE_CHANGE_DB:
            yield f"NMSE {'improved' if change < 0 else 'worsened'} by {abs(change):.1f} dB{'' if sure else DOUBT}"
    large = 10 ** (LARGE_CHANGE_DB / 10)
    for key, name in NAMES.items():
        errors, old, new = RATES[key][0], _rate(before, key), _rate(after, key)
        ratio = paired_ratio(after[errors], before[errors])
        sure = not ratio.low <= 1 <= ratio.high or new.high < old.low or old.high < new.low
        if sure or ratio.value <= 1 / large or ratio.value >= large:
            yield f"{name} {f'fell by {1 - ratio.value:.0%}' if ratio.value < 1 else 'rose'}{'' if sure else DOUBT}"


def _rate(validation: Validation, key: str) -> Interval:
    errors, trials = (validation[column] for column in RATES[key])
    return error_rate(errors, sum(trials))


def _active_ser(validation: Validation) -> str:
    rate = _rate(validation, "ser_active")
    return f"{plain(rate.value)} [{plain(round(rate.low, 6), 2)}, {plain(rate.high, 2)}]"
