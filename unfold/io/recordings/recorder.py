"""Write a recording block by block, or new SigMF annotations for one that exists."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, require_range, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import atomic
from unfold.io.recordings import wav
from unfold.io.recordings.datatypes import COMPLEX_NAMES, Datatype
from unfold.io.recordings.sigmf import DATA, META, SUFFIXES, first_index, pair
from unfold.io.recordings.source import NAMESPACE, Recording

BARE = (".iq", ".raw", ".bin", ".dat")  # these name no datatype
WRITABLE = (*SUFFIXES, *wav.SUFFIXES, *(f".{name}" for name in COMPLEX_NAMES), *BARE)
SPECIFICATION = "1.2.0"
EXTENSION = {"name": NAMESPACE, "version": "1.0.0", "optional": True}


def write_recording(
    path: Path,
    blocks: Iterable[np.ndarray],
    rate_hz: float,
    datatype: str | None = None,
    notes: Mapping[str, Any] | None = None,
    *,
    full_scale: float = 1.0,
    starts: Sequence[int] = (0,),
) -> None:
    """Write blocks [time, channels] or [time], whole or not at all.

    Args:
        path: Either file of a SigMF pair; or a WAV or headerless file, which keeps no notes or starts.
        blocks: Read once, one at a time.
        rate_hz: The sample rate.
        datatype: Any complex one of SigMF; little-endian unless it says otherwise. Unset, the suffix's, or cf32.
        notes: Global fields for our own namespace, without its prefix.
        full_scale: The I or Q that becomes an integer type's largest value. Beyond it they clip, with a warning.
        starts: The first sample of each segment.
    """
    require_range("rate_hz", rate_hz, 1e-9)
    suffix, kind, blocks = require_suffix(path, WRITABLE), datatype_for(path, datatype), iter(blocks)
    first, hashed, values = next(blocks, np.zeros(0)), hashlib.sha512(), Counter[str]()
    channels = first.shape[1] if first.ndim == 2 else 1

    def chunks() -> Iterator[bytes]:
        for block in chain([first], blocks):
            if not np.isfinite(block).all():
                raise InputError(f"{path}: the samples hold NaN or infinity")
            chunk, clipped = kind.encode(block, full_scale)
            hashed.update(chunk)
            values.update(all=2 * block.size, clipped=clipped)
            yield chunk
        if not values["all"]:
            raise InputError(f"{path}: there are no samples to write")

    if suffix in SUFFIXES:
        with atomic(pair(path)[0]) as meta, atomic(pair(path)[1]) as data:
            with data.open("wb") as file:  # closed before it is renamed, as Windows demands
                file.writelines(chunks())
            fields = {"core:datatype": kind.name, "core:sample_rate": rate_hz, "core:num_channels": channels}
            fields["core:sha512"] = hashed.hexdigest()
            _dump(meta, fields, notes, [{"core:sample_start": start} for start in starts], [])
    elif suffix in wav.SUFFIXES:
        with atomic(path) as partial:
            wav.write_wav(partial, chunks(), kind, channels, rate_hz)
    else:
        with atomic(path) as partial, partial.open("wb") as file:
            file.writelines(chunks())
    if values["clipped"]:
        warn(f"{path}: {values['clipped']} of {values['all']} values were clipped to the range of {kind.name}")


def datatype_for(path: Path, datatype: str | None) -> Datatype:
    """What to write to this file. Readers trust a suffix such as .cs8, so no other datatype may go there."""
    named = COMPLEX_NAMES.get(path.suffix.lower().removeprefix("."))
    kind = Datatype.named(datatype or named or "cf32")
    if named and kind != Datatype.named(named):
        raise InputError(f"{path}: its suffix means {named}, but the datatype is {datatype}")
    return kind


def require_new_metadata(path: Path) -> None:
    """Refuse a name for annotations whose data file is more than the link of earlier ones."""
    require_suffix(path, (META,))
    if (data := pair(path)[1]).exists() and not (data.is_symlink() and path.exists()):
        raise InputError(f"{path}: this name belongs to another recording, {data.name}; choose a new name")


def write_annotations(
    path: Path, recording: Recording, annotations: Iterable[Mapping[str, Any]], notes: Mapping[str, Any] | None = None
) -> None:
    """Write a new .sigmf-meta for the same samples, with these annotations and `notes` beside the recording's own.

    An annotation has SigMF's keys, such as `core:sample_start`, counted in the samples that `blocks` yields.
    """
    require_new_metadata(path)
    stored, origin = recording.metadata, first_index(recording.metadata)
    dropped = ("core:dataset", "core:metadata_only", "core:collection")
    fields = {key: value for key, value in stored["global"].items() if key not in dropped}
    fields |= {"core:sample_rate": recording.rate_hz} if recording.rate_hz else {}
    added = [{**one, "core:sample_start": max(one["core:sample_start"], 0) + origin} for one in annotations]
    merged = sorted([*(stored.get("annotations") or ()), *added], key=lambda one: one.get("core:sample_start", 0))
    with atomic(path) as partial:
        _dump(partial, fields | _point_at(recording.dataset, path), notes, stored.get("captures") or [], merged)


def _point_at(dataset: Path | None, meta: Path) -> dict[str, Any]:
    """The fields that lead a viewer to the samples. SigMF finds a .sigmf-data file by name, so that gets a link."""
    link = pair(meta)[1]
    link.unlink(missing_ok=True)
    if dataset and dataset.suffix.lower() == DATA:
        with suppress(OSError, ValueError):  # not every file system has links
            link.symlink_to(os.path.relpath(dataset.resolve(), link.parent.resolve()))
            return {}
    elif dataset and dataset.parent.samefile(meta.parent):
        return {"core:dataset": dataset.name}
    if dataset:
        warn(f"{meta}: SigMF viewers will not find the samples, because it cannot name {dataset} from its folder")
    return {"core:metadata_only": True}


def _dump(
    path: Path, fields: dict[str, Any], notes: Mapping[str, Any] | None, captures: list[Any], annotations: list[Any]
) -> None:
    fields = {"core:version": SPECIFICATION} | fields
    fields["core:extensions"] = [*(one for one in fields.get("core:extensions") or () if one != EXTENSION), EXTENSION]
    fields |= {f"{NAMESPACE}:{key}": value for key, value in (notes or {}).items()}
    metadata = {"global": fields, "captures": captures, "annotations": annotations}
    path.write_text(json.dumps(metadata, indent=2, default=lambda value: value.item()) + "\n", encoding="utf-8")
