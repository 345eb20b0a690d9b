"""WAV and RF64 files whose channels are I and Q. libsndfile reads their format and their samples."""

import io
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from unfold.errors import InputError, warn
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.headerless import read_interleaved, read_name
from unfold.io.recordings.source import Recording, Segment, bare_metadata

SUFFIXES = (".wav", ".rf64")
MAX_HEADER_BYTES = 2**20
UNKNOWN_SIZE = 2**32 - 1
SUBTYPES = {  # libsndfile's, with SigMF's name and the bytes of I or Q. SigMF has no 24 bits
    "PCM_U8": ("cu8", 1),
    "PCM_16": ("ci16_le", 2),
    "PCM_32": ("ci32_le", 4),
    "PCM_24": ("ci32_le", 3),
    "FLOAT": ("cf32_le", 4),
    "DOUBLE": ("cf64_le", 8),
}


def open_wav(path: Path) -> Recording:
    """A recorder that crashed, or passed 4 GiB, leaves sizes that hide samples. So libsndfile is not shown the end."""
    with path.open("rb") as file:
        head = file.read(MAX_HEADER_BYTES)
    header = io.BytesIO(head if head.startswith(b"RIFF") else b"RF64" + head[4:])  # BW64 differs only in its name
    with soundfile.SoundFile(header) as wav:
        offset, subtype, channels, rate_hz = header.tell(), wav.subtype, wav.channels // 2, float(wav.samplerate)
        if subtype not in SUBTYPES or wav.channels % 2:
            raise InputError(
                f"has {wav.channels} WAV channel(s) of {wav.subtype_info}, but each antenna needs two of PCM or "
                "floats, for I and Q. The file may be demodulated audio: record the baseband instead"
            )
    fields = (head[4:8], head[offset - 4 : offset]) if head.startswith(b"RIFF") else (head[20:28], head[28:36])
    whole, declared = (int.from_bytes(field, "little") for field in fields)
    (datatype, part), left = SUBTYPES[subtype], path.stat().st_size - offset
    is_finished, width = whole + 8 == offset + left and 0 < declared <= left, 2 * part * channels
    if not (length := (declared if is_finished else left) // width):
        raise InputError("holds no samples, and may be truncated")
    if declared != UNKNOWN_SIZE and length != declared // width:
        warn(
            f"{path}: its header declares {declared // width} samples, but the file holds {length}. All of these are "
            "read. The recorder may have crashed"
        )
    segments = (Segment(0, length, frequency_hz=read_name(path).frequency_hz),)
    metadata = bare_metadata(datatype, channels, segments, offset)
    metadata["global"]["core:trailing_bytes"] = left - length * width
    source = partial(read_interleaved, path.absolute(), offset, length, width, partial(_decode, subtype))
    dataset = None if subtype == "PCM_24" else path
    return Recording(str(path), rate_hz, channels, source, segments, metadata, (path,), dataset, shareable=True)


def _decode(subtype: str, data: bytes) -> np.ndarray:
    options = {"format": "RAW", "subtype": subtype, "endian": "LITTLE", "channels": 2, "samplerate": 1}
    return soundfile.read(io.BytesIO(data), dtype="float32", **options)[0].view(np.complex64)


def write_wav(path: Path, chunks: Iterable[bytes], kind: Datatype, channels: int, rate_hz: float) -> None:
    """`chunks` are whole samples of this `kind`."""
    subtype = next((subtype for subtype, (name, _) in SUBTYPES.items() if name == kind.name), None)
    if subtype is None:
        raise InputError(f"a WAV file cannot hold {kind.name}: give --datatype=cu8, ci16, ci32, cf32 or cf64")
    if rate_hz != int(rate_hz) or rate_hz >= 2**31:
        raise InputError(f"the sample rate of a WAV file must be a whole number below 2^31, found {rate_hz:.12g}")
    try:
        with soundfile.SoundFile(path, "w", int(rate_hz), 2 * channels, subtype) as file:
            for chunk in chunks:
                if file.format == "WAV" and path.stat().st_size + len(chunk) > UNKNOWN_SIZE:
                    raise InputError("a WAV file must be smaller than 4 GiB: write .rf64 or SigMF")
                parts = np.frombuffer(chunk, kind.part)
                if kind.part.itemsize == 1:  # libsndfile takes no bytes, and keeps the upper half of these
                    parts = (parts.astype(np.int16) - 128) * 256
                file.write(parts.reshape(-1, 2 * channels))
    except (soundfile.LibsndfileError, AssertionError) as error:  # the second is soundfile's, for a short write
        raise OSError("the disk may be full") from error
