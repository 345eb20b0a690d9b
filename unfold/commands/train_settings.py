"""The settings of `fit`, `validate` and `test`: the user's, over those of a checkpoint, captures or codes."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from jsonargparse import ArgumentParser, Namespace
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from unfold.commands.train_flags import OWN_SECTIONS, Change, Flags, changes_in, merged
from unfold.errors import InputError, naming
from unfold.io.checkpoint import locate, named_stages, read_checkpoint
from unfold.io.migrations import current_model
from unfold.io.own_link import settings_of_codes
from unfold.io.private_api import keep_counts, plain_settings
from unfold.link.scenario import Scenario
from unfold.receivers.registry import ModelSpec
from unfold.training.captures import captured_link
from unfold.training.data import BurstDataModule
from unfold.training.module import ReceiverModule
from unfold.training.resuming import require_unchanged, stored_settings
from unfold.training.trust import require_own_classes, without_imports

TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "default_root_dir": "runs",
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # the data module splits the bursts between ranks
    "enable_model_summary": False,
    "inference_mode": False,  # what a receiver caches under it cannot be used in a later fit
}


@dataclass
class Job:
    """The run.

    Args:
        seed_everything: The seed of the initial weights and the training bursts. With `true`, it is drawn at random.
            The validation and test bursts stay fixed.
        task: Set the scenario to that of a standard task, such as spot or set3.
        run_name: The name of the run's folder. If not set, it is the date and time.
        log_model: Log checkpoints to wandb as artifacts. With `true`, they are logged when the run ends. With `all`,
            each one is logged when it is saved.
        allow_import: Import the classes that a checkpoint names. This runs their code.
        ckpt_path: For `fit`, the run or checkpoint to resume. For `validate` and `test`, the model to evaluate. Its
            settings become the defaults.
        verbose: Print the table of metrics.
    """

    seed_everything: bool | int = 0
    task: str | None = None
    run_name: str | None = None
    log_model: bool | Literal["all"] = False
    allow_import: bool = False
    ckpt_path: str | None = None
    verbose: bool = True


class Request(NamedTuple):
    """What a command was asked to do."""

    config: Namespace  # with the trainer's callbacks, loggers and plugins as class paths
    settings: dict[str, Any]  # the same in plain values
    given: dict[str, Any]  # what the user set, under dotted keys
    checkpoint: dict[str, Any]  # of --ckpt_path, or empty


def new_parser(command: str) -> ArgumentParser:
    """It has the flags that `LightningCLI` would have. `train_flags.CLASSES` names the same classes."""
    parser = LightningArgumentParser(prog=f"unfold {command}", description="Every flag.", exit_on_error=False)
    parser.usage = "%(prog)s [--FLAG=VALUE ...]"
    parser.add_argument("-c", "--config", action="config", help="A YAML file with values for any of these flags.")
    parser.add_class_arguments(Job, as_group=False, skip={"verbose"} if command == "fit" else set())
    parser.add_class_arguments(ModelSpec, "model", skip={"scenario"}, instantiate=False)
    parser.add_class_arguments(ReceiverModule, "model", as_group=False, skip={"kind", *OWN_SECTIONS}, instantiate=False)
    parser.add_class_arguments(BurstDataModule, "data", skip={"scenario"}, instantiate=False)
    parser.add_class_arguments(Scenario, "scenario", instantiate=False)
    parser.add_optimizer_args()
    parser.add_lr_scheduler_args()
    parser.add_class_arguments(Trainer, "trainer", fail_untyped=False, instantiate=False)
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
    keep_counts(parser)
    return parser


def read_request(parser: ArgumentParser, command: str, flags: Flags) -> Request:
    changes, checkpoint, stored = _with_stages(flags.changes), {}, {}
    given = merged(changes)
    trusts = str(given.get("allow_import")).lower() == "true"
    if (source := given.get("ckpt_path")) is not None:
        checkpoint = read_checkpoint(source := str(source))
        with naming(source):
            stored = merged(changes_in(stored_settings(checkpoint, command)))
        stored = stored if trusts else without_imports(stored, given, source)
        changes.append(("ckpt_path", str(locate(source))))
    values = merged(_with_seeds([*stored.items(), *changes]))
    model = current_model({"kind": values.get("model.kind"), "args": values.pop("model.args", None) or {}})
    config = parser.parse_object(values | {"model.args": model["args"]})
    for key, value in _link_of_files(config, given).items():
        if f"scenario.{key}" not in given:
            config[f"scenario.{key}"] = value
    if flags.requests:
        parser.parse_args([request.replace("--help=all", "--help") for request in flags.requests], config)
    settings = plain_settings(parser, config)
    if source is not None:
        if not trusts:
            require_own_classes(settings, given, source)
        require_unchanged(source, command, dict(parser.get_defaults().items()) | stored, settings, given)
    return Request(config, settings, given, checkpoint)


def _with_stages(changes: list[Change]) -> list[Change]:
    """NAME@paths sets `model.operator`, so that the run's config and checkpoints hold it."""
    given = dict(changes)
    name = given.get("ckpt_path") or given.get("model.start_from")
    named = {f"model.{key}": value for key, value in named_stages(str(name or "")).items()}
    for key, value in named.items():
        if given.get(key) not in (None, value):
            raise InputError(f"{name} does not agree with {key}={given[key]}: keep one")
    return [*changes, *named.items()]


def _with_seeds(changes: list[Change]) -> list[Change]:
    """A new seed chooses new bursts, even where the run that it varies had a `data.train_seed`."""
    result: list[Change] = []
    for key, value in changes:
        if key == "seed_everything" and str(dict(result).get(key, value)) != str(value):
            result = [change for change in result if change != ("data.train_seed", 0)]
        result.append((key, value))
    return result


def _link_of_files(config: Namespace, given: dict[str, Any]) -> dict[str, Any]:
    """The scenario's keys that the user's captures and codes bring. A checkpoint has those of its own files."""
    scenario, data = config.scenario.as_dict(), config.data
    link = settings_of_codes(scenario) if "scenario.codes" in given else {}
    if given.get("data.captures") is None:
        return link
    return captured_link(data.captures, Scenario(**scenario | link), data.codes) | link
