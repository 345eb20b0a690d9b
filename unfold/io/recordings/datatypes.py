"""SigMF's complex datatypes: I then Q, as floats or as integers whose full range is plus and minus 1."""

import re
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError

KINDS = ("cf32", "cf64", "ci32", "ci16", "ci8", "cu32", "cu16", "cu8")
# What SoapySDR, UHD, GNU Radio, bladeRF, SatDump, URH and NumPy call them. Each of these can only mean I and Q.
OTHER_NAMES = {
    "cf32": ("fc32", "cfile", "cfloat", "complex", "complex64", "gr_complex"),
    "cf64": ("fc64", "cdouble", "complex128"),
    "ci32": ("cs32", "sc32"),
    "ci16": ("cs16", "sc16", "sc16q11", "c16", "cshort", "complex32s"),
    "ci8": ("cs8", "sc8", "c8", "complex16s"),
    "cu16": ("complex32u",),
    "cu8": ("uc8", "complex16u"),
}
# The names of one part. As a datatype they mean I and Q in turn; as a suffix they may mean real samples.
PART_NAMES = {
    "cf32": ("f32", "float32", "float"),
    "cf64": ("f64", "float64", "double"),
    "ci32": ("s32", "i32", "int32"),
    "ci16": ("s16", "i16", "int16", "short"),
    "ci8": ("s8", "i8", "int8"),
    "cu16": ("u16", "uint16"),
    "cu8": ("u8", "uint8"),
}
COMPLEX_NAMES = {name: kind for kind in KINDS for name in (kind, *OTHER_NAMES.get(kind, ()))}
ALL_NAMES = COMPLEX_NAMES | {name: kind for kind, names in PART_NAMES.items() for name in names}


class Datatype(NamedTuple):
    part: np.dtype  # of I, and of Q

    @classmethod
    def named(cls, name: object) -> "Datatype":
        """From a name such as `ci16_be` or `cs16`, in any letter case. Without `_be`, it is little-endian."""
        text = str(name).strip().lower()
        if ordered := re.fullmatch(r"(.*\d)_?([lb]e)", text):
            text = f"{ALL_NAMES.get(ordered[1], ordered[1])}_{ordered[2]}"
        match = re.fullmatch(r"([cr])([fiu])(\d+)(_le|_be)?", ALL_NAMES.get(text, text))
        if match is None or f"c{match[2]}{match[3]}" not in KINDS:
            raise InputError(
                f"unknown datatype {name!r}; expected one of {', '.join(KINDS)}, optionally followed by _le or _be"
            )
        if match[1] == "r":
            raise InputError(
                f"holds real-valued samples ({name}); the receiver needs complex baseband. If they are interleaved I "
                f"and Q, the datatype is c{match[0][1:]}"
            )
        return cls(np.dtype(f"{'>' if match[4] == '_be' else '<'}{match[2]}{int(match[3]) // 8}"))

    @property
    def name(self) -> str:
        order = {"<": "_le", ">": "_be", "|": ""}[self.part.str[0]]
        return f"c{self.part.kind}{8 * self.part.itemsize}{order}"

    @property
    def width(self) -> int:
        """The bytes of one sample."""
        return 2 * self.part.itemsize

    @property
    def half_range(self) -> float:
        return 2.0 ** (8 * self.part.itemsize - 1)

    def decode(self, data: bytes | bytearray) -> np.ndarray:
        parts = np.frombuffer(data, self.part)
        if self.part.kind == "u":  # offset binary: flip the top bit, and no precision is lost to the offset
            parts = (parts ^ int(self.half_range)).view(f"i{self.part.itemsize}")
        with np.errstate(over="ignore", invalid="ignore"):
            single = parts.astype(np.float32)
        if self.part.kind != "f":
            single /= self.half_range
        return single.view(np.complex64)

    def encode(self, samples: np.ndarray, full_scale: float) -> tuple[bytes, int]:
        """The bytes, and how many parts were clipped. An integer type reaches its largest value at `full_scale`."""
        parts = np.ascontiguousarray(samples, np.result_type(samples, np.complex64))
        parts = parts.view(parts.real.dtype)
        if self.part.kind == "f":
            return parts.astype(self.part).tobytes(), 0
        top = self.half_range - 1
        counts = np.round((parts.astype(np.float64) if self.part.itemsize == 4 else parts) * (top / full_scale))
        held = counts.clip(-top, top) + self.half_range * (self.part.kind == "u")
        return held.astype(self.part).tobytes(), int((np.abs(counts) > top).sum())
