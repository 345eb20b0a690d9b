"""The LightningModule: the steps and the optimiser around a plain torch receiver."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from unfold.errors import InputError, warn
from unfold.io.checkpoint import FORMAT_VERSION, carried_over, locate, require_fit, split_operator
from unfold.io.private_api import NO_INSTANTIATOR, settle_progress
from unfold.link.bursts import stack
from unfold.link.scenario import Scenario
from unfold.nn.complex_layers import synchronise_norms
from unfold.plugins import name_of
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver
from unfold.receivers.losses import total
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.head.heads import HeadConfig
from unfold.receivers.readouts.interface import Readout
from unfold.receivers.refined.receiver import PathConfig
from unfold.receivers.registry import ModelSpec
from unfold.receivers.whole.config import WholeConfig
from unfold.sensing.interface import Search
from unfold.training import weights
from unfold.training.callbacks import missing_callbacks, spare_tables
from unfold.training.data import Batch, Order
from unfold.training.hardware import prepare_receiver
from unfold.training.model_settings import check_settings, held_warnings, warn_of_idle_arguments
from unfold.training.rate_finder import FinderBaseline
from unfold.training.schedule import Schedule
from unfold.training.scoreboard import MovableDetection, Scoreboard, scalar_losses
from unfold.training.stored import TRAINING_KEYS, built_in, stored_arguments
from unfold.training.transmitter import LearnedAlphabet, LearnedCodebook


class ReceiverModule(LightningModule):
    """The LightningModule that trains a receiver and logs its metrics.

    It can train the layers, the head, or both. It can also train the alphabet and the codes. The attribute `receiver`
    is the plain torch module.
    """

    def __init__(
        self,
        scenario: Scenario,
        kind: str | type[Receiver] = "unrolled",
        network: NetworkConfig = NetworkConfig(),
        head: HeadConfig = HeadConfig(),
        paths: PathConfig = PathConfig(),
        learn: Literal["both", "layers", "head", "alphabet", "codes"] = "both",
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
        learn_codes: bool = False,
        constant_modulus: bool | None = None,
        codebook_rate: float = 0.02,
        loss_weights: dict[str, float] | None = None,
        freeze: list[str] | str | None = None,
        operator: Literal["taps", "paths", "samples"] | None = None,
        search: str | type[Search] | None = None,
        readout: str | type[Readout] | None = None,
    ) -> None:
        """Build the receiver.

        Args:
            scenario: The link.
            kind: The receiver. `unrolled` is message passing followed by a head, and `attention` adds a learned
                denoiser to it. `lista`, `lamp` and `oamp` are the textbook networks. `refined` estimates the paths.
                `whole` and `soft-ic` use every raw sample. You can also give your own subclass of `Receiver`, as
                FILE.py:Class or module:Class. In Python, you can pass the class itself.
            network: The settings of the layers of `unrolled` and `attention`.
            head: The settings of the head of `unrolled` and `attention`.
            paths: The settings of `refined`.
            learn: The part of the receiver to train. The other part is frozen. `alphabet` and `codes` freeze the
                whole receiver.
            layer_rate: Adam's learning rate for the layers.
            head_rate: Adam's learning rate for the head.
            rate_decay: The learning rates are multiplied by this factor after each epoch.
            clip_norm: The limit on the gradient norm. It applies separately to each part that has a learning rate.
            start_from: A checkpoint or a shipped model that gives the initial weights. It may have another depth. Its
                head is used only if the shapes match.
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
            learn_codes: Also train one codebook, starting from the scenario's codes. Every symbol keeps unit energy.
                The run writes `codes.npz`, which `scenario.codes` takes.
            constant_modulus: Keep the modulus of the learned codes constant in delay-time, for a low peak power. If not
                set, it stays constant if the scenario's codes are flat.
            codebook_rate: Adam's learning rate for the codes.
            loss_weights: The weight of each loss, by name. The defaults are 3 for `symbols`, 10 for `activity`, 0.2
                for `map_symbols`, and 1 for any other.
            freeze: Patterns of the names of weights that are not trained, such as `layers.0` or `*.gates.*`.
            operator: The physics of an unfolded receiver. `taps` is the paper's model, and the default. `paths` reads
                y and models real paths. `samples` does the same on every raw sample.
            search: Your own subclass of `Search`, for an unfolded receiver. Give it as you would give `kind`.
            readout: Your own subclass of `Readout`, for an unfolded receiver. Give it as you would give `kind`.
        """
        super().__init__()
        self.layer_rate, self.head_rate, self.rate_decay = built_in((layer_rate, head_rate, rate_decay))
        self.alphabet_rate, self.codebook_rate, self.clip_norm = built_in((alphabet_rate, codebook_rate, clip_norm))
        self.learn, self.freeze_patterns, self.loss_weights = learn, built_in(freeze), built_in(loss_weights)
        self.learn_alphabet, self.learn_codes, self.constant_modulus = learn_alphabet, learn_codes, constant_modulus
        self.found_rate: float | None = None
        self.make_optimizer, self.schedule, self.to_compile = optimizer, Schedule(lr_scheduler), compile
        self.seed, self.skipped_steps, self.started_from = torch.initial_seed(), 0, start_from
        check_settings(self._training_settings())

        stages = operator or split_operator(start_from or "")[1], _named(search), _named(readout)
        self.spec = ModelSpec(scenario, _named(kind), network, head, paths, args or {}, whole, *stages)
        self.receiver = self.spec.build()
        self.alphabet: LearnedAlphabet | None = self._learned_alphabet() if learn_alphabet else None
        self.codebook = LearnedCodebook(scenario, constant_modulus, self.seed) if learn_codes else None
        if self.codebook is not None:
            self.constant_modulus = self.codebook.constant_modulus
        self.scores, self.finder = Scoreboard(len(scenario.alphabet), self.loss_weights), FinderBaseline()
        if start_from is not None:
            weights.start_from(start_from, self.receiver, self.codebook, self.spec)
        weights.choose_trained(self, learn, freeze)
        warn_of_idle_arguments(self, ReceiverModule)

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        """Decode a batch. `y` is `[B, Q, N, M, Na]`, or raw samples if the receiver reads those."""
        return self.receiver(y, codes)

    def training_step(self, batch: Batch | list[Order]) -> Tensor:
        bursts = self._sent(batch)
        losses = scalar_losses(self.receiver.losses(*bursts))
        loss = total(losses, self.loss_weights)
        if self.trainer.world_size > 1 or not loss.requires_grad:  # DDP refuses a weight that a batch left unused
            loss = loss + 0 * sum(value.sum() for value in self.parameters() if value.requires_grad)
        self.log_dict(self.scores.named_losses("train", losses, self.receiver, bursts))
        self.log("train/loss", loss, prog_bar=True)
        loss = self.finder.shown(loss, lambda: total(self.receiver.losses(*self._sent(batch)), self.loss_weights))
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)  # NaN reaches every rank, and all skip the step

    def validation_step(self, batch: Batch | list[Order]) -> dict[str, Any]:
        """Return the batch's `loss`, its `losses` by name, its `detection` and its `truth`, for callbacks."""
        return self.scores.step(self, "val", self.receiver, self._sent(batch))

    def test_step(self, batch: Batch | list[Order]) -> dict[str, Any]:
        """Return the same as `validation_step`."""
        return self.scores.step(self, "test", self.receiver, self._sent(batch))

    def predict_step(self, batch: Any) -> Detection:
        """Decode a batch of a data module, or any batch that starts with the signal and the codes."""
        return MovableDetection.of(self(*self._sent(batch)[:2]))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        parts = weights.trained_parts(self)
        if self.make_optimizer is not None:
            optimizer = self.make_optimizer([weight for part in parts.values() for weight in part])
            for group in optimizer.param_groups if self.found_rate else ():
                group["lr"] = self.found_rate
            return [optimizer], self.schedule.build(optimizer, self.trainer, None)
        optimizer = torch.optim.Adam([{"params": parts[name], "lr": self.rates[name]} for name in parts])
        return [optimizer], self.schedule.build(optimizer, self.trainer, self.rate_decay)

    @property
    def rates(self) -> dict[str, float]:
        """Adam's learning rate for each part."""
        return {part: getattr(self, key) for part, key in weights.RATES.items()}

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
        self.schedule.step(scheduler)

    def on_train_start(self) -> None:
        self.finder = FinderBaseline(self)
        spare_tables(self.trainer)

    def on_train_epoch_start(self) -> None:
        self.schedule.require_unfinished()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        weights.hold_frozen_statistics(self.receiver, self.learn, self.freeze_patterns)
        # A receiver may draw random numbers, as dropout does. A resumed run must draw the same.
        place = np.random.SeedSequence([self.seed, self.current_epoch, batch_idx, self.global_rank])
        torch.manual_seed(int(place.generate_state(1)[0]))

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._hand_over_levels()

    def on_train_epoch_end(self) -> None:
        self.schedule.step_plateau(self.trainer)

    def on_train_end(self) -> None:
        self._hand_over_levels()  # a callback may have averaged them

    def on_validation_epoch_start(self) -> None:
        self.scores.reset()

    def on_validation_epoch_end(self) -> None:
        self.scores.log_epoch(self, "val")

    def on_test_epoch_start(self) -> None:
        self.scores.reset()

    def on_test_epoch_end(self) -> None:
        self.scores.log_epoch(self, "test")

    def configure_callbacks(self) -> list[Callback]:
        """Add the dashboard of training plots, and the callbacks that save averaged weights and learned codes."""
        return missing_callbacks(self.trainer, self.learn_codes)

    def setup(self, stage: str) -> None:
        prepare_receiver(self.receiver, self.trainer, stage, self.to_compile)
        self.to_compile = False

    def teardown(self, stage: str) -> None:
        synchronise_norms(self, False)  # the other processes may be gone when it is next used

    def settings(self) -> dict[str, Any]:
        """Return the sections `scenario` and `model` of a config that builds this module."""
        model = built_in(self.spec.to_dict())
        return {"scenario": model.pop("scenario"), "model": model | self._training_settings()}

    def trained_spec(self, pairs: Tensor | None = None) -> ModelSpec:
        """Return the receiver's description, with the learned alphabet in its scenario, or that of these `pairs`."""
        if self.alphabet is None:
            return self.spec
        return replace(self.spec, scenario=replace(self.spec.scenario, alphabet=self.alphabet.stored(pairs)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        spec = self.trained_spec(checkpoint["state_dict"].get("alphabet.pairs"))  # a callback may store an average
        about = {"spec": built_in(spec.to_dict()), "training": self._training_settings()}
        checkpoint.setdefault("unfold", {}).update(format_version=FORMAT_VERSION, **about)
        checkpoint.update(skipped_steps=self.skipped_steps, seed=self.seed)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps, self.seed = checkpoint.get("skipped_steps", 0), checkpoint.get("seed", self.seed)
        if "unfold" in checkpoint:
            checkpoint["state_dict"] = carried_over(checkpoint, self.state_dict(), self.spec.operator)
        try:
            trainer = self.trainer
        except RuntimeError:  # `load_from_checkpoint` has none
            return
        if self.strict_loading:
            require_fit(self, checkpoint["state_dict"], trainer.ckpt_path or "the checkpoint")
        if "loops" in checkpoint:
            settle_progress(checkpoint, trainer.accumulate_grad_batches)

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
        arguments: dict[str, Any] = {"start_from": None, "compile": False} | NO_INSTANTIATOR
        arguments |= stored_arguments(checkpoint_path, changes, allow_import)
        with held_warnings():
            module = super().load_from_checkpoint(
                locate(checkpoint_path), map_location, None, strict, True, **arguments
            )
        warn_of_idle_arguments(module, ReceiverModule, only=changes)
        if module.alphabet is not None:
            module.receiver.scenario = module.trained_spec().scenario
            module._hand_over_levels()
        return module

    def _training_settings(self) -> dict[str, Any]:
        # `freeze` is a method of every LightningModule.
        return {key: built_in(getattr(self, "freeze_patterns" if key == "freeze" else key)) for key in TRAINING_KEYS}

    def _learned_alphabet(self) -> LearnedAlphabet:
        """Also builds the receiver anew, for a complex alphabet."""
        if not self.receiver.takes_complex_alphabet:
            name = type(self.receiver).__name__
            cure = "use model.operator=samples, or model.kind=whole"
            raise InputError(f"model.learn_alphabet: {name} cannot decode a complex alphabet; {cure}")
        self.alphabet = alphabet = LearnedAlphabet(self.spec.scenario)
        self.receiver = self.trained_spec().build()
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


def _named(given: Any) -> Any:
    return name_of(given) if isinstance(given, type) else given
