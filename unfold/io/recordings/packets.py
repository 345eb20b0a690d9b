"""The rows that `listen` finds, as CSV and as SigMF annotations."""

import csv
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

from unfold.errors import InputError
from unfold.io.recordings.recording import NAMESPACE
from unfold.receivers.listening import Row, StreamListener


class PacketTable(ExitStack):
    """Each row reaches the disk at once. An earlier file stays until there is a row, or the run has ended well."""

    def __init__(self, path: Path | None, formats: Mapping[str, str]) -> None:
        """None is standard output. `formats` are a listener's."""
        super().__init__()
        self.path, self.formats = path, formats
        self.file: IO[str] | None = None

    def __enter__(self) -> Self:
        return self

    def add(self, row: Row | None) -> None:
        """None adds no row, but makes the file."""
        lines = [] if row is None else [[format(getattr(row, name), spec) for name, spec in self.formats.items()]]
        try:
            if self.file is None:
                self.file = self._open()
                lines.insert(0, list(self.formats))
            csv.writer(self.file, lineterminator="\n").writerows(lines)
            self.file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"{self.path or 'stdout'}: cannot be written ({error.strerror or error})") from error

    def _open(self) -> IO[str]:
        if self.path is None:
            return sys.stdout
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return self.enter_context(self.path.open("w", encoding="utf-8", newline=""))


def annotation(row: Row, listener: StreamListener, centre_hz: float) -> dict[str, Any]:
    """SigMF gives frequencies at the antenna, so `centre_hz` is the recording's, or 0 if it has none."""
    band = listener.band
    low = band.offset_hz + row.doppler_hz - band.scenario.spacing_hz / 2
    high = low + band.width_hz
    if band.aliasing:  # it wraps round, and so fills the recording
        low, high = -band.rate_hz / 2, band.rate_hz / 2
    return {
        "core:sample_start": round(row.time_s * band.rate_hz),
        "core:sample_count": round(listener.airtime_s * band.rate_hz),
        "core:freq_lower_edge": centre_hz + low,
        "core:freq_upper_edge": centre_hz + high,
        "core:label": listener.label(row),
    } | {f"{NAMESPACE}:{name}": getattr(row, name) for name in listener.formats}
