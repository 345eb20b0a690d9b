"""Which datatype bytes look like. Under the right one, samples are near to Gaussian, and so take the fewest bits."""

import numpy as np

from unfold.io.recordings.datatypes import Datatype

SNIFFED_BYTES = 2**16
CANDIDATES = ("cf32", "ci16", "ci8", "cu8", "cf64", "ci32", "cu16", "cf32_be", "ci16_be")  # the commoner first
RUN_BYTES = 256  # each run has a level of its own, since bursts come and go
FEW_VALUES = 0.25  # of the values are distinct at most, if they lie on a coarser grid than the datatype's
EVEN_GAPS = 2.5  # on a grid, the usual gap between values is the least or twice that; off one, over six times
MIN_RUNS = 8
RANDOM_BITS, WORST_BITS = 8.0, 16.0  # a byte. A value that is not a number counts as the second
RAIL_RATIO = 10  # the two outermost values are this much commoner than the next, if the converter clips
CLEAR_BITS = 0.1  # a byte: this many fewer rule the given datatype out
TIE_BITS = 0.05  # and a rarer datatype must save this many more than a commoner one
CONTAINERS = {
    b"\x1f\x8b\x08": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"PK\x03\x04": "a zip archive",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB": "a MATLAB file",
    b"ZIQ_": "a ZIQ file",
    b"fLaC": "a FLAC file",
    b"RIFX": "a big-endian WAV file",
    b"riff\x2e\x91": "a Wave64 file",
}


def container(start: bytes) -> str | None:
    """What a file is that begins with these bytes, if it is plainly not bare samples."""
    return next((words for magic, words in CONTAINERS.items() if start.startswith(magic)), None)


def likeliest_datatype(data: bytes, given: Datatype | None = None) -> str | None:
    """The datatype that these bytes fit clearly better than the one `given`, or than random bytes do."""
    runs = np.frombuffer(data, np.uint8, len(data) // RUN_BYTES * RUN_BYTES).reshape(-1, RUN_BYTES)
    runs = runs[(runs[:, 16:] != runs[:, :-16]).mean(1) > 0.25]  # silence fits anything
    if len(runs) < MIN_RUNS or _is_periodic(runs) or (given and _is_clipped(runs, given.part)):
        return None
    bits = {name: _bits_per_byte(runs, Datatype.named(name).part) for name in CANDIDATES}
    best = next(name for name in bits if bits[name] < min(bits.values()) + TIE_BITS)
    rival = RANDOM_BITS if given is None else min(_bits_per_byte(runs, given.part), RANDOM_BITS)
    return best if bits[best] < rival - CLEAR_BITS else None


def datatype_doubt(data: bytes, given: Datatype) -> str:
    """Why these bytes are not of the datatype given, or nothing."""
    if likelier := likeliest_datatype(data, given):
        return f"Its bytes look like {likelier}, not {given.name.removesuffix('_le')}: give --datatype={likelier}"
    return ""


def _is_periodic(runs: np.ndarray) -> bool:
    """Whether most runs repeat exactly, as the prefix does without noise. They are then far from Gaussian."""
    first, second = np.split(runs, 2, axis=1)
    return bool((first == second).all(1).mean() > 0.5)


def _is_clipped(runs: np.ndarray, part: np.dtype) -> bool:
    """Whether whole numbers pile up at both ends of their range. They are then far from Gaussian."""
    if part.kind == "f":
        return False
    values, limits = runs.view(part), np.iinfo(part)
    ends = ((limits.min, limits.min + 2), (limits.max, limits.max - 2))
    return all(
        (abs(values.astype(float) - end) <= 1).sum() > RAIL_RATIO * (values == near).sum() + len(runs)
        for end, near in ends
    )


def _bits_per_byte(runs: np.ndarray, part: np.dtype) -> float:
    """The length of a code for Gaussian values that have each run's mean and deviation, at their own precision."""
    with np.errstate(all="ignore"):
        values = runs.view(part).reshape(len(runs), -1, 2)
        step = np.spacing(np.abs(values)).astype(float) if part.kind == "f" else 1.0
        distinct = np.unique(values).astype(float)
        if 1 < len(distinct) < FEW_VALUES * values.size:  # from a converter of fewer bits, at any scale
            least, usual = np.quantile(np.diff(distinct), [0.1, 0.5])
            if usual < EVEN_GAPS * least:  # a periodic signal without noise has few values too, but on no grid
                step = np.fmax(step, usual)
        deviation = values.astype(float).std(1, keepdims=True)
        bits = np.log2(1 + np.sqrt(2 * np.pi * np.e) * deviation / step) / part.itemsize
        if part.kind == "f":  # no radio writes floats this near to 0
            bits[(values != 0) & (np.abs(values) < np.finfo(np.float32).tiny)] = np.nan
    bits = np.nan_to_num(bits, nan=WORST_BITS).clip(max=WORST_BITS)
    return float(np.where(values == 0, bits.clip(max=RANDOM_BITS), bits).mean())
