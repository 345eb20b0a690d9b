"""The line that ends a fit: the validation figures before and after."""

import math
from typing import Any

from lightning import Callback, LightningModule, Trainer

from unfold.evaluation.intervals import error_rate, paired_ratio
from unfold.training.module import ReceiverModule

FIGURES = {
    "lost": "packet error rate {:.3g} -> {:.3g}",
    "nmse_db": "NMSE {:.1f} -> {:.1f} dB",
    "loss": "loss {:.3g} -> {:.3g}",
}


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
            self.latest |= {"step": trainer.global_step, "errors": module.burst_errors, "sent": module.symbols_sent}
            self.first = self.first or self.latest

    def line(self) -> str:
        if not self.first:
            return "Validation was off, so there are no figures from before and after."
        before, after = self.first, self.latest
        figures = [f"active SER {_rate(before)} -> {_rate(after)}"] if after["sent"] else []
        for name, form in FIGURES.items():
            # A receiver that estimates no channel has an NMSE of exactly 0 dB.
            if math.isfinite(after[name]) and (name != "nmse_db" or before[name] or after[name]):
                figures.append(form.format(before[name], after[name]))
        gained = paired_ratio(after["errors"], before["errors"]).high < 1
        verdict = "" if gained else " Nothing was gained in SER, beyond chance."
        return f"Validation on {len(after['errors'])} held-out bursts, before -> after: {', '.join(figures)}.{verdict}"


def _rate(row: dict[str, Any]) -> str:
    rate = error_rate(row["errors"], row["sent"])
    return f"{sum(row['errors']) / row['sent']:.3g} [{rate.low:.2g}, {rate.high:.2g}]"
