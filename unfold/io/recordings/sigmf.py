"""Read SigMF: a recording, a collection or an archive."""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfold.errors import InputError, require_count, require_range, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import reading, require_file
from unfold.io.recordings.clock import as_utc
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.folders import Archive, Folder, Member, file_member, inside, sibling
from unfold.io.recordings.source import MAX_CHANNELS, NAMESPACE, Recording, Retuning, Segment, Stamp, decoded, exactly

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
SUFFIXES = (META, DATA)  # those that are written too
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
READABLE = (*SUFFIXES, COLLECTION, *ARCHIVES)
MAX_METADATA_BYTES = 2**26
CLOCK_JITTER_S = 2e-3  # a computer stamps a segment this much too late or too early


def open_sigmf(path: Path) -> Recording:
    """Read and check the metadata of a recording (either file of the pair names it), collection or archive."""
    suffix = require_suffix(path, READABLE)
    if suffix in ARCHIVES:
        with reading(path, "a SigMF archive"):
            archive = Archive(path)
            return replace(_unpacked(path, archive), files=(path,), seekable=archive.seekable)
    if suffix == COLLECTION:
        with reading(path, "a SigMF collection"):
            return _collection(path, Folder(path.parent), file_member(path))
    if suffix == DATA:
        require_file(path)
    meta = path if suffix == META else sibling(path.with_suffix(META))
    with reading(meta, "SigMF metadata"):
        # No metadata names the pair's own data file, so it may be a link to anywhere, as data managers make them.
        data = path if suffix == DATA else sibling(path.with_suffix(DATA))
        return _single(meta, Folder(path.parent), file_member(meta), file_member(data) if data.is_file() else None)


def _unpacked(path: Path, archive: Archive) -> Recording:
    collections, recordings = archive.ending(COLLECTION), archive.ending(META)
    if len(collections) == 1:
        return _collection(path, archive, collections[0])
    if len(recordings) == 1:
        return _single(path, archive, recordings[0])
    if not recordings:
        raise InputError(f"holds no {META} file")
    raise InputError(
        f"holds {len(recordings)} recordings ({recordings[0].name}, {recordings[1].name}, ...), and needs exactly one "
        f"{COLLECTION} file to give their order as antennas. Add that file, or unpack the archive and name one "
        "recording"
    )


def _collection(path: Path, place: Folder | Archive, listing: Member) -> Recording:
    streams = _section(_json(listing)[0], "collection").get("core:streams")
    if not isinstance(streams, list) or not streams:
        raise InputError("lists no recording under core:streams")
    require_count("the count of core:streams", len(streams), 1, MAX_CHANNELS)
    parts: dict[str, Recording] = {}
    for stream in streams:
        name, digest = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
        name = inside(name, listing.name)
        name = name if name.lower().endswith(META) else name + META
        meta = place.find(name)
        if meta is None and isinstance(place, Archive):  # there, each recording may have a folder of its own
            found = place.ending("/" + name.rsplit("/")[-1])
            meta = found[0] if len(found) == 1 else None
        if meta is None or meta.name in parts:
            raise InputError(f"lists {name}" + (" twice" if meta else ", which is missing"))
        try:
            parts[meta.name] = _single(path, place, meta, digest=digest)
        except InputError as error:
            raise InputError(f"{meta.name}: {error}") from error
    return _side_by_side(path, parts)


def _side_by_side(path: Path, parts: dict[str, Recording]) -> Recording:
    (first_name, first), lengths = next(iter(parts.items())), [part.length or 0 for part in parts.values()]
    for name, part in parts.items():
        if part.rate_hz != first.rate_hz:
            raise InputError(f"its sample rates differ: {first.rate_hz} Hz in {first_name}, {part.rate_hz} in {name}")
    channels, length = sum(part.channels for part in parts.values()), min(lengths)
    require_count("the count of channels", channels, 1, MAX_CHANNELS)
    if max(lengths) > length:
        warn(f"{path}: its streams hold from {length} to {max(lengths)} samples; the first {length} of each are used")

    def source(size: int, first: int) -> Iterator[np.ndarray]:
        sources = [part.source(size, first) for part in parts.values()]
        for start in range(first, length, size):
            yield np.concatenate([next(source)[: length - start] for source in sources], axis=1)
        for source in sources:  # each checks its hash at its end
            for _ in source:
                pass

    segments = tuple(one._replace(length=min(one.length, length - one.start)) for one in first.segments)
    files = (path, *(file for part in parts.values() for file in part.files))
    held = tuple(segment for segment in segments if segment.length > 0)
    return replace(first, channels=channels, length=length, source=source, segments=held, files=files)


