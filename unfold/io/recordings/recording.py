"""Samples from a SigMF recording, collection or archive, or from a pipe: read once, in blocks."""

import hashlib
import json
import select
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require_count, require_range, warn
from unfold.io.arrays import require_suffix
from unfold.io.files import reading, require_file
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.folders import Archive, Folder, Member, file_member, inside, sibling

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
SUFFIXES = (META, DATA)  # those that are written too
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
READABLE = (*SUFFIXES, COLLECTION, *ARCHIVES)
NAMESPACE = "unfold"
MAX_METADATA_BYTES = 2**26
MAX_CHANNELS = 1024
READ_BYTES = 2**20


class Segment(NamedTuple):
    start: int  # among the samples that `blocks` yields
    length: int
    follows: bool | None  # whether it continues the one before without a gap; None if the metadata does not say


@dataclass(frozen=True)
class Recording:
    """Samples on several channels, and what is known of them. No file is open until `blocks` runs."""

    name: str
    rate_hz: float | None  # SigMF may leave it out
    channels: int
    length: int | None  # samples on each channel; None for a pipe
    metadata: dict[str, Any]  # SigMF's `global`, `captures` and `annotations`; of a collection, its first stream's
    source: Callable[[int], Iterator[np.ndarray]] = field(repr=False)
    segments: tuple[Segment, ...] = ()
    files: tuple[Path, ...] = ()  # all that is read, which no output may replace
    dataset: Path | None = None  # the file that `metadata` describes, unless it is in an archive

    @property
    def notes(self) -> dict[str, Any]:
        """The global fields of our own namespace, without its prefix."""
        fields, prefix = self.metadata["global"], f"{NAMESPACE}:"
        return {key.removeprefix(prefix): value for key, value in fields.items() if key.startswith(prefix)}

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """Finite complex64 arrays [size, channels], segment after segment. Only the last may be shorter.

        A checksum that does not match raises an InputError after the last block.
        """
        require_count("the size of a block", size)
        start = 0
        for block in self.source(size):
            if not np.isfinite(block.view(np.float32)).all():
                time, channel = np.argwhere(~np.isfinite(block))[0]
                raise InputError(
                    f"{self.name}: holds NaN or infinity in single precision, first at sample {start + time} of "
                    f"channel {channel}. Are its datatype and byte order right?"
                )
            start += len(block)
            yield block


def open_recording(path: Path) -> Recording:
    """Read and check the metadata of a recording (either file of the pair names it), collection or archive."""
    suffix = require_suffix(path, READABLE)
    if suffix in ARCHIVES:
        with reading(path, "a SigMF archive"):
            return replace(_unpacked(path, Archive(path)), files=(path,))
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


def open_pipe(stream: IO[bytes], datatype: str, channels: int, rate_hz: float, name: str = "stdin") -> Recording:
    """Raw interleaved samples from a binary stream such as `sys.stdin.buffer`. They can be read only once."""
    require_count("channels", channels, 1, MAX_CHANNELS)
    require_range("rate_hz", rate_hz, 1e-9)
    try:
        kind = Datatype.named(datatype)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error

    def source(size: int) -> Iterator[np.ndarray]:
        yield from _decoded(name, _arrivals(stream), kind, channels, size)

    fields = {"core:datatype": kind.name, "core:sample_rate": rate_hz, "core:num_channels": channels}
    return Recording(name, rate_hz, channels, None, {"global": fields, "captures": [], "annotations": []}, source)


