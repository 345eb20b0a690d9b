"""Results, and how `detect`, `simulate` and `send` each know a file that they may replace."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfold.io.arrays import write_arrays
from unfold.io.captures.variables import list_variables
from unfold.io.files import output
from unfold.io.migrations import RESULT_VERSION
from unfold.io.recordings import sigmf
from unfold.io.recordings.source import NAMESPACE
from unfold.io.truth import CHANNEL, PATHS
from unfold.receivers.detection import Detection, PathReport

PLOT_MARK = b"unfold detect"  # the title in the metadata of its pictures
BOOK = ("codes", "alphabet", "scrambler")
SIMULATED = (*BOOK, "scenario", "test_bursts", *(f"true_{key}" for key in ("active", "symbols", *CHANNEL, *PATHS)))


def write_result(path: Path, detection: Detection) -> None:
    arrays: dict[str, Any] = {name: value.numpy() for name, value in detection.tensors().items()}
    write_arrays(path, arrays | {"format_version": RESULT_VERSION})


def is_result(path: Path) -> bool:
    return _holds_only(path, {"probabilities"}, (*Detection._fields, *PathReport._fields))


def is_plot(path: Path) -> bool:
    return PLOT_MARK in path.read_bytes()


def is_simulation(path: Path) -> bool:
    return any(_holds_only(path, {name, "true_active"}, SIMULATED) for name in ("y", "samples"))


def is_same_codebook(book: Mapping[str, np.ndarray], path: Path) -> bool:
    """Whether a codes file of `simulate` holds this `book`. Devices may have been given it."""
    with np.load(path) as stored:
        is_same = all(np.shape(stored[key]) == book[key].shape and np.allclose(stored[key], book[key]) for key in BOOK)
    return is_same and _holds_only(path, {"codes"}, SIMULATED)


def is_recording_of(command: str, path: Path) -> bool:
    """Whether a SigMF pair is still as this command wrote it."""
    meta, data = sigmf.pair(path)
    about = json.loads(meta.read_bytes())
    if about["global"].get(f"{NAMESPACE}:written_by") != command or about["annotations"]:
        return False
    with data.open("rb") as file:
        return hashlib.file_digest(file, "sha512").hexdigest() == about["global"]["core:sha512"]


@contextmanager
def recording_output(command: str, path: Path, overwrite: bool) -> Iterator[None]:
    """`output` for both files of a SigMF pair. A WAV or headerless file cannot show who wrote it."""
    if not path.name.lower().endswith(sigmf.SUFFIXES):
        with output(path, overwrite=overwrite):
            yield
        return
    meta, data = sigmf.pair(path)
    with (
        output(meta, ours=partial(is_recording_of, command), overwrite=overwrite),
        output(data, ours=lambda _: meta.exists(), overwrite=overwrite),
    ):
        yield


def _holds_only(path: Path, needed: set[str], allowed: Collection[str]) -> bool:
    """So that a file to which the user has added a variable is kept."""
    names = {one.name for one in list_variables(path)}
    return needed | {"format_version"} <= names <= {*needed, *allowed, "format_version"}
