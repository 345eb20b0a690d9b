"""The losses and the metrics of validation and test. None depends on the batch size."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.classification import MulticlassConfusionMatrix

from unfold.errors import InputError, warn
from unfold.evaluation.metrics import (
    ActivityErrorRate,
    ErrorsByBurst,
    MeanByLayer,
    NormalisedMeanSquaredError,
    PacketErrorRate,
    SymbolErrorRate,
)
from unfold.link.bursts import Truth
from unfold.numerics import padded
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import total
from unfold.training.data import Batch

IN_PROGRESS_BAR = ("ser", "lost", "nmse_db")


class MovableDetection(Detection):
    """Lightning moves a named tuple by building it anew, which would lose `confidence`. It calls `to` instead."""

    @classmethod
    def of(cls, detection: Detection) -> Detection:
        return cls.from_tensors(detection.tensors())

    def to(self, *args: Any, **options: Any) -> Detection:
        return Detection.from_tensors({name: one.to(*args, **options) for name, one in self.tensors().items()})


class Scoreboard(nn.Module):
    """The metrics of one epoch, for the receiver's decisions and for those of its MAP rule."""

    def __init__(self, levels: int, loss_weights: Mapping[str, float] | None) -> None:
        super().__init__()
        self.loss_weights, self.unseen = loss_weights, set(loss_weights or ())
        self.metrics: Any = nn.ModuleDict(_metrics("") | _metrics("map_"))
        self.layer_nmse, self.errors = MeanByLayer(), ErrorsByBurst()
        self.confusion = MulticlassConfusionMatrix(levels + 1)  # silence is class 0
        self.by_burst: dict[str, list[float]] = {}  # of the last epoch

    def reset(self) -> None:
        """At the start, not the end: counts that were made in inference mode cannot be added to outside it."""
        for metric in self.modules():
            if isinstance(metric, Metric):
                metric.reset()

    def step(self, module: LightningModule, stage: str, receiver: Receiver, bursts: Batch) -> dict[str, Any]:
        """Decode a batch one burst at a time: a loss may be a mean over devices, and a batch would weight it."""
        trace = _as_one([_traced(receiver, burst) for burst in _one_by_one(bursts)])
        self._count(trace, bursts.truth, _has_nmse(receiver, bursts))
        loss = total(trace.losses, self.loss_weights)
        if not loss.isfinite():
            names = ", ".join(name for name, value in trace.losses.items() if not value.isfinite())
            warn(f"{stage}/loss is not finite, because of {names}. Each burst is scored alone, and may have no device")
        named = self.named_losses(stage, trace.losses, receiver, bursts) | {f"{stage}/loss": loss}
        module.log_dict(named, batch_size=len(bursts.truth.active), sync_dist=True)
        return {"loss": loss, "losses": trace.losses, "detection": trace.detection, "truth": bursts.truth}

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
        self.by_burst = dict(zip(ErrorsByBurst.COLUMNS, self.errors.compute().tolist(), strict=True))
        for name, metric in self.metrics.items():
            if metric.update_called:
                module.log(f"{stage}/{name}", metric, prog_bar=name in IN_PROGRESS_BAR)
        if self.layer_nmse.update_called:
            for index, ratio in enumerate(self.layer_nmse.compute().view(-1), start=1):
                module.log(f"{stage}_nmse_db/layer_{index:02}", 10 * ratio.log10(), sync_dist=True)

    def _count(self, trace: Trace, truth: Truth, has_nmse: bool) -> None:
        for name, metric in self.metrics.items():
            detection = trace.map_detection if name.startswith("map_") else trace.detection
            if detection and (has_nmse or not name.endswith("nmse_db")):
                metric.update(detection, truth)
        self.errors.update(trace.detection, truth)
        if trace.layer_nmse and has_nmse:
            self.layer_nmse.update(torch.stack(trace.layer_nmse, dim=1)[truth.active.any(1)])
        self.confusion.update(trace.detection.symbols + 1, truth.symbols + 1)


def scalar_losses(losses: Any) -> dict[str, Tensor]:
    """What a receiver's `losses` returned, if it can be summed."""
    if not isinstance(losses, Mapping):
        raise InputError(f"a receiver's `losses` must return a dict of scalar tensors, found {type(losses).__name__}")
    for name, value in losses.items():
        if not isinstance(value, Tensor) or value.dim():
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"the loss {name} must be a scalar tensor, such as a mean over the batch; found {found}")
    return dict(losses)


def _metrics(prefix: str) -> dict[str, Metric]:
    return {
        f"{prefix}aer": ActivityErrorRate(),
        f"{prefix}nmse_db": NormalisedMeanSquaredError(),
        f"{prefix}ser": SymbolErrorRate(),
        f"{prefix}ser_active": SymbolErrorRate(active_only=True),
        f"{prefix}lost": PacketErrorRate(),
    }


def _has_nmse(receiver: Receiver, bursts: Batch) -> bool:
    """NMSE needs an estimate of the channel, and the true one, which a labelled capture lacks."""
    return receiver.estimates_channel and bursts.truth.response.shape[1] > 0


def _one_by_one(bursts: Batch) -> Iterator[Batch]:
    for signal, *truth in zip(*(tensor.split(1) for tensor in (bursts[0], *bursts.truth)), strict=True):
        yield type(bursts)(signal, bursts.codes, Truth(*truth))


def _traced(receiver: Receiver, burst: Batch) -> Trace:
    """With the losses that training sees. A shipped `trace` computes its own, and knows nothing of a subclass's."""
    trace = receiver.trace(*burst)
    losses, tracer = (next(one for one in type(receiver).mro() if name in vars(one)) for name in ("losses", "trace"))
    has_all = tracer is Receiver or (issubclass(tracer, losses) and losses.__module__.startswith("unfold."))
    return trace._replace(losses=scalar_losses(trace.losses if has_all else receiver.losses(*burst)))


def _as_one(traces: list[Trace]) -> Trace:
    """Each loss is the mean over the bursts."""
    names = dict.fromkeys(name for trace in traces for name in trace.losses)
    sums = {name: torch.stack([one.losses[name] for one in traces if name in one.losses]).sum() for name in names}
    by_map_rule = [trace.map_detection for trace in traces if trace.map_detection]
    return Trace(
        {name: value / len(traces) for name, value in sums.items()},
        _joined([trace.detection for trace in traces]),
        _joined(by_map_rule) if by_map_rule else None,
        [torch.cat(layer) for layer in zip(*(trace.layer_nmse for trace in traces), strict=False)],
    )


def _joined(detections: list[Detection]) -> Detection:
    """One batch. A receiver may give each burst as many slots as it needs."""
    parts, joined = [detection.tensors() for detection in detections], {}
    for name, first in parts[0].items():
        tensors = [part[name] for part in parts]
        if any(one.shape != first.shape for one in tensors):
            slots = max(one.shape[1] for one in tensors)
            tensors = [padded(one, slots, -1 if one.dtype == torch.long else 0) for one in tensors]
        joined[name] = torch.cat(tensors)
    return Detection.from_tensors(joined)
