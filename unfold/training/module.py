"""The LightningModule: a thin wrapper that trains a receiver and logs its metrics."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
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
from unfold.inference.accelerator import device_for
from unfold.io.checkpoint import (
    FORMAT_VERSION,
    load_weights,
    locate,
    read_checkpoint,
    receiver_weights,
    require_fit,
)
from unfold.link.bursts import stack
from unfold.link.scenario import Scenario
from unfold.nn.complex_layers import synchronise_norms
from unfold.plugins import name_of
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver
from unfold.receivers.losses import total
from unfold.receivers.refined.receiver import PathConfig
from unfold.receivers.registry import ModelSpec
from unfold.receivers.unfolded.mp_gamp.config import NetworkConfig
from unfold.receivers.unfolded.mp_gamp.head.heads import HeadConfig
from unfold.receivers.whole.config import WholeConfig
from unfold.training.alphabet import LearnedAlphabet
from unfold.training.dashboard import Dashboard
from unfold.training.data import Batch, Order
from unfold.training.plateau import plateau_config, step_plateau
from unfold.training.resuming import settle_progress
from unfold.training.stored import built_in, stored_arguments


class ReceiverModule(LightningModule):
    """The LightningModule that trains a receiver and logs its metrics.

    It can train the layers, the head, or both. It can also train the alphabet. The attribute `receiver` is the plain
    torch module.
    """

    def __init__(
        self,
        scenario: Scenario,
        kind: str | type[Receiver] = "unrolled",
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
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
    ) -> None:
        """Build the receiver.

        Args:
            scenario: The link.
            kind: The receiver. `unrolled` is message passing followed by a head, and `attention` adds a learned
                denoiser to it. `lista`, `lamp` and `oamp` are the textbook networks. `refined` estimates the paths.
                `whole` uses every raw sample. You can also give your own subclass of `Receiver`, as FILE.py:Class or
                module:Class. In Python, you can pass the class itself.
            network: The settings of the layers of `unrolled` and `attention`.
            head: The settings of the head of `unrolled` and `attention`.
            paths: The settings of `refined`.
            learn: The part of the receiver to train. The other part is frozen. `alphabet` freezes the whole receiver.
            layer_rate: Adam's learning rate for the layers.
            head_rate: Adam's learning rate for the head.
            rate_decay: The learning rates are multiplied by this factor after each epoch.
            clip_norm: The limit on the gradient norm. It applies separately to the layers, the head and the alphabet.
            start_from: A checkpoint or a shipped model that gives the initial weights. Its head is used only if the
                shapes match.
            args: Extra arguments for the constructor of `attention`, a textbook network or your own receiver. They
                follow the scenario.
            learn_alphabet: Also train a complex alphabet, starting from the scenario's levels. The scenario must set
                `ebn0_db` or `cn0_dbhz`.
            alphabet_rate: Adam's learning rate for the alphabet.
            whole: The settings of `whole`.
            compile: Compile the denoiser of `unrolled`, for faster training on a CPU. This needs a C++ compiler.
            optimizer: A function that builds an optimiser from the weights. It replaces Adam and the learning rates.
            lr_scheduler: A function that builds a scheduler from the optimiser. It replaces `rate_decay`, and steps
                after each epoch.
        """
        super().__init__()
        require_range("model.layer_rate", layer_rate, 0)
        require_range("model.head_rate", head_rate, 0)
        require_range("model.alphabet_rate", alphabet_rate, 0)
        require_range("model.rate_decay", rate_decay, 0, 1)
        if clip_norm is not None:
            require_range("model.clip_norm", clip_norm, 1e-9)
        kind = name_of(kind) if isinstance(kind, type) else kind
        self.spec = ModelSpec(scenario, kind, network, head, paths, args or {}, whole)
        self.receiver = self.spec.build()
        self.alphabet = self._learned_alphabet() if learn_alphabet else None
        self.rates = built_in({"layers": layer_rate, "head": head_rate, "alphabet": alphabet_rate})
        self.rate_decay, self.clip_norm = built_in((rate_decay, clip_norm))
        self.learn, self.skipped_steps = learn, 0
        self.make_optimizer, self.make_scheduler, self.to_compile = optimizer, lr_scheduler, compile
        self.seed = torch.initial_seed()
        if start_from is not None:
            self._start_from(start_from)
        for name, parameter in self.receiver.named_parameters():
            parameter.requires_grad_(learn in ("both", _part(name)))
        if not any(parameter.requires_grad for parameter in self.parameters()):
            cure = ": set model.learn_alphabet" if learn == "alphabet" else ""
            raise InputError(f"model.learn is {learn}, but this model has no such weights to train{cure}")

        self.metrics = nn.ModuleDict(_metrics())
        self.map_metrics = nn.ModuleDict(_metrics())
        self.layer_nmse = MeanByLayer()
        self.confusion = MulticlassConfusionMatrix(len(scenario.alphabet) + 1)  # silence is class 0
        self.errors = ErrorsByBurst()
        self.by_burst: dict[str, list[float]] = {}  # of the last evaluation

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        allow_import: bool = False,
        **changes: Any,
    ) -> Self:
        """Load the module from a checkpoint or a shipped model.

        `optimizer` and `lr_scheduler` are functions, so a checkpoint does not store them.

        Args:
            checkpoint_path: The path of a checkpoint, or the name of a shipped model.
            map_location: The torch device for the weights, as in Lightning.
            strict: Whether the stored weights must match the module exactly, as in Lightning.
            weights_only: Ignored. Only tensors and plain values are ever read.
            allow_import: Import the classes that the checkpoint names. This runs their code. It is not needed for a
                class that is already imported.
            **changes: Arguments of the constructor that replace the stored ones.
        """
        # Lightning adds the checkpoint's hyperparameters, for a subclass's sake. They must not set these.
        arguments: dict[str, Any] = {"start_from": None, "compile": False, "_instantiator": None}
        arguments |= stored_arguments(checkpoint_path, changes, allow_import)
        module = super().load_from_checkpoint(locate(checkpoint_path), map_location, None, strict, True, **arguments)
        if module.alphabet is not None:
            module.receiver.scenario = module._with_levels(module.alphabet).scenario
            module.receiver.use_levels(module.alphabet().detach())
        return module

    def settings(self) -> dict[str, Any]:
        """Return the sections `scenario` and `model` of a config that builds this module."""
        model = built_in(self.spec.to_dict())
        return {"scenario": model.pop("scenario"), "model": model | self._training_settings()}

    def configure_callbacks(self) -> list[Callback]:
        """Add the dashboard of training plots, if the trainer has a logger."""
        trainer: Any = self.trainer
        has_one = any(isinstance(one, Dashboard) for one in trainer.callbacks)
        return [Dashboard()] if trainer.loggers and not has_one and not trainer.fast_dev_run else []

    def setup(self, stage: str) -> None:
        trainer, device = self.trainer, self.trainer.strategy.root_device
        device_for(device.type)
        require_single_precision(trainer.precision)
        # Lightning's `sync_batchnorm` converts only torch's own layers.
        synchronised = getattr(trainer.strategy, "_layer_sync", None) is not None and trainer.world_size > 1
        synchronise_norms(self, synchronised and stage == "fit")
        if self.to_compile and device.type == "cpu":
            self.receiver.compile_training()
        elif self.to_compile:
            warn(
                "model.compile builds kernels only for the CPU, so this run is not compiled and trains eager on "
                f"{device.type}"
            )
        self.to_compile = False

    def teardown(self, stage: str) -> None:
        synchronise_norms(self, False)  # the other processes may be gone when it is next used

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        """Decode a batch. `y` is `[B, Q, N, M, Na]`, or raw samples if the receiver reads those."""
        return self.receiver(y, codes)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        for name, module in self.receiver.named_children():
            if module.training and self.learn not in ("both", _part(f"{name}.")):
                module.eval()  # frozen means its batch statistics too
        # A receiver may draw random numbers, as dropout does. A resumed run must draw the same.
        place = np.random.SeedSequence([self.seed, self.current_epoch, batch_idx, self.global_rank])
        torch.manual_seed(int(place.generate_state(1)[0]))

    def training_step(self, batch: Batch | list[Order]) -> Tensor:
        bursts = self._rendered(batch)
        losses = self.receiver.losses(*bursts)
        loss = total(losses)
        if self.trainer.world_size > 1 or not loss.requires_grad:  # DDP refuses a weight that a batch left unused
            loss = loss + 0 * sum(value.sum() for value in self.parameters() if value.requires_grad)
        self.log_dict(self._named_losses(losses, "train", bursts))
        self.log("train/loss", loss, prog_bar=True)
        # NaN gradients reach every rank, so that all of them skip the step.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        limit = self.clip_norm or torch.inf
        norms = [nn.utils.clip_grad_norm_(weights, limit) for weights in self._learned_parts().values()]
        if not all(norm.isfinite() for norm in norms):
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
            if self.trainer.is_global_zero:
                warn("a step was skipped, since its loss or gradient was not finite: see train/skipped_steps")
        self.log("train/skipped_steps", float(self.skipped_steps))

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.alphabet is not None:
            self.receiver.use_levels(self.alphabet().detach())

    def on_train_epoch_end(self) -> None:
        step_plateau(self.trainer)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):  # `step_plateau` has stepped that one
            scheduler.step()

    def on_validation_epoch_start(self) -> None:
        self._reset_metrics()

    def on_test_epoch_start(self) -> None:
        self._reset_metrics()

    def validation_step(self, batch: Batch | list[Order]) -> None:
        self._evaluate(self._rendered(batch), "val")

    def test_step(self, batch: Batch | list[Order]) -> None:
        self._evaluate(self._rendered(batch), "test")

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        parts = self._learned_parts()
        optimizer: torch.optim.Optimizer
        if self.make_optimizer is None:
            optimizer = torch.optim.Adam([{"params": parts[part], "lr": self.rates[part]} for part in parts])
        else:
            optimizer = self.make_optimizer([weight for weights in parts.values() for weight in weights])
        if self.make_scheduler is not None:
            scheduler = self.make_scheduler(optimizer)
            is_plateau = isinstance(scheduler, ReduceLROnPlateau)
            return [optimizer], [plateau_config(scheduler, self.trainer) if is_plateau else scheduler]
        # This schedule does not depend on max_epochs, so a run can be extended and still match an unbroken one.
        return optimizer if self.make_optimizer else ([optimizer], [ExponentialLR(optimizer, self.rate_decay)])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        spec = self._with_levels(self.alphabet) if self.alphabet else self.spec
        checkpoint.setdefault("unfold", {}).update(format_version=FORMAT_VERSION, spec=built_in(spec.to_dict()))
        checkpoint["unfold"]["training"] = self._training_settings()
        checkpoint.update(skipped_steps=self.skipped_steps, seed=self.seed)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps, self.seed = checkpoint.get("skipped_steps", 0), checkpoint.get("seed", self.seed)
        if self._trainer is None:  # `load_from_checkpoint`
            return
        if self.strict_loading:
            require_fit(self, checkpoint["state_dict"], self.trainer.ckpt_path or "the checkpoint")
        if "loops" in checkpoint:
            settle_progress(checkpoint, self.trainer.accumulate_grad_batches)

    def _training_settings(self) -> dict[str, Any]:
        rates = {"layer_rate": self.rates["layers"], "head_rate": self.rates["head"]}
        rates |= {"alphabet_rate": self.rates["alphabet"], "rate_decay": self.rate_decay}
        return rates | {"learn": self.learn, "clip_norm": self.clip_norm, "learn_alphabet": self.alphabet is not None}

    def _learned_parts(self) -> dict[str, list[nn.Parameter]]:
        """The weights that train, under the names of their rates."""
        learned = [(_part(name), value) for name, value in self.receiver.named_parameters() if value.requires_grad]
        learned += [("alphabet", self.alphabet.pairs)] if self.alphabet else []
        parts = {part: [value for owner, value in learned if owner == part] for part in self.rates}
        return {part: weights for part, weights in parts.items() if weights}

    def _learned_alphabet(self) -> LearnedAlphabet:
        """Also builds the receiver anew, for a complex alphabet."""
        if not self.receiver.takes_complex_alphabet:
            name = type(self.receiver).__name__
            raise InputError(f"model.learn_alphabet: {name} cannot decode a complex alphabet; use model.kind=whole")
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
        losses = self._named_losses(result.losses, stage, bursts)
        self.log_dict(losses | {f"{stage}/loss": total(result.losses)}, batch_size=len(truth.active), sync_dist=True)
        has_nmse = self._has_nmse(bursts)
        for metrics, detection in ((self.metrics, result.detection), (self.map_metrics, result.map_detection)):
            for name, metric in zip(metrics, _members(metrics), strict=True):
                if detection and (has_nmse or name != "nmse_db"):
                    metric.update(detection, truth)
        self.errors.update(result.detection, truth)
        if result.layer_nmse and has_nmse:
            self.layer_nmse.update(torch.stack(result.layer_nmse, dim=1)[truth.active.any(1)])
        self.confusion.update(result.detection.symbols + 1, truth.symbols + 1)

    def _has_nmse(self, bursts: Batch) -> bool:
        """NMSE needs an estimate of the channel, and the true one, which a labelled capture lacks."""
        return self.receiver.estimates_channel and bursts.truth.response.shape[1] > 0

    def _named_losses(self, losses: dict[str, Tensor], stage: str, bursts: Batch) -> dict[str, Tensor]:
        shown = [name for name in losses if name != "nmse" or self._has_nmse(bursts)]
        return {f"{stage}/loss_{name}": losses[name] for name in shown}

    def _reset_metrics(self) -> None:
        """At the start, not the end: counts that were made in inference mode cannot be added to outside it."""
        for metric in (
            *_members(self.metrics),
            *_members(self.map_metrics),
            self.layer_nmse,
            self.confusion,
            self.errors,
        ):
            metric.reset()

    def _log_metrics(self, stage: str) -> None:
        self.by_burst = dict(zip(ErrorsByBurst.COLUMNS, self.errors.compute().tolist(), strict=True))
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


def require_single_precision(precision: Any) -> None:
    if str(precision) not in ("None", "32", "32-true"):
        raise InputError(f"trainer.precision is {precision}, but the receivers work in complex64: use 32-true")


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
