"""Every use of what Lightning and jsonargparse do not document. tests/io/test_private_api.py checks each one.

Lightning is slow to import, so this module only names its types.
"""

from functools import reduce
from operator import or_
from types import UnionType
from typing import TYPE_CHECKING, Any, Union, get_args, get_origin

import yaml
from jsonargparse import ArgumentParser, Namespace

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
    """Every setting of a parsed config, in plain values."""
    return without_unserialised(yaml.safe_load(parser.dump(config, skip_validation=True, skip_unset=False)))


def keep_counts(parser: ArgumentParser) -> None:
    """Where a setting is a count or a share, make 1 the count.

    The parser tries a union's types in order, and `typing` may hand out a cached union with float first.
    """
    for action in parser._actions:
        hint = vars(action).get("_typehint")
        members = get_args(hint) if get_origin(hint) in (Union, UnionType) else ()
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


def averaged_model(average: Any) -> Any:
    """The model that a `WeightAveraging` or `StochasticWeightAveraging` callback keeps to itself."""
    return average._average_model


def average_after_epoch(swa: Any, module: Any, epoch: int) -> None:
    """SWA takes the weights as an epoch starts, and so never the last. This takes them now, and makes it skip that."""
    if epoch > swa.swa_start:
        swa.update_parameters(swa._average_model, module, swa.n_averaged, swa._avg_fn)
    swa._latest_update_epoch = epoch + 1


def number_steps(trainer: Any) -> None:
    """Log under the optimiser's step. Lightning's own count gains or loses one when a run resumes within an epoch."""
    trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step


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
