"""The losses and the metrics of validation and test. None depends on the batch size."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, distributed

from unfold.errors import InputError, warn
from unfold.evaluation.intervals import decibels
from unfold.evaluation.scores import score
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded
from unfold.receivers.detection import Detection
from unfold.receivers.engine import Engine
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import total
from unfold.sensing.interface import Sensing
from unfold.training.data import Batch

# Each rate's errors and trials, as a burst's row names them.
RATES = {
    "aer": ("activity_errors", "devices"),
    "ser": ("symbol_errors", "symbols"),
    "ser_active": ("active_symbol_errors", "active_symbols"),
    "lost": ("lost_packets", "active_devices"),
}
IN_PROGRESS_BAR = ("ser", "lost", "nmse_db")


class Scoreboard:
    """A row of counts for each burst of an epoch, for the receiver's decisions and for those of its MAP rule."""

    def __init__(self, scenario: Scenario, loss_weights: Mapping[str, float] | None) -> None:
        self.scenario, self.loss_weights, self.unseen = scenario, loss_weights, set(loss_weights or ())
        self.rows: list[dict[str, Any]] = []

    def column(self, name: str) -> list[Any]:
        return [row[name] for row in self.rows if name in row]

    def step(self, module: LightningModule, stage: str, receiver: Receiver, bursts: Batch) -> dict[str, Any]:
        """Decode a batch one burst at a time: a loss may be a mean over devices, and a batch would weight it."""
        by_burst, detections = [], []
        for burst in _one_by_one(bursts):
            if burst.truth is None:
                by_burst.append(losses_of(receiver, burst))
                self.rows.append({})
            else:
                trace = _traced(receiver, burst)
                by_burst.append(trace.losses)
                detections.append(trace.detection)
                self.rows.append(self._row(trace, burst.truth, _has_nmse(receiver, burst)))
        names = dict.fromkeys(name for one in by_burst for name in one)
        losses = {name: torch.stack([one[name] for one in by_burst if name in one]).sum() for name in names}
        losses = {name: value / len(by_burst) for name, value in losses.items()}
        loss = total(losses, self.loss_weights)
        if not loss.isfinite():
            causes = ", ".join(name for name, value in losses.items() if not value.isfinite())
            warn(f"{stage}/loss is not finite, because of {causes}. Each burst is scored alone, and may have no device")
        named = self.named_losses(stage, losses, receiver, bursts) | {f"{stage}/loss": loss}
        module.log_dict(named, batch_size=len(by_burst), sync_dist=True)
        return {"loss": loss, "losses": losses, "detection": _joined(detections), "truth": bursts.truth}

    def named_losses(
        self, stage: str, losses: dict[str, Tensor], receiver: Receiver, bursts: Batch
    ) -> dict[str, Tensor]:
        """As they are logged."""
        if unknown := sorted(self.unseen - losses.keys()):
            warn(f"model.loss_weights: {', '.join(unknown)} has no effect, since the losses are {', '.join(losses)}")
        self.unseen = set()
        shown = [name for name in losses if name != "nmse" or _has_nmse(receiver, bursts)]
        return {f"{stage}/loss_{name}": losses[name] for name in shown}

    def log_epoch(self, module: LightningModule, stage: str) -> None:
        """Gather the rows of all processes, and log their rates."""
        if (ranks := module.trainer.world_size) > 1:
            shares: list[Any] = [None] * ranks
            distributed.all_gather_object(shares, self.rows)
            self.rows = [row for share in shares for row in share]
        for name, value in self._figures():
            module.log(f"{stage}/{name}", value, prog_bar=name in IN_PROGRESS_BAR, sync_dist=True)
        for index, ratios in enumerate(zip(*self.column("layer_nmse"), strict=False), start=1):
            module.log(f"{stage}_nmse_db/layer_{index:02}", decibels(float(np.mean(ratios))), sync_dist=True)
        if (full := sum(self.column("saturated"))) and module.trainer.is_global_zero:
            warn(
                f"{full} of the {len(self.rows)} {'validation' if stage == 'val' else stage} bursts filled the "
                "receiver's slots or overloaded the band, so devices may be missing. Raise the model's `slots`, or "
                "lower the load"
            )

    def _figures(self) -> Iterator[tuple[str, float]]:
        for rule in ("", "map_"):
            for name, (errors, trials) in RATES.items():
                if counts := self.column(rule + errors):
                    yield rule + name, sum(counts) / (sum(self.column(trials)) or math.nan)
            if ratios := self.column(f"{rule}nmse"):
                yield f"{rule}nmse_db", decibels(float(np.mean(ratios)))
        if full := self.column("saturated"):
            yield "saturated", sum(full) / len(full)

    def _row(self, trace: Trace, truth: Truth, has_nmse: bool) -> dict[str, Any]:
        """A burst with no active device has no NMSE. The pilots count in nothing."""
        devices, active, pilots = truth.active.numel(), int(truth.active.sum()), self.scenario.pilots
        row: dict[str, Any] = {"devices": devices, "symbols": devices * self.scenario.payload_symbols}
        row["active_symbols"] = active * self.scenario.payload_symbols
        for rule, detection in (("", trace.detection), ("map_", trace.map_detection)):
            if detection is not None:
                scores = score(detection, truth, pilots)._asdict()
                if not (has_nmse and active):
                    del scores["nmse"]
                row |= {rule + name: value.item() for name, value in scores.items()}
        if has_nmse and active:
            row["layer_nmse"] = [ratio.item() for ratio in trace.layer_nmse]
        if trace.detection.saturated is not None:
            row["saturated"] = bool(trace.detection.saturated)
        classes = len(self.scenario.levels) + 1  # silence is class 0
        pairs = ((truth.symbols + 1) * classes + trace.detection.symbols + 1)[..., pilots:].cpu().numpy()
        return row | {"confusion": np.bincount(pairs.ravel(), minlength=classes**2).reshape(classes, classes)}


