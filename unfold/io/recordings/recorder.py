"""Write a recording block by block, or new SigMF annotations for one that exists."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, require_range, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import atomic, make_folder, require_writable
from unfold.io.recordings import wav
from unfold.io.recordings.datatypes import COMPLEX_NAMES, Datatype
from unfold.io.recordings.recording import DATA, META, NAMESPACE, SUFFIXES, Recording

BARE = (".iq", ".raw", ".bin", ".dat")  # these name no datatype
WRITABLE = (*SUFFIXES, *wav.SUFFIXES, *(f".{name}" for name in COMPLEX_NAMES), *BARE)
LINKED = f"{NAMESPACE}:annotates"  # the data file that a file of annotations links to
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
    frequency_hz: float | None = None,
) -> int:
    """Write blocks [time, channels] or [time], whole or not at all, and return the length.

    Args:
        path: Either file of a SigMF pair; or a WAV or headerless file, which keeps no notes, starts or frequency.
        blocks: Read once, one at a time.
        rate_hz: The sample rate.
        datatype: Any complex one of SigMF; little-endian unless it says otherwise. Unset, the suffix's, or cf32.
        notes: Global fields for our own namespace, without its prefix.
        full_scale: The I or Q that becomes an integer type's largest value. Beyond it they clip, with a warning.
        starts: The first sample of each segment.
        frequency_hz: The radio frequency of 0 Hz.
    """
    require_range("rate_hz", rate_hz, 1e-9)
    require_range("full_scale", full_scale, 1e-300)
    suffix, kind = require_suffix(path, WRITABLE), datatype_for(path, datatype)
    for target in pair(path) if suffix in SUFFIXES else [path]:
        require_writable(target)
    encoder = _Encoder(path, iter(blocks), kind, full_scale)
    if suffix in SUFFIXES:
        tuning = {} if frequency_hz is None else {"core:frequency": frequency_hz}
        _write_sigmf(path, encoder, rate_hz, notes or {}, [{"core:sample_start": start} | tuning for start in starts])
    elif suffix in wav.SUFFIXES:
        wav.require_wav_format(kind, rate_hz)
        with atomic(path) as partial:
            wav.write_wav(partial, encoder.chunks(), kind, encoder.channels, rate_hz)
    else:
        with atomic(path) as partial, partial.open("wb") as file:
            file.writelines(encoder.chunks())
    if encoder.clipped:
        count = 2 * encoder.length * encoder.channels
        warn(f"{path}: {encoder.clipped} of {count} values were clipped to the range of {kind.name}")
    return encoder.length


def datatype_for(path: Path, datatype: str | None) -> Datatype:
    """What to write to this file. Readers trust a suffix such as .cs8, so no other datatype may go there."""
    named = COMPLEX_NAMES.get(path.suffix.lower().removeprefix("."))
    kind = Datatype.named(datatype or named or "cf32")
    if named and kind != Datatype.named(named):
        raise InputError(f"{path}: its suffix means {named}, but the datatype is {datatype}")
    return kind


class _Encoder:
    """Checks and counts the blocks as it turns them into bytes. The first is read at once, for its channels."""

    def __init__(self, path: Path, blocks: Iterator[np.ndarray], kind: Datatype, full_scale: float) -> None:
        first = np.asarray(next(blocks, np.zeros(0)))
        self.path, self.blocks, self.kind, self.full_scale = path, chain([first], blocks), kind, full_scale
        self.channels, self.length, self.clipped = first.shape[1] if first.ndim == 2 else 1, 0, 0

    def chunks(self) -> Iterator[bytes]:
        for block in map(np.asarray, self.blocks):
            if block.ndim not in (1, 2) or block.size != len(block) * self.channels or not np.isfinite(block).all():
                raise InputError(
                    f"{self.path}: every block must be finite, have the shape [time, channels], and have the same "
                    "number of channels"
                )
            encoded, clipped = self.kind.encode(block, self.full_scale)
            self.length, self.clipped = self.length + len(block), self.clipped + clipped
            yield encoded
        if not self.length:
            raise InputError(f"{self.path}: there are no samples to write")


def _write_sigmf(path: Path, encoder: _Encoder, rate_hz: float, notes: Mapping[str, Any], captures: list[Any]) -> None:
    (meta_path, data_path), hashed = pair(path), hashlib.sha512()
    with atomic(meta_path) as meta, atomic(data_path) as data:
        with data.open("wb") as file:  # closed before it is renamed, as Windows demands
            for chunk in encoder.chunks():
                file.write(chunk)
                hashed.update(chunk)
        fields = {
            "core:datatype": encoder.kind.name,
            "core:version": SPECIFICATION,
            "core:sample_rate": rate_hz,
            "core:num_channels": encoder.channels,
            "core:sha512": hashed.hexdigest(),
            "core:extensions": [EXTENSION],
        }
        _dump(meta, fields | {f"{NAMESPACE}:{key}": value for key, value in notes.items()}, captures, [])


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
    if pair(path)[1].exists() and not _has_our_link(path):
        raise InputError(f"{path}: this name belongs to another recording, {path.stem}{DATA}; choose a new name")


def _has_our_link(meta: Path) -> bool:
    """Whether the data file of this name is a link that `write_annotations` made."""
    try:
        return pair(meta)[1].is_symlink() and LINKED in json.loads(meta.read_bytes())["global"]
    except (OSError, ValueError, LookupError, TypeError):
        return False


def write_annotations(
    path: Path, recording: Recording, annotations: Iterable[Mapping[str, Any]], notes: Mapping[str, Any] | None = None
) -> None:
    """Write a new .sigmf-meta for the same samples, with these annotations and `notes` beside the recording's own.

    An annotation has SigMF's keys, such as `core:sample_start`, counted in the samples that `blocks` yields. SigMF
    finds a .sigmf-data file by its name alone, so that gets a link. It can name any other data file only in the same
    folder. For an archive or a pipe, the file is metadata alone.
    """
    require_new_metadata(path, recording)
    stored, dataset = recording.metadata, recording.dataset
    dropped = ("core:dataset", "core:metadata_only", "core:collection", LINKED)
    fields = {"core:version": SPECIFICATION} | {key: one for key, one in stored["global"].items() if key not in dropped}
    fields |= {f"{NAMESPACE}:{key}": value for key, value in (notes or {}).items()}
    extensions = [one for one in fields.get("core:extensions") or () if isinstance(one, dict) and one != EXTENSION]
    fields["core:extensions"] = [*extensions, EXTENSION]
    if fields.get("core:datatype") == wav.SUBTYPES["PCM_24"][0]:
        fields["core:datatype"], dataset = "ci32_le", None
        warn(f"{path}: SigMF viewers will not find the samples, because SigMF has no datatype of 24 bits")
    if _has_our_link(path):
        pair(path)[1].unlink()
    if dataset is not None and dataset.suffix.lower() == DATA:
        fields |= _link(pair(path)[1], dataset)
    elif dataset is not None and os.path.realpath(dataset.parent) == os.path.realpath(path.parent):
        fields["core:dataset"] = dataset.name
    else:
        fields["core:metadata_only"] = True
        if dataset is not None:
            warn(
                f"{path}: SigMF viewers will not find the samples, because this file is not in the folder of {dataset}"
            )
    captures, offset = stored.get("captures") or [], int(fields.get("core:offset") or 0)
    offset *= all(capture.get("core:sample_start", 0) >= offset for capture in captures)
    added = [{**one, "core:sample_start": max(int(one["core:sample_start"]), 0) + offset} for one in annotations]
    merged = sorted([*(stored.get("annotations") or ()), *added], key=lambda one: one.get("core:sample_start", 0))
    try:
        with atomic(path) as partial:
            _dump(partial, fields, captures, merged)
    except InputError:
        if LINKED in fields and not _has_our_link(path):
            pair(path)[1].unlink()
        raise


def _link(link: Path, dataset: Path) -> dict[str, Any]:
    """The global fields that say how it went."""
    make_folder(link.parent)
    try:
        link.symlink_to(os.path.relpath(dataset.resolve(), link.parent.resolve()))
    except (OSError, ValueError) as error:
        warn(f"{link}: SigMF viewers will not find the samples, because this link cannot be made ({error})")
        return {"core:metadata_only": True}
    return {LINKED: dataset.name}


def _dump(path: Path, fields: Mapping[str, Any], captures: list[Any], annotations: list[Any]) -> None:
    metadata = {"global": fields, "captures": captures, "annotations": annotations}
    path.write_text(json.dumps(metadata, indent=2, default=lambda value: value.item()) + "\n", encoding="utf-8")
