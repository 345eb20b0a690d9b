"""The packets that `listen` finds, as CSV rows and as SigMF annotations."""

import csv
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

from unfold.errors import InputError
from unfold.io.recordings.recording import NAMESPACE
from unfold.link.band import Band
from unfold.receivers.whole.stream.listener import Packet

FORMATS = (".8f", "d", "s", ".1f", ".4f", ".4f", ".1f", ".4f")


class PacketTable(ExitStack):
    """Each row reaches the disk at once. An earlier file stays until there is a row, or the run has ended well."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.file: IO[str] | None = None

    def __enter__(self) -> Self:
        return self

    def add(self, packet: Packet | None) -> None:
        """None adds no row, but makes the file."""
        rows = [] if packet is None else [list(map(format, packet, FORMATS))]
        try:
            if self.file is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.file = self.enter_context(self.path.open("w", encoding="utf-8", newline=""))
                rows.insert(0, list(Packet._fields))
            csv.writer(self.file, lineterminator="\n").writerows(rows)
            self.file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written ({error.strerror or error})") from error


def edges_hz(packet: Packet, band: Band) -> tuple[float, float]:
    low = band.offset_hz + packet.doppler_hz - band.scenario.spacing_hz / 2
    return low, low + band.width_hz


def annotation(packet: Packet, band: Band, centre_hz: float) -> dict[str, Any]:
    """SigMF gives frequencies at the antenna, so `centre_hz` is the recording's, or 0 if it has none."""
    low, high = edges_hz(packet, band)
    if band.aliasing:  # it wraps round, and so fills the recording
        low, high = -band.rate_hz / 2, band.rate_hz / 2
    return {
        "core:sample_start": round(packet.time_s * band.rate_hz),
        "core:sample_count": round(band.scenario.airtime_s * band.rate_hz),
        "core:freq_lower_edge": centre_hz + low,
        "core:freq_upper_edge": centre_hz + high,
        "core:label": f"{packet.device}: {packet.payload}",
    } | {f"{NAMESPACE}:{name}": value for name, value in packet._asdict().items()}
