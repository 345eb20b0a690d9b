"""Read SigMF: a recording, a collection or an archive. The library unpacks, checks and decodes the samples."""

import hashlib
import json
import re
import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from io import BytesIO
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import sigmf

from unfold.errors import InputError, require_count, require_range, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import reading, require_file
from unfold.io.recordings.clock import as_utc
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.source import MAX_CHANNELS, Recording, Segment, whole_samples

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
SUFFIXES = (META, DATA)  # those that are written too
TAR, ZIP = ".sigmf", ".sigmf.zip"
READABLE = (*SUFFIXES, COLLECTION, TAR, ".sigmf.gz", ".sigmf.xz", ZIP)
MAX_UNPACKED_BYTES = 2**31  # of a compressed archive, which the library holds in memory
CLOCK_JITTER_S = 2e-3  # a computer stamps a segment this much too late or too early


def pair(path: Path) -> tuple[Path, Path]:
    """The metadata and the data file of this name."""
    suffix = require_suffix(path, SUFFIXES)
    meta, data = (
        path if end == suffix else path.with_suffix(end.upper() if path.suffix.isupper() else end) for end in SUFFIXES
    )
    return meta, data


def open_sigmf(path: Path) -> Recording:
    """Either file of a pair names it. Stored hashes are checked now."""
    suffix = require_suffix(path, READABLE)
    require_file(path)
    with reading(path, "SigMF"):
        if suffix in SUFFIXES:  # no metadata names the pair's own data, so it may be a data manager's link to anywhere
            return _single(*pair(path))
        return _collection(path) if suffix == COLLECTION else _archive(path, suffix)


def _single(meta: Path, data: Path) -> Recording:
    metadata = _json(meta, "global")
    fields = metadata["global"]
    if fields.get("core:dataset"):
        data = _inside(meta.parent, fields["core:dataset"])
    if fields.get("core:metadata_only") and not data.is_file():
        raise InputError("has no samples, since core:metadata_only is set")
    require_file(data)
    if (digest := fields.get("core:sha512")) and digest.lower() != _sha512(data):
        raise InputError(f"{data.name} does not match its core:sha512; it may be truncated or damaged")
    size = data.stat().st_size - _whole(fields, "core:trailing_bytes")
    return replace(_recording(meta, metadata, data.absolute(), 0, size), files=(meta, data), dataset=data)


def _archive(path: Path, suffix: str) -> Recording:
    """Of several recordings, the library would pair the last metadata with the first samples."""
    if suffix == ZIP:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    else:
        with tarfile.open(path, "r:" if suffix == TAR else "r:*") as tar:
            sizes = {member.name: member.size for member in tar}
    if suffix != TAR and sum(sizes.values()) > MAX_UNPACKED_BYTES:
        raise InputError(f"exceeds the limit of {MAX_UNPACKED_BYTES >> 30} GiB for a compressed archive: unpack it")
    if len(found := [name for name in sizes if name.endswith(META)]) > 1:
        raise InputError(f"holds {len(found)} recordings ({', '.join(found[:3])}): unpack it, and name one of them")
    file = sigmf.fromarchive(path.absolute())
    metadata = json.loads(file.dumps())
    if any(capture.get("core:header_bytes") for capture in metadata["captures"]):
        raise InputError("holds samples with core:header_bytes: unpack it")
    recording = _recording(path, metadata, file.data_file or file.data_buffer, file.data_offset, file.data_size_bytes)
    return replace(recording, files=(path,))


def _collection(path: Path) -> Recording:
    """Its streams become the channels, in their order."""
    streams, parts = _json(path, "collection")["collection"].get("core:streams") or [], list[Recording]()
    require_count("the count of core:streams", len(streams), 1, MAX_CHANNELS)
    for stream in streams:
        name, digest = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
        meta, data = (_inside(path.parent, name.removesuffix(META) + suffix) for suffix in SUFFIXES)
        with reading(meta, "SigMF"):
            if digest and digest.lower() != _sha512(meta):
                raise InputError("has changed since the collection stored its hash; write the collection again")
            if any(meta in part.files for part in parts):
                raise InputError("is listed twice")
            parts.append(_single(meta, data))
    if len(rates := {part.rate_hz for part in parts}) > 1:
        raise InputError(f"its streams' sample rates differ: {rates}")
    lengths = [part.length or 0 for part in parts]
    if (length := min(lengths)) < max(lengths):
        warn(f"{path}: its streams hold from {length} to {max(lengths)} samples; the first {length} of each are used")
    segments = [one._replace(length=min(one.length, length - one.start)) for one in parts[0].segments]
    return replace(
        parts[0],
        name=str(path),
        channels=sum(part.channels for part in parts),
        source=partial(_side_by_side, parts, length),
        segments=tuple(segment for segment in segments if segment.length > 0),
        files=(path, *(file for part in parts for file in part.files)),
    )


def _side_by_side(parts: list[Recording], length: int, size: int, start: int) -> Iterator[np.ndarray]:
    sources = [part.blocks(size, start) for part in parts]
    for first in range(start, length, size):
        yield np.concatenate([next(source)[: length - first] for source in sources], axis=1)


