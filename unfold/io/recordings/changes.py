"""Notice a file that is replaced or rewritten while it is read. One that only grows is still the same recording."""

import hashlib
import os
from pathlib import Path

from unfold.errors import InputError

PIECES, PIECE_BYTES = 16, 4096  # of a file that has grown, which are compared. They miss a header, which may change


class WatchedFile:
    def __init__(self, path: Path) -> None:
        self.name, self.path = str(path), path.absolute()
        self.first = self.checked = self.path.stat()
        self.digest = self._digest()

    def require_unchanged(self, was_open: bool) -> None:
        """A reader that `was_open` before keeps the old file, even if its name now belongs to another."""
        try:
            now = self.path.stat()
            unchanged = self._holds_the_same(now) if now.st_ino == self.first.st_ino else was_open
        except OSError:
            unchanged = was_open
        if not unchanged:
            raise InputError(
                f"{self.name}: was replaced or changed while it was read. The rows so far are of the old file"
            )

    def _holds_the_same(self, now: os.stat_result) -> bool:
        if (now.st_size, now.st_mtime_ns) != (self.checked.st_size, self.checked.st_mtime_ns):
            if now.st_size <= self.first.st_size or self._digest() != self.digest:
                return False
            self.checked = now
        return True

    def _digest(self) -> bytes:
        size, hashed = self.first.st_size, hashlib.sha256()
        with self.path.open("rb") as file:
            for piece in range(PIECES):
                place = file.seek(size * (2 * piece + 1) // (2 * PIECES))
                hashed.update(file.read(min(PIECE_BYTES, size - place)))
        return hashed.digest()
