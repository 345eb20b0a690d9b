"""Where shipped files are, and how to write a file: alone, whole or not at all, and over nothing that matters."""

import errno
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import filelock

from unfold.errors import InputError, naming

# Errors of the disk or of a path, which no change of the code would mend.
DISK_ERRORS = {
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EROFS, errno.EACCES),
    *(errno.ENAMETOOLONG, errno.ENOTDIR, errno.ELOOP),
}
PARTIAL_STEM = 40  # characters of its target's name, so that the name of a partial file or a lock is never too long


def shipped(folder: str) -> Path:
    """`conf` or `checkpoints`: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "shipped" / folder if (package / "shipped").is_dir() else package.parent / folder


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")


def require_writable(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse an output that cannot be written, or would replace an input, before any work is done."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder, not a file")
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path}: is also an input, and would be overwritten")
    if cause := _obstacle(path.parent):
        raise InputError(f"{path}: cannot be written, since {cause}")


@contextmanager
def output(
    path: Path,
    *,
    inputs: Iterable[Path | None] = (),
    overwrite: bool = False,
    ours: Callable[[Path], bool] | None = None,
) -> Iterator[None]:
    """Claim an output file for the block, before any work is done.

    A file that exists may be replaced only with `overwrite`, or if `ours` says that the same command wrote it and can
    write it again. If `ours` fails on the file, it is not ours.
    """
    require_writable(path, inputs)
    with locked(path):
        if path.exists() and not overwrite and not _is_ours(path, ours):
            raise InputError(
                f"{path}: exists, and what it holds would be lost. Choose another name, or give --overwrite "
                "(in Python, overwrite=True)"
            )
        yield


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of a file or a folder for the block. A second writer is refused, and does not wait."""
    target = path.resolve()
    # The lock lies beside its target, so that every node of a cluster sees it.
    folder = target if target.is_dir() and not os.access(target.parent, os.W_OK) else target.parent
    make_folder(folder)
    file = folder / f".{target.name[:PARTIAL_STEM]}.{zlib.crc32(os.fsencode(target.name)):08x}.lock"
    lock = filelock.FileLock(file, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{path}: another command is writing it. Wait for that one, or choose another name") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and deletes the file on release
            file.unlink()
        lock.release()


def make_folder(path: Path) -> None:
    """Make a folder and its parents, unless they exist."""
    if not path.is_dir() and (cause := _obstacle(path)):
        raise InputError(f"{path}: cannot be used as a folder, since {cause}")
    path.mkdir(parents=True, exist_ok=True)


def disk_error(error: BaseException | None) -> OSError | None:
    """The failure of the disk or of a path behind an error, if there is one. torch turns it into a RuntimeError."""
    while error is not None and not (isinstance(error, OSError) and error.errno in DISK_ERRORS):
        error = error.__cause__ or error.__context__
    return error


def require_version(found: object, newest: int) -> None:
    if not isinstance(found, int | float):
        raise InputError(f"format_version must be a number, found {found!r}")
    if found not in range(1, newest + 1):
        raise InputError(f"has format version {found}, but this release reads up to {newest}: upgrade leo-unfold")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in every failure to read it. Parsers raise nearly anything on a damaged one."""
    require_file(path)
    try:
        with naming(path):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().split("\n")[0][:160] or type(error).__name__
        raise InputError(f"{path}: cannot be read as {kind}; it may be truncated or damaged ({cause})") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It replaces `path` only if the block ends without an error."""
    partial = path.with_name(f".{path.stem[:PARTIAL_STEM]}.{os.getpid()}.partial{path.suffix}")
    try:
        make_folder(path.parent)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        if (cause := error if isinstance(error, OSError) else disk_error(error)) is None:
            raise
        raise InputError(f"{path}: cannot be written ({cause.strerror or cause})") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _is_ours(path: Path, ours: Callable[[Path], bool] | None) -> bool:
    try:
        return ours is not None and ours(path)
    except Exception:  # parsers raise nearly anything on a file of another kind
        return False


def _obstacle(folder: Path) -> str | None:
    """Why nothing can be written in a folder that may not exist yet."""
    if folder.parts and re.fullmatch(r"[a-z][a-z0-9+]+:", folder.parts[0]):  # what Path leaves of s3://
        return "it is a URL, and not a path on a local or mounted disk"
    nearest = next(one for one in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(one))
    if not nearest.exists():
        return f"{nearest} is a link to {nearest.readlink()}, which does not exist"
    return None if nearest.is_dir() and os.access(nearest, os.W_OK) else f"{nearest} is not a writable folder"


def numbered(name: str) -> Iterator[str]:
    """NAME, NAME-2, NAME-3 and so on."""
    return (name if number == 1 else f"{name}-{number}" for number in count(1))