def losses_of(receiver: Receiver, bursts: Batch) -> dict[str, Tensor]:
    """What a receiver's `losses` returns, if it can be summed."""
    try:
        with _told(receiver, bursts) as of_search:
            return _scalars(receiver.losses(*bursts)) | of_search
    except AttributeError as error:
        if bursts.truth is not None or error.obj is not None:
            raise
        raise InputError(
            f"data.captures have no labels, but the losses of {type(receiver).__name__} need them: add `true_symbols` "
            "to the captures, or train a receiver whose losses need no truth"
        ) from error


@contextmanager
def _told(receiver: Receiver, bursts: Batch) -> Iterator[dict[str, Tensor]]:
    """A genie search knows this batch within the block. Yields the losses of a search that has its own."""
    engines = [part for part in receiver.modules() if isinstance(part, Engine)]
    sensings = [part for part in receiver.modules() if isinstance(part, Sensing) and bursts.truth is not None]
    for engine in engines:
        engine.reveal(None, bursts.truth)
    try:
        yield {name: loss for one in sensings for name, loss in _scalars(one.search_losses(*bursts)).items()}
    finally:
        for engine in engines:
            engine.reveal(None, None)


def _scalars(losses: Any) -> dict[str, Tensor]:
    if not isinstance(losses, Mapping):
        raise InputError(f"a receiver's `losses` must return a dict of scalar tensors, found {type(losses).__name__}")
    for name, value in losses.items():
        if not isinstance(value, Tensor) or value.dim():
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"the loss {name} must be a scalar tensor, such as a mean over the batch; found {found}")
    return dict(losses)


def _has_nmse(receiver: Receiver, bursts: Batch) -> bool:
    """NMSE needs an estimate of the channel, and the true one, which a capture lacks."""
    return receiver.estimates_channel and bursts.truth is not None and bursts.truth.response.shape[1] > 0


def _one_by_one(bursts: Batch) -> Iterator[Batch]:
    for index in range(len(bursts[0])):
        truth: Any = bursts.truth and type(bursts.truth)(*(field[index : index + 1] for field in bursts.truth))
        yield type(bursts)(bursts[0][index : index + 1], bursts.codes, truth)


def _traced(receiver: Receiver, burst: Batch) -> Trace:
    """With the losses that training sees. A shipped `trace` computes its own, and knows nothing of a subclass's."""
    with _told(receiver, burst) as of_search:
        trace = receiver.trace(*burst)
    losses, tracer = (next(one for one in type(receiver).mro() if name in vars(one)) for name in ("losses", "trace"))
    has_all = tracer is Receiver or (issubclass(tracer, losses) and losses.__module__.startswith("unfold."))
    return trace._replace(losses=_scalars(trace.losses) | of_search if has_all else losses_of(receiver, burst))


def _joined(detections: list[Detection]) -> Detection | None:
    """One batch. A receiver may give each burst as many slots as it needs."""
    parts, joined = [detection.tensors() for detection in detections], {}
    for name, first in parts[0].items() if parts else ():
        tensors = [part[name] for part in parts]
        if any(one.shape != first.shape for one in tensors):
            slots = max(one.shape[1] for one in tensors)
            tensors = [padded(one, slots, -1 if one.dtype == torch.long else 0) for one in tensors]
        joined[name] = torch.cat(tensors)
    return Detection.from_tensors(joined) if joined else None
