"""WAV and RF64 files whose channels are I and Q. libsndfile reads their format and their samples.

Where the samples end is found here: a recorder that crashed, or that passed 4 GiB, leaves a size that would hide them.
"""

import io
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np

from unfold.errors import InputError, warn
from unfold.io.recordings.datatypes import Datatype

SUFFIXES = (".wav", ".wave", ".rf64", ".bw64")
MAGIC_BYTES = 12
MAX_HEADER_BYTES = 2**24
UNKNOWN_SIZE = 2**32 - 1
SUBTYPES = {  # libsndfile's, with SigMF's name and the bytes of I or Q
    "PCM_U8": ("cu8", 1),
    "PCM_16": ("ci16_le", 2),
    "PCM_24": ("ci24_le", 3),
    "PCM_32": ("ci32_le", 4),
    "FLOAT": ("cf32_le", 4),
    "DOUBLE": ("cf64_le", 8),
}


class WavCoding(NamedTuple):
    subtype: str
    name: str
    width: int

    def decode(self, data: bytes | bytearray) -> np.ndarray:
        options = {"format": "RAW", "subtype": self.subtype, "endian": "LITTLE", "channels": 2, "samplerate": 1}
        return _soundfile().read(io.BytesIO(data), dtype="float32", **options)[0].view(np.complex64).reshape(-1)


class Header(NamedTuple):
    coding: WavCoding
    channels: int  # of I and Q
    rate_hz: float
    size: int  # in bytes, up to the first sample
    declared: int  # the bytes of samples that it claims


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RF64", b"BW64") and start[8:MAGIC_BYTES] == b"WAVE"


def read_header(read: Callable[[int], bytes]) -> Header:
    """From a stream whose first MAGIC_BYTES have been read. It never seeks, so the stream may be a pipe."""
    chunks, size = dict[bytes, bytes](), MAGIC_BYTES
    while len(label := read(8)) == 8:
        name, count = struct.unpack("<4sI", label)
        if name == b"data":
            if count in (0, UNKNOWN_SIZE) and len(chunks.get(b"ds64", b"")) >= 16:
                count = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
            return Header(*_format(chunks.get(b"fmt ", b"")), size + 8, count)
        size += 8 + count + count % 2
        if size > MAX_HEADER_BYTES:
            break
        chunks[name] = read(count + count % 2)
    raise InputError("its WAV header is cut short or damaged: no samples follow it")


def sample_bytes(path: Path, file: IO[bytes], header: Header) -> int:
    """The bytes of samples: as declared if the file ends there or other chunks follow, and else all that are left."""
    left = path.stat().st_size - header.size
    if header.declared <= left and _only_chunks_follow(file, header.size + header.declared, header.size + left):
        return header.declared
    width = header.coding.width * header.channels
    if header.declared != UNKNOWN_SIZE:
        warn(
            f"{path}: its header declares {header.declared // width} samples, but the file holds {left // width}. All "
            "of these are read. The recorder may have crashed"
        )
    return left - left % width


def write_wav(path: Path, chunks: Iterable[bytes], kind: Datatype, channels: int, rate_hz: float) -> None:
    """`chunks` are whole samples of a `kind` that `require_wav_format` has passed."""
    subtype = next(subtype for subtype, (name, _) in SUBTYPES.items() if name == kind.name)
    container, written = "RF64" if path.suffix.lower() in (".rf64", ".bw64") else "WAV", 0
    try:
        with _soundfile().SoundFile(path, "w", int(rate_hz), 2 * channels, subtype, format=container) as file:
            for chunk in chunks:
                written += len(chunk)
                if container == "WAV" and written > UNKNOWN_SIZE - MAX_HEADER_BYTES:
                    raise InputError("a WAV file must be smaller than 4 GiB: write .rf64 or SigMF")
                parts = np.frombuffer(chunk, kind.part)
                if kind.part.itemsize == 1:  # libsndfile takes no bytes, and keeps the upper half of these
                    parts = (parts.astype(np.int16) - 128) * 256
                file.write(parts.reshape(-1, 2 * channels))
    except (_soundfile().LibsndfileError, AssertionError) as error:  # the second is soundfile's, for a short write
        with path.open("ab") as probe:  # neither names the cause, so let the system say it
            probe.write(bytes(2**16))
        raise OSError(str(error)) from error
    if path.suffix.lower() == ".bw64":  # RF64 but for its magic, and libsndfile does not write it
        with path.open("r+b") as header:
            header.write(b"BW64")


def require_wav_format(kind: Datatype, rate_hz: float) -> None:
    if kind.name not in (name for name, _ in SUBTYPES.values()):
        raise InputError(f"a WAV file cannot hold {kind.name}: give --datatype=cu8, ci16, ci32, cf32 or cf64")
    if rate_hz != int(rate_hz) or rate_hz >= 2**31:
        raise InputError(f"the sample rate of a WAV file must be a whole number below 2^31, found {rate_hz:.12g}")


def _format(chunk: bytes) -> tuple[WavCoding, int, float]:
    """Show libsndfile the format chunk alone, so that no other chunk and no wrong size can trouble it."""
    body = b"WAVEfmt " + struct.pack("<I", len(chunk)) + chunk + b"data" + bytes(4)
    try:
        info = _soundfile().info(io.BytesIO(b"RIFF" + struct.pack("<I", len(body)) + body))
    except RuntimeError as error:
        raise InputError(f"its WAV format cannot be read ({str(error).rpartition(': ')[2]})") from error
    if info.subtype not in SUBTYPES:
        raise InputError(f"holds compressed audio ({info.subtype_info}); record the baseband as PCM or floats")
    if info.channels % 2:
        raise InputError(
            f"has {info.channels} WAV channel(s), but each antenna needs two, for I and Q. The file may be "
            "demodulated audio: record the baseband instead"
        )
    name, width = SUBTYPES[info.subtype]
    return WavCoding(info.subtype, name, 2 * width), info.channels // 2, float(info.samplerate)


def _only_chunks_follow(file: IO[bytes], place: int, end: int) -> bool:
    while end - place > place % 2:
        file.seek(place + place % 2)
        label = file.read(8)
        if label.startswith((b"TAG", b"ID3")):  # a tagger's, which are no chunks
            return True
        if len(label) < 8 or not all(32 <= letter < 127 for letter in label[:4]):
            return False
        place += place % 2 + 8 + struct.unpack("<I", label[4:])[0]
    return place <= end


def _soundfile() -> ModuleType:
    """It loads libsndfile, which no other format needs."""
    import soundfile

    return soundfile
