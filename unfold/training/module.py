"""The LightningModule: the steps and the optimiser around a plain torch receiver."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, is_dataclass, replace
from inspect import signature
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import ExponentialLR

from unfold.compile.accelerator import device_for
from unfold.errors import InputError, require_range, warn
from unfold.io.checkpoint import FORMAT_VERSION, carried_over, locate, named_stages, read_checkpoint
from unfold.io.config import flatten
from unfold.io.migrations import current_checkpoint
from unfold.io.private_api import NO_INSTANTIATOR, number_steps, settle_progress, synchronises_norms
from unfold.link.bursts import stack
from unfold.link.scenario import Scenario
from unfold.nn.complex_layers import synchronise_norms
from unfold.plugins import name_of
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver
from unfold.receivers.losses import total
from unfold.receivers.registry import ModelSpec
from unfold.training import weights
from unfold.training.averaging import AVERAGES, Averaging
from unfold.training.dashboard import CodesFile, Dashboard
from unfold.training.data import Batch, Order
from unfold.training.rates import FinderBaseline, scheduled, step_plateau
from unfold.training.resuming import stored_model
from unfold.training.scoreboard import Scoreboard, losses_of
from unfold.training.transmitter import LearnedAlphabet, LearnedCodebook, refuse_copied_levels
from unfold.training.trust import require_loaded_classes
from unfold.training.weights import RATES

# What a checkpoint stores of the module's own arguments.
TRAINING_KEYS = (
    *("learn", "freeze", "loss_weights", "learn_alphabet", "learn_codes", "constant_modulus"),
    *("layer_rate", "head_rate", "alphabet_rate", "codebook_rate", "rate_decay", "clip_norm"),
)


class ReceiverModule(LightningModule):
    """The LightningModule that trains a receiver and logs its metrics.

    It can train the layers, the head, or both. It can also train the alphabet and the codes. The attribute `receiver`
    is the plain torch module.
    """

    def __init__(
        self,
        scenario: Scenario,
        kind: str | type[Receiver] = "unrolled",
        *,
        start_from: str | None = None,
        learn: Literal["both", "layers", "head", "alphabet", "codes"] = "both",
        freeze: list[str] | str | None = None,
        loss_weights: dict[str, float] | None = None,
        layer_rate: float = 0.02,
        head_rate: float = 0.002,
        rate_decay: float = 0.8,
        clip_norm: float | None = 1.0,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        lr_interval: Literal["epoch", "step"] = "epoch",
        learn_alphabet: bool = False,
        alphabet_rate: float = 0.02,
        learn_codes: bool = False,
        codebook_rate: float = 0.02,
        constant_modulus: bool | None = None,
        compile: bool = False,
        **model: Any,
    ) -> None:
        """Build the receiver.

        Args:
            scenario: The link.
            kind: The receiver: `unrolled`, `attention`, `lista`, `lamp`, `oamp`, `refined`, `soft-ic` or `whole`. Your
                own subclass of `Receiver` is FILE.py:Class or module:Class, or in Python the class itself.
            start_from: A checkpoint or a shipped model that gives the initial weights. It may have another depth. Its
                head is used only if the shapes match.
            learn: The part of the receiver to train. The other part is frozen. `alphabet` and `codes` freeze the
                whole receiver.
            freeze: Patterns of the names of weights that are not trained, such as `layers.0` or `*.gates.*`.
            loss_weights: The weight of each loss, by name. The defaults are 3 for `symbols`, 10 for `activity`, 0.2
                for `map_symbols`, and 1 for any other.
            layer_rate: Adam's learning rate for the layers.
            head_rate: Adam's learning rate for the head.
            rate_decay: The learning rates are multiplied by this factor after each epoch.
            clip_norm: The limit on the gradient norm. It applies separately to each part that has a learning rate.
            optimizer: A function that builds an optimiser from the weights. It replaces Adam and the learning rates.
            lr_scheduler: A function that builds a scheduler from the optimiser. It replaces `rate_decay`.
            lr_interval: Whether `lr_scheduler` steps after each epoch, or after each step of the optimiser.
            learn_alphabet: Also train a complex alphabet, starting from the scenario's levels. The scenario must set
                `ebn0_db` or `cn0_dbhz`.
            alphabet_rate: Adam's learning rate for the alphabet.
            learn_codes: Also train one codebook, starting from the scenario's codes. Every symbol keeps unit energy.
                The run writes `codes.npz`, which `scenario.codes` takes.
            codebook_rate: Adam's learning rate for the codes.
            constant_modulus: Keep the modulus of the learned codes constant in delay-time, for a low peak power. If not
                set, it stays constant if the scenario's codes are flat.
            compile: Compile the denoiser of `unrolled`, for faster training on a CPU. This needs a C++ compiler.
            **model: The receiver's own settings, such as `args`, `network`, `head`, `operator`, `search` and
                `readout`. They are the other keys of `model` in `unfold fit --help=all`. One that this kind does not
                read is an error.
        """
        super().__init__()
        self.layer_rate, self.head_rate, self.rate_decay = _plain((layer_rate, head_rate, rate_decay))
        self.alphabet_rate, self.codebook_rate, self.clip_norm = _plain((alphabet_rate, codebook_rate, clip_norm))
        self.learn, self.freeze_patterns, self.loss_weights = learn, _plain(freeze), _plain(loss_weights)
        self.learn_alphabet, self.learn_codes, self.constant_modulus = learn_alphabet, learn_codes, constant_modulus
        self.found_rate: float | None = None
        self.make_optimizer, self.make_scheduler, self.lr_interval = optimizer, lr_scheduler, lr_interval
        self.seed, self.skipped_steps, self.to_compile = torch.initial_seed(), 0, compile
        self._check_ranges()

        model = {key: value for key, value in model.items() if value is not None}
        model = {"scenario": scenario, "kind": kind} | named_stages(start_from or "") | model
        self.spec = ModelSpec.from_dict(_plain(model))
        default = flatten(ModelSpec().to_dict())
        require_read(self.spec, [key for key, one in flatten(self.spec.to_dict()).items() if one != default.get(key)])
        self.receiver = self.spec.build()
        self.alphabet: LearnedAlphabet | None = self._learned_alphabet() if learn_alphabet else None
        self.codebook = LearnedCodebook(scenario, constant_modulus, self.seed) if learn_codes else None
        if self.codebook is not None:
            self.constant_modulus = self.codebook.constant_modulus
        if self.alphabet is None:
            scenario.warn_if_ambiguous()
        self.scores, self.finder = Scoreboard(scenario, self.loss_weights), FinderBaseline()
        if start_from is not None:
            weights.start_from(start_from, self.receiver, self.codebook, self.spec)
        weights.choose_trained(self, learn, freeze)

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        """Decode a batch. `y` is `[B, Q, N, M, Na]`, or raw samples if the receiver reads those."""
        return self.receiver(y, codes)

    def training_step(self, batch: Batch | list[Order]) -> Tensor:
        bursts = self._sent(batch)
        losses = losses_of(self.receiver, bursts)
        loss = total(losses, self.loss_weights)
        if self.trainer.world_size > 1 or not loss.requires_grad:  # DDP refuses a weight that a batch left unused
            loss = loss + 0 * sum(value.sum() for value in self.parameters() if value.requires_grad)
        self.log_dict(self.scores.named_losses("train", losses, self.receiver, bursts))
        self.log("train/loss", loss, prog_bar=True)
        loss = self.finder.shown(loss, lambda: total(losses_of(self.receiver, self._sent(batch)), self.loss_weights))
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)  # NaN reaches every rank, and all skip the step

    def validation_step(self, batch: Batch | list[Order]) -> dict[str, Any]:
        """Return the batch's `loss`, its `losses` by name, its `detection` and its `truth`, for callbacks."""
        return self.scores.step(self, "val", self.receiver, self._sent(batch))

    def test_step(self, batch: Batch | list[Order]) -> dict[str, Any]:
        """Return the same as `validation_step`."""
        return self.scores.step(self, "test", self.receiver, self._sent(batch))

    def predict_step(self, batch: Any) -> Detection:
        """Decode a batch of a data module, or any batch that starts with the signal and the codes."""
        return self(*self._sent(batch)[:2])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        parts = weights.trained_parts(self)
        self._warn_of_idle(parts)
        if self.make_optimizer is not None:
            optimizer = self.make_optimizer([weight for part in parts.values() for weight in part])
            for group in optimizer.param_groups if self.found_rate else ():
                group["lr"] = self.found_rate
        else:
            optimizer = torch.optim.Adam([{"params": parts[name], "lr": getattr(self, RATES[name])} for name in parts])
        if self.make_scheduler is not None:
            return [optimizer], scheduled(self.make_scheduler(optimizer), self.lr_interval, self.trainer)
        # It does not depend on max_epochs, so a run can be extended and match an unbroken one.
        return [optimizer], [] if self.make_optimizer else [ExponentialLR(optimizer, self.rate_decay)]

    @property
    def lr(self) -> float:
        """The rate of the layers. Setting it sets the rate of every part, as Lightning's learning-rate finder does."""
        return self.layer_rate

    @lr.setter
    def lr(self, rate: float) -> None:
        self.layer_rate = self.head_rate = self.alphabet_rate = self.codebook_rate = self.found_rate = float(rate)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        limit = self.clip_norm or torch.inf
        norms = [nn.utils.clip_grad_norm_(part, limit) for part in weights.trained_parts(self).values()]
        if not all(norm.isfinite() for norm in norms):
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
            if self.trainer.is_global_zero:
                warn("a step was skipped, since its loss or gradient was not finite: see train/skipped_steps")
        self.log("train/skipped_steps", float(self.skipped_steps))

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if metric is None:  # one that has a metric has been stepped as the epoch ended
            scheduler.step()

    def on_train_start(self) -> None:
        self.finder = FinderBaseline(self)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        number_steps(self.trainer)
        weights.hold_frozen_statistics(self.receiver, self.learn, self.freeze_patterns)
        # A receiver may draw random numbers, as dropout does. A resumed run must draw the same.
        place = np.random.SeedSequence([self.seed, self.current_epoch, batch_idx, self.global_rank])
        torch.manual_seed(int(place.generate_state(1)[0]))

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._hand_over_levels()

    def on_train_epoch_end(self) -> None:
        step_plateau(self.trainer)

    def on_train_end(self) -> None:
        self._hand_over_levels()  # a callback may have averaged them
        if self.alphabet is not None:
            self.receiver.scenario = self.trained_spec().scenario

    def on_validation_epoch_start(self) -> None:
        self.scores.rows = []

    def on_validation_epoch_end(self) -> None:
        self.scores.log_epoch(self, "test" if self.trainer.testing else "val")

    on_test_epoch_start, on_test_epoch_end = on_validation_epoch_start, on_validation_epoch_end

    def configure_callbacks(self) -> list[Callback]:
        """Add the dashboard of training plots, and the callbacks for averaged weights and learned codes."""
        trainer: Any = self.trainer

        def has(kind: Any) -> bool:
            return any(isinstance(callback, kind) for callback in trainer.callbacks)

        wanted = {Dashboard: bool(trainer.loggers), Averaging: has(AVERAGES), CodesFile: self.learn_codes}
        return [kind() for kind in wanted if wanted[kind] and not has(kind) and not trainer.fast_dev_run]

    def setup(self, stage: str) -> None:
        device = device_for(self.trainer.strategy.root_device.type)  # refuses one that cannot run a receiver
        require_single_precision(self.trainer.precision)
        synchronise_norms(self.receiver, stage == "fit" and synchronises_norms(self.trainer))
        if self.to_compile and device.type == "cpu":
            self.receiver.compile_training()
        elif self.to_compile:
            warn(f"model.compile builds kernels only for the CPU, so this run trains eager on {device.type}")
        self.to_compile = False

    def teardown(self, stage: str) -> None:
        synchronise_norms(self, False)  # the other processes may be gone when it is next used

    def settings(self) -> dict[str, Any]:
        """Return the sections `scenario` and `model` of a config that builds this module."""
        model = {key: value for key, value in self.spec.to_dict().items() if key not in self.spec.unread}
        return {"scenario": model.pop("scenario"), "model": model | self._training_settings()}

    def trained_spec(self, pairs: Tensor | None = None) -> ModelSpec:
        """Return the receiver's description, with the learned alphabet in its scenario, or that of these `pairs`."""
        if self.alphabet is None:
            return self.spec
        return replace(self.spec, scenario=replace(self.spec.scenario, alphabet=self.alphabet.stored(pairs)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        spec = self.trained_spec(checkpoint["state_dict"].get("alphabet.pairs"))  # a callback may store an average
        about = {"spec": _plain(spec.to_dict()), "training": self._training_settings()}
        checkpoint.setdefault("unfold", {}).update(format_version=FORMAT_VERSION, **about)
        checkpoint.update(skipped_steps=self.skipped_steps, seed=self.seed)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps, self.seed = checkpoint.get("skipped_steps", 0), checkpoint.get("seed", self.seed)
        if "unfold" in checkpoint:
            if current_checkpoint(checkpoint)["unfold"].get("restarts_optimizer"):  # Lightning may have read the file
                for optimizer in checkpoint.get("optimizer_states", []):
                    weights.renumber(optimizer, self)
            checkpoint["state_dict"] = carried_over(checkpoint, self.state_dict(), self.spec.operator)
        try:
            trainer = self.trainer
        except RuntimeError:  # `load_from_checkpoint` has none
            return
        if "loops" in checkpoint:
            settle_progress(checkpoint, trainer.accumulate_grad_batches)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        *,
        strict: bool | None = None,
        allow_import: bool = False,
        **changes: Any,
    ) -> Self:
        """Load the module from a checkpoint or a shipped model.

        `optimizer` and `lr_scheduler` are functions, so a checkpoint does not store them.

        Args:
            checkpoint_path: The path of a checkpoint, or the name of a shipped model.
            map_location: The torch device for the weights, as in Lightning.
            strict: Whether the stored weights must match the module exactly, as in Lightning.
            allow_import: Import the classes that the checkpoint names. This runs their code. It is not needed for a
                class that is already imported.
            **changes: Arguments of the constructor that replace the stored ones.
        """
        checkpoint = read_checkpoint(checkpoint_path)
        stored = {key: value for key, value in stored_model(checkpoint).items() if key not in changes}
        if not allow_import:
            require_loaded_classes(ModelSpec.from_dict(stored | {"args": {}}), str(checkpoint_path))
        training = checkpoint["unfold"].get("settings", {}).get("model", {}) | checkpoint["unfold"].get("training", {})
        # Lightning adds the stored hyperparameters, for a subclass's sake. They must not set these.
        arguments: dict[str, Any] = dict.fromkeys([*ModelSpec().to_dict(), "start_from", "compile"]) | NO_INSTANTIATOR
        arguments |= stored | {key: training[key] for key in TRAINING_KEYS if key in training} | changes
        arguments["scenario"] = changes.get("scenario") or Scenario(**stored["scenario"])
        module = super().load_from_checkpoint(locate(checkpoint_path), map_location, None, strict, True, **arguments)
        module.on_train_end()  # hands the learned alphabet to the receiver
        return module

    def _training_settings(self) -> dict[str, Any]:
        # `freeze` is a method of every LightningModule.
        return {key: _plain(getattr(self, "freeze_patterns" if key == "freeze" else key)) for key in TRAINING_KEYS}

    def _check_ranges(self) -> None:
        for key in RATES.values():
            require_range(f"model.{key}", getattr(self, key), 0)
        if self.lr_interval not in (("epoch", "step") if self.make_scheduler else ("epoch",)):
            raise InputError("model.lr_interval must be epoch or step, and step needs an lr_scheduler")
        require_range("model.rate_decay", self.rate_decay, 0, 1)
        require_range("model.clip_norm", 1 if self.clip_norm is None else self.clip_norm, 1e-9)
        for name, weight in (self.loss_weights or {}).items():
            require_range(f"model.loss_weights.{name}", weight, 0)

    def _warn_of_idle(self, trained: Mapping[str, Any]) -> None:
        idle = {key: f"no weight of the {part} is trained" for part, key in RATES.items() if part not in trained}
        if self.constant_modulus and self.codebook is None:
            warn("model.constant_modulus has no effect: it needs model.learn_codes")
        if self.make_optimizer is not None:
            idle = dict.fromkeys((*RATES.values(), "rate_decay"), "optimizer replaces it")
        elif self.make_scheduler is not None:
            idle["rate_decay"] = "lr_scheduler replaces it"
        for key, reason in idle.items():
            if getattr(self, key) not in (signature(ReceiverModule).parameters[key].default, self.found_rate):
                warn(f"model.{key} has no effect: {reason}")

    def _learned_alphabet(self) -> LearnedAlphabet:
        """Also builds the receiver anew, for a complex alphabet."""
        if not self.receiver.takes_complex_alphabet:
            name = type(self.receiver).__name__
            cure = "use model.operator=samples, or model.kind=whole"
            raise InputError(f"model.learn_alphabet: {name} cannot decode a complex alphabet; {cure}")
        self.alphabet = alphabet = LearnedAlphabet(self.spec.scenario)
        self.receiver = self.trained_spec().build()
        refuse_copied_levels(self.receiver)
        return alphabet

    def _hand_over_levels(self) -> None:
        if self.alphabet is not None:
            self.receiver.use_levels(self.alphabet().detach())

    def _sent(self, batch: Any) -> Batch:
        """Send ordered bursts with the alphabet and the codes as they are now. The link runs on the CPU."""
        if not callable(batch[0]):
            return batch
        levels, codes = None, self.codebook().cpu() if self.codebook else None
        if self.alphabet is not None:
            self.receiver.use_levels(pairs := self.alphabet())
            levels = torch.view_as_complex(pairs).cpu()
        return self.transfer_batch_to_device(stack([order(levels, codes) for order in batch]), self.device, 0)


def require_single_precision(precision: Any) -> None:
    if str(precision) not in ("None", "32", "32-true"):
        raise InputError(f"trainer.precision is {precision}, but the receivers work in complex64: use 32-true")


def require_read(spec: ModelSpec, keys: Iterable[str]) -> None:
    """Refuse a key of `model` in a section that this kind does not read."""
    for key in keys:
        if reason := spec.unread.get(key.partition(".")[0]):
            raise InputError(f"model.{key} is not a setting of this model: {reason}")


def _plain(value: Any) -> Any:
    """In Python's own types, and a class by its name. A checkpoint that held others could not be read safely."""
    if isinstance(value, type):
        return name_of(value)
    if isinstance(value, Mapping):
        return {key: _plain(one) for key, one in value.items()}
    if is_dataclass(value):
        return _plain(asdict(value))  # type: ignore[arg-type]
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value
