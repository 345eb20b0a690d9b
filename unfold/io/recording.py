"""Multi-channel SigMF recordings: one channel for each antenna, and bursts back to back."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.io.arrays import optional_library, require_size
from unfold.io.files import atomic, reading, require_file

SUFFIXES = (".sigmf-meta", ".sigmf-data")
NAMESPACE = "unfold"


def read_recording(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    """The samples [time, channels], and the metadata's global fields. Either file of the pair names it."""
    meta, data = (path.with_suffix(suffix) for suffix in SUFFIXES)
    with reading(meta, "SigMF metadata"):
        sigmf = optional_library("sigmf", "sigmf")
        metadata = json.loads(meta.read_bytes())
        fields = metadata["global"]
        if not fields["core:datatype"].startswith("c"):
            raise InputError(f"holds real-valued samples ({fields['core:datatype']}); the receiver needs complex ones")
        channels, width = (
            fields.get("core:num_channels", 1),
            sigmf.sigmffile.dtype_info(fields["core:datatype"])["sample_size"],
        )
    require_file(data)
    with reading(data, "SigMF samples"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        require_size("samples", (data.stat().st_size // (width * channels), channels))
        recording = sigmf.SigMFFile(metadata, data_file=data, skip_checksum="core:sha512" not in fields)
        return recording.read_samples().reshape(-1, channels), fields


def write_recording(path: Path, samples: np.ndarray, rate_hz: float, datatype: str, notes: dict[str, Any]) -> None:
    """Write samples [B, time, Na] as cf32, or as ci16 scaled to full range."""
    sigmf = optional_library("sigmf", "sigmf")
    pairs = np.ascontiguousarray(samples, dtype="<c8").view("<f4")
    if datatype == "ci16":
        pairs = np.round(pairs * (32767 / np.abs(pairs).max())).astype("<i2")
    fields = {
        "core:datatype": f"{datatype}_le",
        "core:sample_rate": rate_hz,
        "core:num_channels": samples.shape[-1],
        "core:extensions": [{"name": NAMESPACE, "version": "1.0.0", "optional": True}],
    }
    with atomic(path.with_suffix(SUFFIXES[0])) as meta, atomic(path.with_suffix(SUFFIXES[1])) as data:
        pairs.tofile(data)
        recording = sigmf.SigMFFile(
            data_file=data, global_info=fields | {f"{NAMESPACE}:{key}": value for key, value in notes.items()}
        )
        for burst in range(len(samples)):
            recording.add_capture(burst * samples.shape[1])
        meta.write_text(recording.dumps(), encoding="utf-8")
