"""The LightningModule: a thin wrapper that trains a receiver and logs its metrics."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.classification import MulticlassConfusionMatrix

from unfold.errors import InputError, require_range, warn
from unfold.evaluation.metrics import (
    ActivityErrorRate,
    ErrorsByBurst,
    MeanByLayer,
    NormalisedMeanSquaredError,
    PacketErrorRate,
    SymbolErrorRate,
)
from unfold.io.checkpoint import FORMAT_VERSION, load_weights, read_checkpoint, receiver_weights, require_fit
from unfold.link.bursts import stack
from unfold.link.scenario import Scenario
from unfold.receivers.common.detection import Detection
from unfold.receivers.common.losses import total
from unfold.receivers.refined.receiver import PathConfig
from unfold.receivers.registry import ModelSpec
from unfold.receivers.unrolled.config import NetworkConfig
from unfold.receivers.unrolled.head.heads import HeadConfig
from unfold.receivers.whole.config import WholeConfig
from unfold.training.alphabet import LearnedAlphabet
from unfold.training.data import Batch, Order
from unfold.training.resuming import settle_progress


class ReceiverModule(LightningModule):
    """Trains the layers and the head, jointly or either alone, and the alphabet if asked."""

    def __init__(
        self,
        scenario: Scenario,
        kind: str = "unrolled",
        network: NetworkConfig = NetworkConfig(),
        head: HeadConfig = HeadConfig(),
        paths: PathConfig = PathConfig(),
        learn: Literal["both", "layers", "head", "alphabet"] = "both",
        layer_rate: float = 0.02,
        head_rate: float = 0.002,
        rate_decay: float = 0.8,
        clip_norm: float | None = 1.0,
        start_from: str | None = None,
        args: dict[str, Any] | None = None,
        learn_alphabet: bool = False,
        alphabet_rate: float = 0.02,
        whole: WholeConfig = WholeConfig(),
        compile: bool = False,
    ) -> None:
        """Build the receiver.

        Args:
            scenario: The link.
            kind: `unrolled` is message passing with a head; `refined` is path refinement; `whole` reads every
                sample. Or your own subclass of `Receiver`, as FILE.py:Class or module:Class.
            network: The layers of `unrolled`.
            head: The head of `unrolled`.
            paths: The layers of `refined`.
            learn: What to train of the receiver; the rest is frozen. `alphabet` freezes all of it.
            layer_rate: Adam's learning rate for the layers' constants.
            head_rate: Adam's learning rate for the head.
            rate_decay: The rates are multiplied by this after each epoch.
            clip_norm: The largest gradient norm, for the layers, the head and the alphabet separately.
            start_from: A checkpoint or shipped model whose weights start the layers, and the head where they fit it.
            args: The arguments of your own receiver, after the scenario.
            learn_alphabet: Train complex levels too, from the scenario's, through the link. It needs ebn0_db.
            alphabet_rate: Adam's learning rate for the levels.
            whole: The searches and layers of `whole`.
            compile: Compile the denoiser of `unrolled`, which speeds up each step. It needs a C++ compiler.
        """
        super().__init__()
        require_range("model.layer_rate", layer_rate, 0)
        require_range("model.head_rate", head_rate, 0)
        require_range("model.alphabet_rate", alphabet_rate, 0)
        require_range("model.rate_decay", rate_decay, 0, 1)
        if clip_norm is not None:
            require_range("model.clip_norm", clip_norm, 1e-9)
        self.spec = ModelSpec(scenario, kind, network, head, paths, args or {}, whole)
        self.receiver = self.spec.build()
        self.alphabet = self._learned_alphabet() if learn_alphabet else None
        self.rates = {"layers": layer_rate, "head": head_rate, "alphabet": alphabet_rate}
        self.rate_decay, self.clip_norm, self.learn, self.skipped_steps = rate_decay, clip_norm, learn, 0
        self.seed = torch.initial_seed()
        if start_from is not None:
            self._start_from(start_from)
        for name, parameter in self.receiver.named_parameters():
            parameter.requires_grad_(learn in ("both", _part(name)))
        if not any(parameter.requires_grad for parameter in self.parameters()):
            cure = ": set model.learn_alphabet" if learn == "alphabet" else ""
            raise InputError(f"model.learn is {learn}, but this model has no such weights{cure}")

        if compile:
            self.receiver.compile_training()

        self.metrics = nn.ModuleDict(_metrics())
        self.map_metrics = nn.ModuleDict(_metrics())
        self.layer_nmse = MeanByLayer()
        self.confusion = MulticlassConfusionMatrix(len(scenario.alphabet) + 1)  # silence is class 0
        self.errors = ErrorsByBurst()
        self.burst_errors, self.symbols_sent = list[int](), 0  # of the last evaluation

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        return self.receiver(y, codes)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        for name, module in self.receiver.named_children():
            if module.training and self.learn not in ("both", _part(f"{name}.")):
                module.eval()  # frozen means its batch statistics too
        # A receiver may draw random numbers, as dropout does. A resumed run must draw the same.
        place = np.random.SeedSequence([self.seed, self.current_epoch, batch_idx, self.global_rank])
        torch.manual_seed(int(place.generate_state(1)[0]))

    def training_step(self, batch: Batch | list[Order]) -> Tensor:
        losses = self.receiver.losses(*self._rendered(batch))
        loss = total(losses)
        if self.trainer.world_size > 1 or not loss.requires_grad:  # DDP refuses a weight that a batch left unused
            loss = loss + 0 * sum(value.sum() for value in self.parameters() if value.requires_grad)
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
            if self.trainer.is_global_zero:
                warn("a step was skipped, since its loss or gradient was not finite: see train/skipped_steps")
        self.log("train/skipped_steps", float(self.skipped_steps))

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.alphabet is not None:
            self.receiver.use_levels(self.alphabet().detach())

    def validation_step(self, batch: Batch | list[Order]) -> None:
        self._evaluate(self._rendered(batch), "val")

    def test_step(self, batch: Batch | list[Order]) -> None:
        self._evaluate(self._rendered(batch), "test")

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        learned = [(_part(name), value) for name, value in self.receiver.named_parameters() if value.requires_grad]
        learned += [("alphabet", self.alphabet.pairs)] if self.alphabet else []
        groups = [
            {"params": [value for owner, value in learned if owner == part], "lr": rate}
            for part, rate in self.rates.items()
        ]
        optimizer = torch.optim.Adam([group for group in groups if group["params"]])
        # The schedule does not depend on max_epochs, so a run can be extended and still match an unbroken one.
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.rate_decay)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        spec = self._with_levels(self.alphabet) if self.alphabet else self.spec
        checkpoint.setdefault("unfold", {}).update(format_version=FORMAT_VERSION, spec=spec.to_dict())
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_fit(self, checkpoint["state_dict"], self.trainer.ckpt_path or "the checkpoint")
        self.skipped_steps = checkpoint.get("skipped_steps", 0)
        if "loops" in checkpoint:
            settle_progress(checkpoint, self.trainer.accumulate_grad_batches)

    def _learned_alphabet(self) -> LearnedAlphabet:
        """Also builds the receiver anew, for a complex alphabet."""
        if not self.receiver.takes_complex_alphabet:
            name = type(self.receiver).__name__
            raise InputError(f"model.learn_alphabet: {name} cannot decode a complex alphabet; model.kind=whole can")
        alphabet = LearnedAlphabet(self.spec.scenario)
        self.receiver = self._with_levels(alphabet).build()
        return alphabet

    def _with_levels(self, alphabet: LearnedAlphabet) -> ModelSpec:
        return replace(self.spec, scenario=replace(self.spec.scenario, alphabet=alphabet.stored()))

    def _rendered(self, batch: Batch | list[Order]) -> Batch:
        """Send the bursts that were ordered with the alphabet as it is now. The link runs on the CPU."""
        if not isinstance(batch, list):
            return batch
        assert self.alphabet is not None
        pairs = self.alphabet()
        self.receiver.use_levels(pairs)
        bursts: list[Any] = [order(torch.view_as_complex(pairs).cpu()) for order in batch]
        return self.transfer_batch_to_device(stack(bursts), self.device, 0)

    def _start_from(self, model: str) -> None:
        stored, own = receiver_weights(read_checkpoint(model)), self.receiver.state_dict()
        heads = [{key: value.shape for key, value in side.items() if _part(key) == "head"} for side in (stored, own)]
        if not heads[0].items() <= heads[1].items():  # a head that only adds parts keeps the stored ones
            stored = {key: value for key, value in stored.items() if key not in heads[0]}
        stored = {key: own[key] for key in heads[1]} | stored
        # The weights that a user's class or a denoiser adds keep the start that it gave them.
        load_weights(self.receiver, own | stored if self.spec.adds_weights else stored, model)

    def _evaluate(self, bursts: Batch, stage: str) -> None:
        result, truth = self.receiver.trace(*bursts), bursts.truth
        losses = {f"{stage}/loss_{name}": value for name, value in result.losses.items()}
        self.log_dict(losses | {f"{stage}/loss": total(result.losses)}, batch_size=len(truth.active), sync_dist=True)
        knows_channel = truth.response.shape[1] > 0  # a labelled capture does not
        for metrics, detection in ((self.metrics, result.detection), (self.map_metrics, result.map_detection)):
            for name, metric in zip(metrics, _members(metrics), strict=True):
                if detection and (knows_channel or name != "nmse_db"):
                    metric.update(detection, truth)
        self.errors.update(result.detection, truth)
        if result.layer_nmse and knows_channel:
            self.layer_nmse.update(torch.stack(result.layer_nmse, dim=1)[truth.active.any(1)])
        self.confusion.update(result.detection.symbols + 1, truth.symbols + 1)

    def _log_metrics(self, stage: str) -> None:
        errors, sent = self.errors.compute()
        self.burst_errors, self.symbols_sent = errors.tolist(), int(sent.sum())
        self.errors.reset()
        named = dict(zip(self.metrics, _members(self.metrics), strict=True))
        named |= {
            f"map_{name}": metric for name, metric in zip(self.map_metrics, _members(self.map_metrics), strict=True)
        }
        for name, metric in named.items():
            if metric.update_called:
                self.log(f"{stage}/{name}", metric, prog_bar=name in ("ser", "lost", "nmse_db"))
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
        "lost": PacketErrorRate(),
    }


def _members(container: nn.Module) -> list[Any]:
    return list(container.children())


def _part(parameter_name: str) -> str:
    return "head" if parameter_name.startswith("head.") else "layers"
