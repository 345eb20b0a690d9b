"""Every use of what Lightning and jsonargparse do not document. tests/io/test_private_api.py checks each one.

Lightning is slow to import, so this module only names its types.
"""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any

import yaml
from jsonargparse import ArgumentParser, Namespace

from unfold.io.coercion import union_members

if TYPE_CHECKING:
    from lightning import Trainer
    from lightning.pytorch.loggers import WandbLogger

# For `load_from_checkpoint`. Under this key, a checkpoint could name a function for Lightning to import and call.
NO_INSTANTIATOR = {"_instantiator": None}
# What a parser dumps in place of a default that is an object, such as a torch device. It cannot read this back.
UNSERIALISED = "Unable to serialize instance"


def without_unserialised(value: Any) -> Any:
    """Dumped settings that can be parsed again: such a key takes its default."""
    if isinstance(value, dict):
        kept = {key: one for key, one in value.items() if not (isinstance(one, str) and one.startswith(UNSERIALISED))}
        return {key: without_unserialised(one) for key, one in kept.items()}
    return [without_unserialised(one) for one in value] if isinstance(value, list) else value


def plain_settings(parser: ArgumentParser, config: Namespace) -> dict[str, Any]:
    """Every setting of a parsed config, in plain values. jsonargparse 4.49 renamed `skip_none` and the method below."""
    skip: Any = {"skip_unset" if hasattr(parser, "instantiate") else "skip_none": False}
    return without_unserialised(yaml.safe_load(parser.dump(config, skip_validation=True, **skip)))


def instantiated(parser: Any, config: Namespace) -> Namespace:
    return parser.instantiate(config) if hasattr(parser, "instantiate") else parser.instantiate_classes(config)


def type_hints(parser: ArgumentParser) -> dict[str, Any]:
    """The type of each setting, under its dotted key. A parser has no public list of its settings."""
    return {action.dest: vars(action).get("_typehint") for action in parser._actions}


def keep_counts(parser: ArgumentParser) -> None:
    """Where a setting is a count or a share, make 1 the count.

    The parser tries a union's types in order, and `typing` may hand out a cached union with float first.
    """
    for action in parser._actions:
        members = union_members(vars(action).get("_typehint"))
        if int in members and float in members:
            vars(action)["_typehint"] = reduce(or_, sorted(members, key=lambda member: member is not int))


def start_method(strategy: object) -> str:
    """How a strategy starts its processes. `DDPStrategy` takes this argument, but has no property for it."""
    return getattr(strategy, "_start_method", "popen")


def synchronises_norms(trainer: "Trainer") -> bool:
    """Whether `sync_batchnorm` is on. The trainer does not say, and converts only torch's own layers."""
    return getattr(trainer.strategy, "_layer_sync", None) is not None and trainer.world_size > 1


def rate_finder(trainer: Any) -> Any:
    """The callback of the learning-rate finder, if that is running. There is no other sign of it."""
    return next((callback for callback in trainer.callbacks if type(callback).__name__ == "_LRCallback"), None)


def averaged_models(trainer: Any) -> list[Any]:
    """The `AveragedModel` of each `WeightAveraging` callback, which keeps it to itself."""
    models = [getattr(callback, "_average_model", None) for callback in trainer.callbacks]
    return [model for model in models if hasattr(model, "use_buffers")]


def wandb_arguments(logger: "WandbLogger") -> dict[str, Any]:
    """What a logger that has not started will pass to `wandb.init`. Only its constructor can set them otherwise."""
    return logger._wandb_init


def epoch_and_batches_done(trainer: "Trainer | None") -> tuple[int, int]:
    """Where training starts. Workers prefetch before Lightning calls `set_epoch`, so a sampler must know at once."""
    if trainer is None:
        return 0, 0
    loop: Any = trainer.fit_loop
    batches = loop.epoch_loop.batch_progress
    return loop.epoch_progress.current.processed, 0 if batches.is_last_batch else batches.current.completed


def settle_progress(checkpoint: dict[str, Any], accumulate: int) -> None:
    """Rewrite Lightning's counters as the next epoch and batch to train on, wherever the checkpoint was saved.

    Left alone, they count an epoch that `max_steps` cut short as whole, and skip one if `max_steps` is set. A signal
    can also have a checkpoint saved in the middle of a batch, which is then taken again.
    """
    loop = checkpoint["loops"]["fit_loop"]
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    begun, done = epochs["current"]["started"], batches["current"]["processed"]
    within = not (batches["is_last_batch"] and done == batches["current"]["ready"])
    whole = begun - within if done else epochs["current"]["processed"]
    done = done - done % accumulate if within else 0  # gradients that no step has used are not saved
    for counts in epochs.values():
        counts.update(ready=whole + (done > 0), started=whole, processed=whole, completed=whole)
    total = batches["total"]["processed"] - within * (batches["current"]["processed"] - done)
    batches.update(is_last_batch=False, current=dict.fromkeys(batches["current"], done))
    batches["total"] = dict.fromkeys(batches["total"], total)
    loop.pop("epoch_loop.val_loop.batch_progress", None)
