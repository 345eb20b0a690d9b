"""The flags of `fit`, `validate` and `test`, and the defaults that a task, a checkpoint, captures or codes bring."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

from jsonargparse import Namespace
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from unfold.commands.parsing import add_import_switch, given_keys
from unfold.errors import InputError
from unfold.io.arguments import as_argument, as_settings, inline_configs, with_equals
from unfold.io.checkpoint import locate, read_checkpoint, split_operator
from unfold.io.own_link import settings_of_codes
from unfold.io.private_api import keep_counts, plain_settings, type_hints, without_unserialised
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASKS, task_named
from unfold.training.captures import captured_link
from unfold.training.data import BurstDataModule
from unfold.training.module import ReceiverModule
from unfold.training.resuming import OPTIMISER_KEYS, require_unchanged, stored_settings
from unfold.training.trust import fit_for_parser, require_own_classes

TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "default_root_dir": "runs",
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # the data module splits the bursts between ranks
    "enable_model_summary": False,
    "inference_mode": False,  # metrics that were reset under it cannot be updated in a later fit
}
DESCRIPTIONS = {
    "fit": "Train a receiver. Each run gets its own folder, with its config, metrics and checkpoints.",
    "validate": "Evaluate a receiver on the validation bursts.",
    "test": "Evaluate a receiver on the test bursts.",
}


class Request(NamedTuple):
    """What a command was asked to do."""

    command: str
    config: Namespace  # with the trainer's callbacks, loggers and plugins as class paths
    settings: dict[str, Any]  # the same in plain values
    given: list[str]  # the keys that the user set
    checkpoint: dict[str, Any]  # of --ckpt_path, or empty


def new_parser(command: str) -> LightningArgumentParser:
    """It has the flags that `LightningCLI` would have."""
    parser = LightningArgumentParser(prog=f"unfold {command}", description=DESCRIPTIONS[command], exit_on_error=False)
    add = parser.add_argument
    add("-c", "--config", action="config", help="A YAML file with values for any of these flags.")
    add(
        "--seed_everything",
        type=bool | int,
        default=0,
        help="The seed of the initial weights and the training bursts. With `true`, it is drawn at random. The "
        "validation and test bursts stay fixed.",
    )
    add("--task", type=str | None, help=f"Set the scenario to that of a standard task: {', '.join(TASKS)}.")
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.add_class_arguments(
        ReceiverModule, "model", skip={"scenario", *OPTIMISER_KEYS}, sub_configs=True, instantiate=False
    )
    parser.add_class_arguments(BurstDataModule, "data", skip={"scenario"}, sub_configs=True, instantiate=False)
    parser.add_class_arguments(Scenario, "scenario")
    parser.add_optimizer_args()
    parser.add_lr_scheduler_args()
    add("--run_name", type=str | None, help="The name of the run's folder. If not set, it is the date and time.")
    add(
        "--log_model",
        type=bool | Literal["all"],
        default=False,
        help="Log checkpoints to wandb as artifacts. With `true`, they are logged when the run ends. With `all`, each "
        "one is logged when it is saved.",
    )
    add_import_switch(parser)
    add(
        "--ckpt_path",
        type=str | None,
        help="For `fit`, the checkpoint to resume. For `validate` and `test`, the checkpoint or shipped model to "
        "evaluate. Its settings become the defaults.",
    )
    if command != "fit":
        add("--verbose", type=bool, default=True, help="Print the table of metrics.")
    add("--weights_only", type=bool | None, help="Ignored. Only tensors and plain values are ever read.")
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
    keep_counts(parser)
    return parser


def read_request(parser: LightningArgumentParser, arguments: list[str]) -> Request:
    """Parse the flags. If they name files that bring settings, parse them again with those settings in front."""
    command, own = arguments[0], with_equals(inline_configs(arguments[1:], parser))
    flags = _with_tasks(_with_stored_seeds(own))
    config = parser.parse_args(flags)
    source, link, checkpoint = config.ckpt_path, _link_of_files(config), {}
    if source is not None:
        checkpoint, mine = read_checkpoint(source), plain_settings(parser, config)
        stored = _stored_defaults(parser, command, checkpoint, source, mine)
        before = plain_settings(parser, parser.parse_args([stored]))  # with the defaults of newer keys
        config = parser.parse_args([stored, as_argument({"scenario": link}), *flags, f"--ckpt_path={locate(source)}"])
        if "train_seed" not in checkpoint["unfold"].get("settings", {}).get("data", ["train_seed"]):
            _keep_bursts(config, before["seed_everything"])
    elif link:
        config = parser.parse_args([as_argument({"scenario": link}), *flags])
    given = given_keys(parser, own)
    _take_operator(config, source or config.model.start_from, given)
    settings = plain_settings(parser, config)
    if source is not None:
        if not config.allow_import:
            require_own_classes(source, settings, mine)
        require_unchanged(source, command, before, settings)
    return Request(command, config, settings, given, checkpoint)


def _take_operator(config: Namespace, model: str | None, given: list[str]) -> None:
    """NAME@paths sets `model.operator`, so that the run's config and checkpoints hold it."""
    if model and (operator := split_operator(model)[1]):
        if "model.operator" in given and config.model.operator not in (None, operator):
            raise InputError(f"{model} names another operator than model.operator={config.model.operator}: keep one")
        config.model.operator = operator