def _single(
    path: Path, place: Folder | Archive, meta: Member, data: Member | None = None, digest: str | None = None
) -> Recording:
    metadata, text = _json(meta)
    if digest and digest.lower() != hashlib.sha512(text).hexdigest():
        raise InputError("has changed since the collection stored its hash; write the collection again")
    fields = _section(metadata, "global")
    if "core:datatype" not in fields:
        raise InputError("gives no core:datatype")
    kind, rate_hz = Datatype.named(fields["core:datatype"]), fields.get("core:sample_rate")
    channels = _whole(fields, "core:num_channels", 1, MAX_CHANNELS)
    if rate_hz is not None:
        require_range("core:sample_rate", rate_hz, 1e-9)
    for extension in fields.get("core:extensions") or ():
        if isinstance(extension, dict) and extension.get("optional") is False and extension.get("name") != NAMESPACE:
            warn(
                f"{path}: requires the SigMF extension {extension.get('name')!r}, which is not supported and is ignored"
            )

    paired = meta.name[: -len(META)] + DATA
    named = fields.get("core:dataset")
    data = (place.find(inside(named, meta.name)) if named else None) or data or place.find(paired)
    if data is None:
        only = " (core:metadata_only is set)" if fields.get("core:metadata_only") else ""
        raise InputError(f"has no samples{only}: {named or paired}: no such file")
    segments, runs, retunings, stamps = _layout(metadata, data, kind.width * channels, rate_hz)
    source = partial(_read, path, data, runs, fields.get("core:sha512"), kind, channels)
    files = tuple(member.path for member in (meta, data) if member.path)
    length = sum(segment.length for segment in segments)
    return Recording(
        str(path), rate_hz, channels, length, metadata, source, segments, files, data.path, retunings, stamps=stamps
    )


