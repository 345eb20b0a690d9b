"""A copy of the user's own code in a run's folder. A checkpoint stores only the names of classes."""

import hashlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfold.errors import warn
from unfold.io.files import atomic
from unfold.plugins import load_class, names_a_class
from unfold.receivers.registry import ModelSpec
from unfold.training.trust import texts_in

FOLDER = "source"
NOT_THE_USERS = (Path(__file__).resolve().parents[1], Path(os.__file__).resolve().parent)  # this package, and Python's


def keep_source(folder: Path, spec: ModelSpec, settings: Mapping[str, Any]) -> None:
    """Copy the files of the user's classes, and the loaded modules from their folders and from the current one.

    They keep their places relative to each other, so the copies import each other. No earlier copy is replaced.
    """
    channel = spec.scenario.channel if settings["data"]["captures"] is None else None
    modules = [load_class(str(name)).__module__ for name in filter(names_a_class, [*spec.classes, channel])]
    modules += [text.rpartition(".")[0] for key, text in texts_in(settings) if key == "class_path"]
    if not (files := {path for name in modules if (path := _users_file(name))}):
        return
    roots = {Path.cwd(), *(path.parent for path in files)}
    loaded = filter(None, map(_users_file, sys.modules.keys() - {"__main__", "__mp_main__"}))
    files |= {path for path in loaded if roots & set(path.parents)}
    inside = all(path.is_relative_to(Path.cwd()) for path in files)
    root = Path.cwd() if inside else os.path.commonpath([path.parent for path in files])
    contents, target = {path.relative_to(root): path.read_bytes() for path in sorted(files)}, folder / FOLDER
    kept = {name: (target / name).read_bytes() for name in contents if (target / name).exists()}
    if changed := [str(name) for name in kept if kept[name] != contents[name]]:
        target = folder / f"{FOLDER}-{hashlib.sha256(b''.join(contents.values())).hexdigest()[:16]}"
        warn(f"{', '.join(changed)} has changed since this run began. It goes on with the new code, kept in {target}")
    for name, content in contents.items():
        with atomic(target / name) as partial:
            partial.write_bytes(content)


def _users_file(module: str) -> Path | None:
    file = str(getattr(sys.modules.get(module), "__dict__", {}).get("__file__"))
    if not file.endswith(".py") or "site-packages" in file or "dist-packages" in file:
        return None
    path = Path(file).resolve()
    return path if path.is_file() and not any(map(path.is_relative_to, NOT_THE_USERS)) else None