def open_blocks(blocks: Iterator[np.ndarray], name: str = "the recording") -> Recording:
    """Arrays [time, channels] in memory, or [time] for one channel. The first is read now. No rate is known."""
    first = next(blocks, np.zeros((0, 1), np.complex64))
    channels = first.shape[1] if first.ndim == 2 else 1

    def source(_: int) -> Iterator[np.ndarray]:
        for block in chain([first], blocks):
            if block.dtype.kind != "c" or block.ndim not in (1, 2) or block.size != len(block) * channels:
                raise InputError(
                    f"{name}: expected complex [time, {channels}], found {block.dtype} {list(block.shape)}"
                )
            for start in range(0, len(block), READ_BYTES // 64):
                yield np.ascontiguousarray(block[start : start + READ_BYTES // 64], np.complex64).reshape(-1, channels)

    return Recording(name, None, channels, None, {"global": {}, "captures": [], "annotations": []}, source)


def _unpacked(path: Path, archive: Archive) -> Recording:
    collections, recordings = archive.ending(COLLECTION), archive.ending(META)
    if len(collections) == 1:
        return _collection(path, archive, collections[0])
    if len(recordings) == 1:
        return _single(path, archive, recordings[0])
    if not recordings:
        raise InputError(f"holds no {META} file")
    raise InputError(
        f"holds {len(recordings)} recordings ({recordings[0].name}, {recordings[1].name}, ...), but not one "
        f"{COLLECTION} that gives their order as antennas. Add it, or unpack the archive and name one recording"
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

    def source(size: int) -> Iterator[np.ndarray]:
        sources = [part.source(size) for part in parts.values()]
        for start in range(0, length, size):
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
            warn(f"{path}: asks for the SigMF extension {extension.get('name')!r}, which is ignored")

    paired = meta.name[: -len(META)] + DATA
    named = fields.get("core:dataset")
    data = (place.find(inside(named, meta.name)) if named else None) or data or place.find(paired)
    if data is None:
        only = " (core:metadata_only is set)" if fields.get("core:metadata_only") else ""
        raise InputError(f"has no samples{only}: {named or paired}: no such file")
    segments, runs = _layout(metadata, data, kind.width * channels)
    source = partial(_read, path, data, runs, fields.get("core:sha512"), kind, channels)
    files = tuple(member.path for member in (meta, data) if member.path)
    length = sum(segment.length for segment in segments)
    return Recording(str(path), rate_hz, channels, length, metadata, source, segments, files, data.path)


def _layout(metadata: dict[str, Any], data: Member, width: int) -> tuple[tuple[Segment, ...], list[tuple[int, int]]]:
    """The segments, and for each the bytes to skip and then to read. `width` is the bytes of one instant."""
    captures = sorted(metadata.get("captures") or [], key=lambda capture: _whole(capture, "core:sample_start"))
    starts, offset = [_whole(one, "core:sample_start") for one in captures], _whole(metadata["global"], "core:offset")
    if starts and starts[0] >= offset:  # indices are absolute, but some writers count from the file's start
        starts = [start - offset for start in starts]
    if not starts or starts[0] > 0:
        captures, starts = [{}, *captures], [0, *starts]
    headers = [_whole(capture, "core:header_bytes") for capture in captures]
    left = data.size - _whole(metadata["global"], "core:trailing_bytes")
    clocks = [_whole(one, "core:global_index") if "core:global_index" in one else None for one in captures]
    segments, runs, skip = [], [], 0
    for index, (start, stop) in enumerate(pairwise([*starts, None])):
        assert start is not None
        left, skip = left - headers[index], skip + headers[index]
        size = max(left if stop is None else min((stop - start) * width, left), 0)
        before, clock = clocks[index - 1] if index else None, clocks[index]
        follows = None
        if index and clock is not None:
            follows = clock - (starts[index - 1] + offset if before is None else before) == start - starts[index - 1]
        if size >= width:
            segments.append(Segment(start, size // width, follows))
        if size:
            runs.append((skip, size))
            left, skip = left - size, 0
    if not segments:
        raise InputError(f"{data.name} holds no samples: it has {data.size} bytes, and may be truncated")
    if sum(segment.length for segment in segments) < starts[-1]:
        warn(f"{data.name} ends before its last segment begins, at sample {starts[-1]}; it may be truncated")
    return tuple(segments), runs


def _read(
    path: Path, data: Member, runs: list[tuple[int, int]], digest: str | None, kind: Datatype, channels: int, size: int
) -> Iterator[np.ndarray]:
    def chunks(file: IO[bytes]) -> Iterator[bytes]:
        hashed, end = hashlib.sha512(), data.size - sum(map(sum, runs))
        for skipped, kept in [*runs, (end if digest else 0, 0)]:
            for count, wanted in ((skipped, False), (kept, True)):
                for chunk in _exactly(file, count):
                    hashed.update(chunk if digest else b"")
                    if wanted:
                        yield chunk
        if digest and digest.lower() != hashed.hexdigest():
            raise InputError(f"{data.name} does not match its core:sha512; it may be truncated or damaged")

    with reading(path, "SigMF samples"), data.open() as file:
        yield from _decoded(str(data.path or path), chunks(file), kind, channels, size)


def _exactly(file: IO[bytes], count: int) -> Iterator[bytes]:
    while count > 0:
        if not (chunk := file.read(min(count, READ_BYTES))):
            raise EOFError(f"{count} bytes are missing")
        count -= len(chunk)
        yield chunk


def _arrivals(stream: IO[bytes]) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # what has come, without waiting for more
    while (chunk := read(READ_BYTES)) != b"":
        if chunk is None:  # a stream that does not block, and has nothing yet
            select.select([stream], [], [])
        else:
            yield chunk


def _decoded(name: str, chunks: Iterable[bytes], kind: Datatype, channels: int, size: int) -> Iterator[np.ndarray]:
    width, held = kind.width * channels, bytearray()
    for chunk in chunks:
        held += chunk
        while len(held) >= size * width:
            yield kind.decode(held[: size * width]).reshape(size, channels)
            del held[: size * width]
    if spare := len(held) % width:
        warn(
            f"{name}: its last {spare} bytes are left out, since a sample of {kind.name} on {channels} channels has "
            f"{width}. It was cut short, or the datatype or the count of channels is wrong"
        )
    if len(held) >= width:
        yield kind.decode(held[: len(held) - spare]).reshape(-1, channels)


def _json(member: Member) -> tuple[Any, bytes]:
    if member.size > MAX_METADATA_BYTES:
        raise InputError(f"its metadata is past the limit of {MAX_METADATA_BYTES >> 20} MiB")
    with member.open() as file:
        text = b"".join(_exactly(file, member.size))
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