def _link_of_files(config: Namespace) -> dict[str, Any]:
    """The scenario's keys that the captures and the codes give."""
    link, data = settings_of_codes(config.scenario.as_dict()), config.data
    if data.captures is None:
        return link
    return captured_link(data.captures, Scenario(**config.scenario.as_dict() | link), data.codes) | link


def _stored_defaults(
    parser: LightningArgumentParser, command: str, checkpoint: Mapping[str, Any], source: str, own: Mapping[str, Any]
) -> str:
    if command == "fit" and "optimizer_states" not in checkpoint:
        raise InputError(f"{source}: holds only weights, so it cannot be resumed; use --model.start_from instead")
    stored = without_unserialised(stored_settings(checkpoint, source, command))
    return as_argument(fit_for_parser(stored, source, own, type_hints(parser), own["allow_import"]))


def _with_tasks(flags: list[str]) -> list[str]:
    """A task sets the whole scenario at its place. Its own config's keys, and every --scenario flag, override it."""
    result: list[str] = []
    for flag in flags:
        key, _, name = flag.partition("=")
        config = as_settings(flag)
        if config and config.get("task") is not None:
            result += [_task_argument(str(config["task"])), *_scenario_flags(result), flag]
        elif key in ("--ta", "--tas", "--task") and name != "null":  # the parser takes any clear start of a flag
            result += [flag, _task_argument(name), *_scenario_flags(result)]
        else:
            result.append(flag)
    return result


def _task_argument(name: str) -> str:
    return as_argument({"scenario": asdict(task_named(name).scenario)})


def _scenario_flags(flags: list[str]) -> list[str]:
    return [flag for flag in flags if flag.startswith("--scenario")]


def _with_stored_seeds(flags: list[str]) -> list[str]:
    """Before `data.train_seed`, no seed moved the bursts. A config of such a run repeats it, unless a seed follows."""
    seeded = [flag for flag in flags if flag.startswith("--seed") or "seed_everything" in (as_settings(flag) or ())]
    config = (as_settings(seeded[-1]) if seeded else None) or {}
    if "ckpt_path" not in config or not config["seed_everything"] or "train_seed" in config.get("data", ["train_seed"]):
        return flags
    return ["--data.train_seed=0", *flags]


def _keep_bursts(config: Namespace, stored_seed: Any) -> None:
    """The same for a checkpoint."""
    if config.data.train_seed is None and config.seed_everything == stored_seed != 0:
        config.data.train_seed = 0