def _recording(path: Path, metadata: dict[str, Any], data: Path | BytesIO, offset: int, size: int) -> Recording:
    """The `data` has `size` bytes from `offset` on, with any headers of the segments."""
    fields = metadata["global"]
    kind, rate_hz = Datatype.named(fields.get("core:datatype")), fields.get("core:sample_rate")
    channels = _whole(fields, "core:num_channels", 1, MAX_CHANNELS)
    if rate_hz is not None:
        require_range("core:sample_rate", rate_hz, 1e-9)
    origin, captures = first_index(metadata), {0: dict[str, Any]()}
    captures |= sorted(
        {_whole(one, "core:sample_start") - origin: one for one in metadata.get("captures") or ()}.items()
    )
    headers, width = [_whole(one, "core:header_bytes") for one in captures.values()], kind.width * channels
    if (length := whole_samples(path, size - sum(headers), width)) < max(captures):
        warn(f"{path}: ends before its last segment begins, at sample {max(captures)}; it may be truncated")
    segments = tuple(_segments(path, captures, length, rate_hz, _whole(fields, "core:offset")))
    runs = [
        (offset + skipped + one.start * width, one) for skipped, one in zip(accumulate(headers), segments, strict=False)
    ]
    about = {"core:datatype": kind.name, "core:num_channels": channels}
    source = partial(_read, path, about, data, width, runs)
    return Recording(str(path), rate_hz, channels, source, segments, metadata, shareable=isinstance(data, Path))


def first_index(metadata: dict[str, Any]) -> int:
    """That of the file's first sample. Indices are absolute, but some writers count from the file's start."""
    offset = _whole(metadata["global"], "core:offset")
    return offset * all(_whole(one, "core:sample_start") >= offset for one in metadata.get("captures") or ())


def _segments(
    path: Path, captures: dict[int, Any], length: int, rate_hz: float | None, index: int
) -> Iterator[Segment]:
    """From the captures by their first samples. `index` is the radio's own count at the first, unless that gives it."""
    starts, before = [start for start in captures if start < length], Segment(0, 0)
    tunings = filter(None, (capture.get("core:frequency") for capture in captures.values()))
    for start, stop in zip(starts, [*starts[1:], length], strict=True):
        capture, follows, lost, utc = captures[start], None, 0, _datetime(path, captures[start])
        if "core:global_index" in capture:
            lost = _whole(capture, "core:global_index") - index
            follows = not lost
        elif utc and before.utc and rate_hz:
            rounding_s = 10.0 ** -len("".join(re.findall(r"[.,](\d+)", capture["core:datetime"])))
            late_s = (utc - before.utc).total_seconds() - before.length / rate_hz
            follows = False if late_s > CLOCK_JITTER_S + rounding_s else None
        frequency_hz = capture.get("core:frequency") or before.frequency_hz or next(tunings, 0.0)
        require_range("core:frequency", frequency_hz, -1e15, 1e15)
        before = Segment(start, stop - start, follows if start else None, frequency_hz, utc, lost if start else 0)
        index += lost + before.length
        yield before


def _datetime(path: Path, capture: dict[str, Any]) -> datetime | None:
    try:
        return as_utc(text) if (text := capture.get("core:datetime")) else None
    except (ValueError, TypeError):
        warn(f"{path}: core:datetime {text!r} is not in ISO 8601, and is ignored")
        return None


def _read(
    path: Path, about: Any, data: Path | BytesIO, width: int, runs: list[tuple[int, Segment]], size: int, start: int
) -> Iterator[np.ndarray]:
    """The library skips no header between segments, so each is shown to it as a file of its own."""
    file, place = sigmf.SigMFFile(global_info=about), {"data_file" if isinstance(data, Path) else "data_buffer": data}
    with reading(data if isinstance(data, Path) else path, "SigMF samples"):
        for offset, segment in runs:
            for first in range(max(start - segment.start, 0), segment.length, size):
                count = min(size, segment.length - first)
                file.set_data_file(**place, offset=offset + first * width, size_bytes=count * width, skip_checksum=True)
                yield file.read_samples().reshape(count, -1)


def _inside(folder: Path, name: str) -> Path:
    """The file that metadata names. Nothing outside the recording's folder is read, even through a link."""
    if not (folder / name).resolve().is_relative_to(folder.resolve()):
        raise InputError(f"names {name}, which is outside the recording's folder; move it beside its metadata")
    return folder / name


def _sha512(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha512").hexdigest()


def _json(path: Path, section: str) -> dict[str, Any]:
    require_file(path)
    text = path.read_bytes()
    metadata = json.loads(text.decode(json.detect_encoding(text), "replace"))
    if not isinstance(metadata, dict) or not isinstance(metadata.get(section), dict):
        raise InputError(f"is JSON, but not SigMF: it has no `{section}` object")
    return metadata


def _whole(fields: dict[str, Any], key: str, least: int = 0, most: float = 2**63) -> int:
    """A count that is `least` if it is left out. MATLAB writes whole numbers as 16.0 or 1e6."""
    value = least if fields.get(key) is None else fields[key]
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    require_count(key, value, least, most)
    return value
