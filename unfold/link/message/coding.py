"""From a message's bytes to the QPSK symbols of its blocks: the CRC, the LDPC code and the interleaver."""

import hashlib
import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.message import libraries
from unfold.link.message.format import BINS, CRC_BYTES, LENGTH_BYTES, MessageFormat
from unfold.link.message.sequences import interleaver, pilots

# The first test vector of docs/message-format.md: its word, and the SHA-256 of its coded bits.
KNOWN_WORD = bytes.fromhex("0568656c6c6f000000000000000000000000000000dd9a46")
KNOWN_CODE = "6cb4b166ea7cac21015a7b1f354a260033f696a5afa995e515c0f0e7d74629ec"


def to_word(format: MessageFormat, data: bytes) -> bytes:
    """The length, the message padded with zeros, and their CRC."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"the message must be bytes, found {type(data).__name__}")
    data = bytes(data)
    if not data:
        raise InputError("the message is empty: it needs at least one byte")
    if len(data) > format.max_bytes:
        raise InputError(
            f"the message is too long: it has {len(data)} bytes, and format.max_bytes is {format.max_bytes}"
        )
    body = len(data).to_bytes(LENGTH_BYTES, "big") + data.ljust(format.max_bytes, b"\0")
    return body + _crc().calc(body).to_bytes(CRC_BYTES, "big")


def from_word(format: MessageFormat, word: bytes) -> bytes | None:
    """The message, if the length, the padding and the CRC are all right."""
    length = int.from_bytes(word[:LENGTH_BYTES], "big")
    data = word[LENGTH_BYTES : LENGTH_BYTES + length]
    return data if 1 <= length <= format.max_bytes and to_word(format, data) == word else None


@lru_cache(maxsize=8)
def encoder(format: MessageFormat) -> Any:
    """Sionna's encoder of the 5G LDPC code. Sionna's own settings, which a user may have changed, play no part."""
    require_known_answer()
    return _encoder(format)


@cache
def require_known_answer() -> None:
    """A change in a library would alter our sender and our receiver alike, and only other radios would notice."""
    format = MessageFormat()
    coded = np.packbits(_encoder(format)(_bits(KNOWN_WORD))[0].numpy() > 0.5).tobytes()
    right = {
        "anycrc": to_word(format, b"hello") == KNOWN_WORD,
        "sionna": hashlib.sha256(coded).hexdigest() == KNOWN_CODE,
    }
    if wrong := [name for name, is_right in right.items() if not is_right]:
        raise InputError(
            f"the installed {wrong[0]} does not reproduce the message format's test vector, so other radios would not "
            "understand these messages. Install the version in the project's constraints.txt"
        )


def to_symbols(format: MessageFormat, data: bytes) -> Tensor:
    """The symbols [K, M] of a message's blocks, pilots included."""
    bits = _bits(to_word(format, data))
    return map_bits(format, 1 - 2 * encoder(format)(bits)[0])


def map_bits(format: MessageFormat, signs: Tensor) -> Tensor:
    """Symbols [..., K, M] from coded bits [..., n] as +1 for 0 and -1 for 1, or from the means of those."""
    pairs = signs.new_ones(*signs.shape[:-1], format.blocks, BINS, 2)
    pairs[..., ~pilots(format), :] = signs[..., interleaver(format)].unflatten(-1, (-1, 2))
    return torch.view_as_complex(pairs / math.sqrt(2))


def unmap_bits(format: MessageFormat, symbols: Tensor) -> Tensor:
    """The real or imaginary part that carries each coded bit, [..., n], from values [..., K, M]."""
    return torch.view_as_real(symbols[..., ~pilots(format)]).flatten(-2)[..., interleaver(format).argsort()]


def _encoder(format: MessageFormat) -> Any:
    ldpc = libraries.ldpc()
    return ldpc.LDPC5GEncoder(format.word_bits, format.coded_bits, bg="bg2", precision="single", device="cpu")


def _bits(word: bytes) -> Tensor:
    return torch.from_numpy(np.unpackbits(np.frombuffer(word, np.uint8))).float()[None]


@cache
def _crc() -> Any:
    """CRC24A of 3GPP TS 38.212."""
    return libraries.anycrc().Model("CRC24-LTE-A")
