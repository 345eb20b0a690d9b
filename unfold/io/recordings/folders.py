"""Where a recording's files lie: a folder, or an archive read in place. No name leads out of either."""

import bz2
import gzip
import lzma
import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any, NamedTuple

from unfold.errors import InputError

MAX_MEMBERS = 10_000
MAX_UNPACKED_BYTES = 2**31  # of a compressed archive. A plain one is not scanned, and may be any size.
MAX_HEADER_BYTES = 2**20  # of one member of a tar
UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}


class Member(NamedTuple):
    name: str  # from the top of the folder or archive
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]  # at its first byte; read no more than `size`
    path: Path | None = None  # unless it is in an archive


def file_member(path: Path) -> Member:
    return Member(path.name, path.stat().st_size, lambda: path.open("rb"), path)


def in_any_case(name: str, names: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it in letter case alone."""
    alike = sorted(other for other in names if other.casefold() == name.casefold())
    if len(alike) > 1 and name not in alike:
        raise InputError(f"both {alike[0]} and {alike[1]} could be {name}; keep one")
    return name if name in alike else next(iter(alike), None)


def sibling(path: Path) -> Path:
    """The file of this name in any letter case, or the path itself if there is none."""
    if path.exists() or not path.parent.is_dir():
        return path
    return path.with_name(in_any_case(path.name, (other.name for other in path.parent.iterdir())) or path.name)


def inside(name: object, beside: str = "") -> str:
    """A name that metadata gives, relative to the member `beside`."""
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"expected a file's name, found {name!r}")
    joined = posixpath.normpath(posixpath.join(posixpath.dirname(beside), name.replace("\\", "/")))
    if PureWindowsPath(name).anchor or joined.split("/")[0] == "..":
        raise _outside(name)
    return joined


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, name: str) -> Member | None:
        """The regular file of a name that `inside` has checked."""
        path = self.path
        for part in name.split("/"):
            path = sibling(path / part)
            if not path.resolve().is_relative_to(self.path.resolve()):
                raise _outside(f"{name}, a link")
        return file_member(path)._replace(name=path.relative_to(self.path).as_posix()) if path.is_file() else None


class Archive:
    """The regular files of a tar, plain or compressed, or of a zip. Links in it are never followed."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            magic = file.read(8)
        unpack = next((opener for start, opener in UNPACKERS.items() if magic.startswith(start)), None)
        is_zip = magic.startswith(b"PK\x03\x04")
        self.seekable = not (unpack or is_zip)
        members = _zip_members(path) if is_zip else _tar_members(path, unpack)
        # macOS packs a `._NAME` of its own beside every file.
        self.members = {one.name: one for one in members if not posixpath.basename(one.name).startswith("._")}

    def find(self, name: str) -> Member | None:
        return self.members.get(in_any_case(name, self.members) or "")

    def ending(self, end: str) -> list[Member]:
        return [member for name, member in self.members.items() if f"/{name}".casefold().endswith(end.casefold())]


class _HeadersOnly:
    """`tarfile` loads an extended header whole, however large it claims to be."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.seek, self.tell = file, file.seek, file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_HEADER_BYTES:
            raise InputError(f"has a header that exceeds the limit of {MAX_HEADER_BYTES:,} bytes")
        return self.file.read(size)


def _tar_members(path: Path, unpack: Callable[..., Any] | None) -> Iterator[Member]:
    opener: Callable[[], Any] = partial(unpack or open, path, "rb")

    @contextmanager
    def open_at(offset: int) -> Iterator[IO[bytes]]:
        with opener() as file:
            file.seek(offset)
            yield file

    with opener() as file, tarfile.TarFile(fileobj=_HeadersOnly(file)) as tar:  # type: ignore[arg-type]
        for count, info in enumerate(tar, start=1):
            _require_small(count, info.offset_data + info.size if unpack else 0)  # before it is unpacked to be skipped
            if info.isreg() and not info.issparse():
                yield Member(posixpath.normpath(info.name), info.size, partial(open_at, info.offset_data))


def _zip_members(path: Path) -> list[Member]:
    @contextmanager
    def open_member(info: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(info) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        listed = [info for info in archive.infolist() if not info.is_dir()]
    _require_small(len(listed), sum(info.file_size for info in listed if info.compress_type != zipfile.ZIP_STORED))
    return [Member(posixpath.normpath(info.filename), info.file_size, partial(open_member, info)) for info in listed]


def _require_small(members: int, unpacked: int) -> None:
    if members > MAX_MEMBERS:
        raise InputError(f"exceeds the limit of {MAX_MEMBERS:,} files in an archive")
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"its unpacked size exceeds the limit of {MAX_UNPACKED_BYTES >> 30} GiB for a compressed archive; unpack "
            "it first"
        )


def _outside(name: str) -> InputError:
    return InputError(
        f"names {name}, which is outside the recording's folder; move that file into the folder of its metadata"
    )
