"""Write SigMF: a recording block by block, or new annotations for one that exists."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, require_range, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import atomic, require_writable
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.recording import DATA, META, NAMESPACE, SUFFIXES, Recording

SPECIFICATION = "1.2.0"
EXTENSION = {"name": NAMESPACE, "version": "1.0.0", "optional": True}


def write_recording(
    path: Path,
    blocks: Iterable[np.ndarray],
    rate_hz: float,
    datatype: str = "cf32",
    notes: Mapping[str, Any] | None = None,
    *,
    full_scale: float = 1.0,
    starts: Sequence[int] = (0,),
    frequency_hz: float | None = None,
) -> int:
    """Write blocks [time, channels] or [time] as a pair of files, whole or not at all, and return the length.

    Args:
        path: Either file of the pair.
        blocks: Read once, one at a time.
        rate_hz: The sample rate.
        datatype: Any complex one of SigMF; little-endian unless it says otherwise.
        notes: Global fields for our own namespace, without its prefix.
        full_scale: The I or Q that becomes an integer type's largest value. Beyond it they clip, with a warning.
        starts: The first sample of each segment.
        frequency_hz: The radio frequency of 0 Hz.
    """
    kind, hashed, channels, length, clipped = Datatype.named(datatype), hashlib.sha512(), 0, 0, 0
    require_range("rate_hz", rate_hz, 1e-9)
    require_range("full_scale", full_scale, 1e-300)
    meta_path, data_path = pair(path)
    for target in (meta_path, data_path):
        require_writable(target)
    with atomic(meta_path) as meta, atomic(data_path) as data:
        with data.open("wb") as file:  # closed before it is renamed, as Windows demands
            for block in map(np.asarray, blocks):
                width = block.shape[1] if block.ndim == 2 else 1
                if block.ndim not in (1, 2) or channels not in (0, width) or not np.isfinite(block).all():
                    raise InputError(f"{path}: every block must be finite, [time, channels], and on the same channels")
                encoded, count = kind.encode(block, full_scale)
                file.write(encoded)
                hashed.update(encoded)
                channels, length, clipped = width, length + len(block), clipped + count
        if not length:
            raise InputError(f"{path}: there are no samples to write")
        fields = {
            "core:datatype": kind.name,
            "core:version": SPECIFICATION,
            "core:sample_rate": rate_hz,
            "core:num_channels": channels,
            "core:sha512": hashed.hexdigest(),
            "core:extensions": [EXTENSION],
        } | {f"{NAMESPACE}:{key}": value for key, value in (notes or {}).items()}
        tuning = {} if frequency_hz is None else {"core:frequency": frequency_hz}
        _dump(meta, fields, [{"core:sample_start": start} | tuning for start in starts], [])
    if clipped:
        warn(f"{path}: {clipped} of {2 * length * channels} values were clipped to the range of {kind.name}")
    return length


def pair(path: Path) -> tuple[Path, Path]:
    """The metadata and data files that `write_recording` writes for this name."""
    suffix = require_suffix(path, SUFFIXES)
    meta, data = (
        path if end == suffix else path.with_suffix(end.upper() if path.suffix.isupper() else end) for end in SUFFIXES
    )
    return meta, data


def require_new_metadata(path: Path, recording: Recording) -> None:
    """Refuse a name that `write_annotations` would, before any work is done."""
    require_suffix(path, (META,))
    require_writable(path, recording.files)
    if pair(path)[1].exists():
        raise InputError(f"{path}: would describe {path.stem}{DATA}, another recording; choose a new name")


def write_annotations(path: Path, recording: Recording, annotations: Iterable[Mapping[str, Any]]) -> None:
    """Write a new .sigmf-meta for the same samples, with the recording's own annotations and these.

    Each has SigMF's keys, such as `core:sample_start`, counted in the samples that `blocks` yields. SigMF can refer
    only to a data file in the same folder; for any other, and for an archive or a pipe, the file is metadata alone.
    """
    require_new_metadata(path, recording)
    stored, dataset = recording.metadata, recording.dataset
    dropped = ("core:dataset", "core:metadata_only", "core:collection")
    fields = {"core:version": SPECIFICATION} | {key: one for key, one in stored["global"].items() if key not in dropped}
    extensions = [one for one in fields.get("core:extensions") or () if isinstance(one, dict) and one != EXTENSION]
    fields["core:extensions"] = [*extensions, EXTENSION]
    if dataset is not None and os.path.realpath(dataset.parent) == os.path.realpath(path.parent):
        fields["core:dataset"] = dataset.name
    else:
        fields["core:metadata_only"] = True
        if dataset is not None:
            warn(f"{path}: viewers will not find its samples, since it is not in the folder of {dataset}")
    captures, offset = stored.get("captures") or [], int(fields.get("core:offset") or 0)
    offset *= all(capture.get("core:sample_start", 0) >= offset for capture in captures)
    added = [{**one, "core:sample_start": max(int(one["core:sample_start"]), 0) + offset} for one in annotations]
    merged = sorted([*(stored.get("annotations") or ()), *added], key=lambda one: one.get("core:sample_start", 0))
    with atomic(path) as partial:
        _dump(partial, fields, captures, merged)


def _dump(path: Path, fields: Mapping[str, Any], captures: list[Any], annotations: list[Any]) -> None:
    metadata = {"global": fields, "captures": captures, "annotations": annotations}
    path.write_text(json.dumps(metadata, indent=2, default=lambda value: value.item()) + "\n", encoding="utf-8")
