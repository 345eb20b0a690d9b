"""The flags and configs of `fit`, `validate` and `test`, merged into one dictionary.

Importing Lightning takes seconds, so the names of the flags are read from the source of the classes that take them.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from difflib import get_close_matches
from functools import cache, reduce
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from unfold.errors import InputError, naming
from unfold.io.config import flatten, load_yaml, read_config
from unfold.io.migrations import current_model
from unfold.io.private_api import without_unserialised
from unfold.link.tasks import task_named

CLASSES = (
    ("", "unfold.commands.train_settings", "Job"),
    ("trainer.", "lightning.pytorch.trainer.trainer", "Trainer"),
    ("model.", "unfold.receivers.registry", "ModelSpec"),
    ("model.", "unfold.training.module", "ReceiverModule"),
    ("data.", "unfold.training.data", "BurstDataModule"),
    ("scenario.", "unfold.link.scenario", "Scenario"),
)
OWN_SECTIONS = ("scenario", "optimizer", "lr_scheduler")  # arguments of the module and the data, with flags apart

Change = tuple[str, Any]  # a dotted key, and its value. A flag's number is still text


class Flags(NamedTuple):
    changes: list[Change]  # in their order, with each config and task written out
    requests: list[str]  # for help, or to print the config


def read_flags(arguments: list[str]) -> Flags:
    flags, of_scenario = Flags([], []), list[Change]()
    for name, text in _split(arguments):
        if name in ("h", "help", "print_config") or name.endswith(".help"):
            flags.requests.append(f"--{'help' if name == 'h' else name}" + ("" if text is None else f"={text}"))
            continue
        if name in ("c", "config"):
            new = list(changes_in(without_unserialised(read_config(Path(text or "")))))
        else:
            new = list(changes_in({name: _value(name, text)}))
            of_scenario += [change for change in new if change[0].startswith("scenario.")]
        if task := dict(new).get("task"):  # its own config's keys, and every --scenario flag, override it
            new = [*changes_in({"scenario": asdict(task_named(str(task)).scenario)}), *of_scenario, *new]
        flags.changes.extend(new)
    return flags


def changes_in(section: Mapping[str, Any], prefix: str = "") -> Iterator[Change]:
    """Nested settings under their dotted keys. An unknown key is refused."""
    for name, value in section.items():
        key = f"{prefix}{name}"
        if _setting_of(key):
            yield key, value
        elif any(known.startswith(f"{key}.") for known in known_keys()):
            if not isinstance(value, Mapping):
                raise InputError(f"{key} is a section, so give its keys, as in --{key}.KEY=VALUE; found {value!r}")
            yield from changes_in(value, f"{key}.")
        elif key.startswith("model.") and key not in (now := flatten(current_model(_nested(key, value)), "model.")):
            yield from changes_in(now)
        else:
            near = get_close_matches(key, known_keys(), 1)
            raise InputError(f"{key} is not a setting. {f'Did you mean {near[0]}? ' if near else ''}See --help=all")


def merged(changes: Iterable[Change]) -> dict[str, Any]:
    """Each setting once. A longer key changes a part of it, and a key that ends in + adds to its list."""
    settings: dict[str, Any] = {}
    for key, value in changes:
        name = _setting_of(key)
        if key == f"{name}+":
            settings[name] = listed(settings.get(name)) + listed(value)
        else:
            settings[name] = _changed(settings.get(name), key.split(".")[name.count(".") + 1 :], value)
    return settings


@cache
def known_keys() -> list[str]:
    keys = (prefix + name for prefix, module, kind in CLASSES for name in _arguments_of(module, kind))
    return [*keys, "optimizer", "lr_scheduler"]


def _arguments_of(module: str, kind: str) -> Iterator[str]:
    """Those of a class's constructor, or the fields of a dataclass and of the dataclasses in it. No code is run."""
    package, *inner = module.split(".")
    spec: Any = find_spec(package)
    body = ast.parse(Path(spec.origin).parent.joinpath(*inner).with_suffix(".py").read_bytes()).body
    homes = {one.name: str(node.module) for node in body if isinstance(node, ast.ImportFrom) for one in node.names}
    for node in next(node for node in body if isinstance(node, ast.ClassDef) and node.name == kind).body:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            yield from (one.arg for one in node.args.args[1:] + node.args.kwonlyargs if one.arg not in OWN_SECTIONS)
        elif isinstance(node, ast.AnnAssign) and (name := ast.unparse(node.target)) not in OWN_SECTIONS:
            hint = ast.unparse(node.annotation)
            if f"default_factory={hint})" in ast.unparse(node):
                yield from (f"{name}.{key}" for key in _arguments_of(homes.get(hint, module), hint))
            else:
                yield name


def _split(arguments: list[str]) -> list[tuple[str, str | None]]:
    """Each flag's name and text, which may follow = or a space."""
    pairs: list[tuple[str, str | None]] = []
    for argument in arguments:
        if re.match("--|-[a-z]", argument):
            name, equals, text = argument.lstrip("-").partition("=")
            pairs.append((name, text if equals else None))
        elif pairs and pairs[-1][1] is None:
            pairs[-1] = pairs[-1][0], argument
        else:
            raise InputError(f"{argument!a} is not a flag, which starts with --. Put a value with spaces in quotes")
    return pairs


def _value(name: str, text: str | None) -> Any:
    """A flag alone is true. The parser reads a plain value, since only it knows that --run_name=007 is text."""
    if text is None:
        return True
    if text.endswith((".yaml", ".yml")) and name != "run_name":  # the file of a section or of an object
        return read_config(Path(text))
    if not re.fullmatch(r"(?s)null|None|\[.*\]|\{.*", text):
        return text
    with naming(f"--{name}"):
        return load_yaml(text)


def _setting_of(key: str) -> str:
    """The setting that a key names, or names a part of. It is empty if there is none."""
    return next((known for known in known_keys() if f"{key.removesuffix('+')}.".startswith(f"{known}.")), "")


def _changed(old: Any, path: list[str], value: Any) -> Any:
    """As in Lightning's command line, a key after a class's name is its argument, and a list's last class takes it."""
    if not path:
        return value
    if isinstance(old, list) and old:
        return [*old[:-1], _changed(old[-1], path, value)]
    old = old if isinstance(old, dict) else {"class_path": old} if isinstance(old, str) else {}
    if "class_path" in old and path[0] not in ("class_path", "init_args", "dict_kwargs"):
        path = ["init_args", *path]
    return old | {path[0]: _changed(old.get(path[0]), path[1:], value)}


def _nested(key: str, value: Any) -> dict[str, Any]:
    """One key of `model`, as that section."""
    return reduce(lambda inner, name: {name: inner}, reversed(key.split(".")[1:]), value)


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
