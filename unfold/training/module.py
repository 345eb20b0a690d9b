"""The LightningModule: a thin wrapper that trains a receiver and logs its metrics."""

from typing import Any, Literal

import torch
from lightning import LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.classification import MulticlassConfusionMatrix

from unfold.core.detection import Detection
from unfold.core.losses import total
from unfold.errors import InputError, require_range
from unfold.evaluation.metrics import (
    ActivityErrorRate,
    MeanByLayer,
    NormalisedMeanSquaredError,
    PacketLossRate,
    SymbolErrorRate,
)
from unfold.io.checkpoint import FORMAT_VERSION, load_weights, read_checkpoint, receiver_weights
from unfold.link.bursts import Bursts
from unfold.link.scenario import Scenario
from unfold.models import ModelSpec
from unfold.refined.receiver import PathConfig
from unfold.unrolled.config import NetworkConfig
from unfold.unrolled.head.heads import HeadConfig


class ReceiverModule(LightningModule):
    """Trains the layers and the head, jointly or either alone."""

    def __init__(
        self,
        scenario: Scenario,
        kind: str = "unrolled",
        network: NetworkConfig = NetworkConfig(),
        head: HeadConfig = HeadConfig(),
        paths: PathConfig = PathConfig(),
        learn: Literal["both", "layers", "head"] = "both",
        layer_rate: float = 0.02,
        head_rate: float = 0.002,
        rate_decay: float = 0.8,
        clip_norm: float | None = 1.0,
        start_from: str | None = None,
        args: dict[str, Any] | None = None,
    ) -> None:
        """Build the receiver.

        Args:
            scenario: The link.
            kind: `unrolled` is message passing with a head; `refined` is path refinement.
                Or your own subclass of `Receiver`, as FILE.py:Class or module:Class.
            network: The layers of `unrolled`.
            head: The head of `unrolled`.
            paths: The layers of `refined`.
            learn: What to train; the rest is frozen.
            layer_rate: Adam's learning rate for the layers' constants.
            head_rate: Adam's learning rate for the head.
            rate_decay: Both rates are multiplied by this after each epoch.
            clip_norm: The largest gradient norm, for the layers and the head separately.
            start_from: A checkpoint or shipped model whose weights start the layers, and the head if it is the same.
            args: The arguments of your own receiver, after the scenario.
        """
        super().__init__()
        require_range("model.layer_rate", layer_rate, 0)
        require_range("model.head_rate", head_rate, 0)
        require_range("model.rate_decay", rate_decay, 0, 1)
        if clip_norm is not None:
            require_range("model.clip_norm", clip_norm, 1e-9)
        self.spec = ModelSpec(scenario, kind, network, head, paths, args or {})
        self.receiver = self.spec.build()
        self.rates, self.rate_decay = {"layers": layer_rate, "head": head_rate}, rate_decay
        self.clip_norm, self.learn, self.skipped_steps = clip_norm, learn, 0
        if start_from is not None:
            self._start_from(start_from)
        for name, parameter in self.receiver.named_parameters():
            parameter.requires_grad_(learn in ("both", _part(name)))
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise InputError(f"model.learn is {learn}, but this model's {learn} has no weights")

        self.metrics = nn.ModuleDict(_metrics())
        self.map_metrics = nn.ModuleDict(_metrics())
        self.layer_nmse = MeanByLayer()
        self.confusion = MulticlassConfusionMatrix(len(scenario.alphabet) + 1)  # silence is class 0

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        return self.receiver(y, codes)

    def on_train_epoch_start(self) -> None:
        for name, module in self.receiver.named_children():
            if self.learn not in ("both", _part(f"{name}.")):
                module.eval()  # frozen means its batch statistics too

    def training_step(self, bursts: Bursts) -> Tensor:
        losses = self.receiver.losses(*bursts)
        loss = total(losses)
        self.log_dict({f"train/loss_{name}": value for name, value in losses.items()})
        self.log("train/loss", loss, prog_bar=True)
        # NaN gradients reach every rank, so that all of them skip the step.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        limit = self.clip_norm or torch.inf
        norms = [nn.utils.clip_grad_norm_(group["params"], limit) for group in optimizer.param_groups]
        if not all(norm.isfinite() for norm in norms):
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
            rank_zero_warn("The loss or its gradient was not finite, so the step was skipped: see train/skipped_steps.")
        self.log("train/skipped_steps", float(self.skipped_steps))

    def validation_step(self, bursts: Bursts) -> None:
        self._evaluate(bursts, "val")

    def test_step(self, bursts: Bursts) -> None:
        self._evaluate(bursts, "test")

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        learned = [(name, value) for name, value in self.receiver.named_parameters() if value.requires_grad]
        groups = [
            {"params": [value for name, value in learned if _part(name) == part], "lr": rate}
            for part, rate in self.rates.items()
        ]
        optimizer = torch.optim.Adam([group for group in groups if group["params"]])
        # The schedule does not depend on max_epochs, so a run can be extended and still match an unbroken one.
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.rate_decay)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("unfold", {}).update(format_version=FORMAT_VERSION, spec=self.spec.to_dict())

    def _start_from(self, model: str) -> None:
        stored, own = receiver_weights(read_checkpoint(model)), self.receiver.state_dict()
        heads = [{key: value.shape for key, value in side.items() if _part(key) == "head"} for side in (stored, own)]
        if heads[0] != heads[1]:
            stored = {key: value for key, value in stored.items() if key not in heads[0]}
            stored |= {key: own[key] for key in heads[1]}
        # The weights that a user's class adds keep the start that it gave them.
        load_weights(self.receiver, own | stored if self.spec.classes else stored, model)

    def _evaluate(self, bursts: Bursts, stage: str) -> None:
        result, truth = self.receiver.trace(*bursts), bursts.truth
        losses = {f"{stage}/loss_{name}": value for name, value in result.losses.items()}
        self.log_dict(losses | {f"{stage}/loss": total(result.losses)}, batch_size=len(truth.active), sync_dist=True)
        for metrics, detection in ((self.metrics, result.detection), (self.map_metrics, result.map_detection)):
            for metric in _members(metrics) if detection else ():
                metric.update(detection, truth)
        if result.layer_nmse:
            self.layer_nmse.update(torch.stack(result.layer_nmse, dim=1)[truth.active.any(1)])
        self.confusion.update(result.detection.symbols + 1, truth.symbols + 1)

    def _log_metrics(self, stage: str) -> None:
        named = dict(zip(self.metrics, _members(self.metrics), strict=True))
        named |= {
            f"map_{name}": metric for name, metric in zip(self.map_metrics, _members(self.map_metrics), strict=True)
        }
        for name, metric in named.items():
            if metric.update_called:
                self.log(f"{stage}/{name}", metric, prog_bar=name in ("ser", "nmse_db"))
        if self.layer_nmse.update_called:
            for index, ratio in enumerate(self.layer_nmse.compute().view(-1), start=1):
                self.log(f"{stage}_nmse_db/layer_{index:02}", 10 * ratio.log10(), sync_dist=True)
            self.layer_nmse.reset()


def _metrics() -> dict[str, Metric]:
    return {
        "aer": ActivityErrorRate(),
        "nmse_db": NormalisedMeanSquaredError(),
        "ser": SymbolErrorRate(),
        "ser_active": SymbolErrorRate(active_only=True),
        "lost": PacketLossRate(),
    }


def _members(container: nn.Module) -> list[Any]:
    return list(container.children())


def _part(parameter_name: str) -> str:
    return "head" if parameter_name.startswith("head.") else "layers"