def _layout(
    metadata: dict[str, Any], data: Member, width: int, rate_hz: float | None
) -> tuple[tuple[Segment, ...], list[tuple[int, int]], tuple[Retuning, ...], tuple[Stamp, ...]]:
    """The segments, the bytes to skip and to read for each, their tunings and dates. An instant has `width` bytes."""
    captures = sorted(metadata.get("captures") or [], key=lambda capture: _whole(capture, "core:sample_start"))
    starts, offset = [_whole(one, "core:sample_start") for one in captures], _whole(metadata["global"], "core:offset")
    if starts and starts[0] >= offset:  # indices are absolute, but some writers count from the file's start
        starts = [start - offset for start in starts]
    if not starts or starts[0] > 0:
        captures, starts = [{}, *captures], [0, *starts]
    headers = [_whole(capture, "core:header_bytes") for capture in captures]
    left = data.size - _whole(metadata["global"], "core:trailing_bytes")
    clocks = [_whole(one, "core:global_index") if "core:global_index" in one else None for one in captures]
    segments, runs, stamps, skip = [], [], [], 0
    for index, (start, stop) in enumerate(pairwise([*starts, None])):
        assert start is not None
        left, skip = left - headers[index], skip + headers[index]
        size = max(left if stop is None else min((stop - start) * width, left), 0)
        before, clock = clocks[index - 1] if index else None, clocks[index]
        follows, lost = None, 0
        if index and clock is not None:
            lost = clock - (starts[index - 1] + offset if before is None else before) - (start - starts[index - 1])
            follows = not lost
        elif index and rate_hz:
            seconds = (start - starts[index - 1]) / rate_hz
            follows = False if _gap_by_datetime(captures[index - 1], captures[index], seconds) else None
        stamps.append(Stamp(start, captures[index].get("core:datetime"), lost))
        if size >= width:
            segments.append(Segment(start, size // width, follows))
        if size:
            runs.append((skip, size))
            left, skip = left - size, 0
    if not segments:
        raise InputError(f"{data.name} holds no samples: it has {data.size} bytes, and may be truncated")
    if sum(segment.length for segment in segments) < starts[-1]:
        warn(f"{data.name} ends before its last segment begins, at sample {starts[-1]}; it may be truncated")
    return tuple(segments), runs, _retunings(captures, starts), tuple(stamps)


def _gap_by_datetime(before: dict[str, Any], capture: dict[str, Any], seconds: float) -> bool:
    """Whether a segment began later than the one before ended, by more than their stamps can be wrong."""
    stamps = [str(one.get("core:datetime")) for one in (before, capture)]
    try:
        earlier, later = map(as_utc, stamps)
    except (ValueError, OverflowError):
        return False
    digits = max(len(match[1]) if (match := re.search(r"[.,](\d+)", stamp)) else 0 for stamp in stamps)
    return (later - earlier).total_seconds() - seconds > CLOCK_JITTER_S + 10.0**-digits


def _retunings(captures: list[dict[str, Any]], starts: list[int]) -> tuple[Retuning, ...]:
    """A segment that gives no frequency keeps that of the one before."""
    given = [(start, one.get("core:frequency")) for start, one in zip(starts, captures, strict=True)]
    tuned = [(start, hz) for start, hz in given if isinstance(hz, int | float) and abs(hz) < 1e15]
    return tuple(Retuning(start, hz - tuned[0][1]) for (_, before), (start, hz) in pairwise(tuned) if hz != before)


def _read(
    path: Path,
    data: Member,
    runs: list[tuple[int, int]],
    digest: str | None,
    kind: Datatype,
    channels: int,
    size: int,
    start: int,
) -> Iterator[np.ndarray]:
    def checked(file: IO[bytes], digest: str) -> Iterator[bytes]:
        hashed = hashlib.sha512()
        for skipped, kept in [*runs, (data.size - sum(map(sum, runs)), 0)]:
            for count, wanted in ((skipped, False), (kept, True)):
                for chunk in exactly(file, count):
                    hashed.update(chunk)
                    if wanted:
                        yield chunk
        if digest.lower() != hashed.hexdigest():
            raise InputError(f"{data.name} does not match its core:sha512; it may be truncated or damaged")

    def unchecked(file: IO[bytes]) -> Iterator[bytes]:
        unwanted = start * kind.width * channels
        for skipped, kept in runs:
            passed = min(unwanted, kept)
            file.seek(file.tell() + skipped + passed)
            unwanted -= passed
            yield from exactly(file, kept - passed)

    with reading(path, "SigMF samples"), data.open() as file:
        chunks = checked(file, digest) if digest and not start else unchecked(file)
        yield from decoded(str(data.path or path), chunks, kind, channels, size)


def _json(member: Member) -> tuple[Any, bytes]:
    if member.size > MAX_METADATA_BYTES:
        raise InputError(f"its metadata exceeds the limit of {MAX_METADATA_BYTES >> 20} MiB")
    with member.open() as file:
        text = b"".join(exactly(file, member.size))
    try:
        return json.loads(text), text
    except UnicodeDecodeError:  # a description typed in a Windows code page
        return json.loads(text.decode("latin-1")), text


def _section(metadata: Any, key: str) -> dict[str, Any]:
    if not isinstance(metadata, dict) or not isinstance(metadata.get(key), dict):
        raise InputError(f"is JSON, but not SigMF: it has no `{key}` object")
    return metadata[key]


def _whole(fields: dict[str, Any], key: str, least: int = 0, most: float = 2**63) -> int:
    """A count that is `least` if it is left out. MATLAB writes whole numbers as 16.0 or 1e6."""
    value = least if fields.get(key) is None else fields[key]
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    require_count(key, value, least, most)
    return value
