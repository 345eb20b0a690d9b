"""A copy of the user's own code in a run's folder. A checkpoint stores only the names of classes."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from unfold.errors import warn
from unfold.io.files import atomic
from unfold.io.user_code import INSTALLED, PACKAGE, digest, source_files
from unfold.plugins import names_a_class
from unfold.receivers.registry import ModelSpec

FOLDER = "source"


def keep_source(folder: Path, spec: ModelSpec, settings: Mapping[str, Any]) -> None:
    """Copy the files of the receiver's and the channel's classes, and of the callbacks and optimisers in `settings`.

    They keep their places relative to each other, so the copies import each other. No earlier copy is replaced.
    """
    channel = spec.scenario.channel if settings["data"]["captures"] is None else None
    objects = [settings.get(key) for key in ("trainer", "optimizer", "lr_scheduler")]
    names = [*spec.classes, *filter(names_a_class, [channel]), *_class_paths(objects)]
    found = {path for name in names for path in source_files(str(name))}
    files = sorted(path for path in found if not INSTALLED & set(path.parts) and not path.is_relative_to(PACKAGE))
    if not files:
        return
    inside = all(path.is_relative_to(Path.cwd()) for path in files)
    root = Path.cwd() if inside else os.path.commonpath([path.parent for path in files])
    contents = {path.relative_to(root): path.read_bytes() for path in files}
    target = folder / FOLDER
    kept = {name: (target / name).read_bytes() for name in contents if (target / name).exists()}
    if changed := [str(name) for name in kept if kept[name] != contents[name]]:
        target = folder / f"{FOLDER}-{digest(contents.values())}"
        warn(f"{', '.join(changed)} has changed since this run began. It goes on with the new code, kept in {target}")
    for name, content in contents.items():
        with atomic(target / name) as partial:
            partial.write_bytes(content)


def _class_paths(value: Any) -> Iterator[str]:
    """As module:Class. Those of torch and Lightning are not the user's."""
    if isinstance(value, Mapping):
        module, _, name = str(value.get("class_path", "")).rpartition(".")
        if module and module.partition(".")[0] not in ("torch", "lightning"):
            yield f"{module}:{name}"
        value = list(value.values())
    for inner in value if isinstance(value, list) else ():
        yield from _class_paths(inner)
