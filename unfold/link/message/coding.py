"""From a message's bytes to the QPSK symbols of its blocks: the CRC, the LDPC code and the interleaver."""

import gc
import math
from functools import cache, lru_cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.message.format import BINS, CRC_BYTES, LENGTH_BYTES, MessageFormat
from unfold.link.message.sequences import interleaver, pilots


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
    return ldpc().LDPC5GEncoder(format.word_bits, format.coded_bits, bg="bg2", precision="single", device="cpu")


def to_symbols(format: MessageFormat, data: bytes) -> Tensor:
    """The symbols [K, M] of a message's blocks, pilots included."""
    return all_symbols(format, [data])[0]


def all_symbols(format: MessageFormat, messages: list[bytes]) -> Tensor:
    """[B, K, M], in little more time than one takes."""
    bits = np.unpackbits(np.frombuffer(b"".join(to_word(format, data) for data in messages), np.uint8))
    return map_bits(format, 1 - 2 * encoder(format)(torch.from_numpy(bits).float().view(len(messages), -1)))


def map_bits(format: MessageFormat, signs: Tensor) -> Tensor:
    """Symbols [..., K, M] from coded bits [..., n] as +1 for 0 and -1 for 1, or from the means of those."""
    pairs = signs.new_ones(*signs.shape[:-1], format.blocks, BINS, 2)
    pairs[..., ~pilots(format), :] = signs[..., interleaver(format)].unflatten(-1, (-1, 2))
    return torch.view_as_complex(pairs / math.sqrt(2))


def unmap_bits(format: MessageFormat, symbols: Tensor) -> Tensor:
    """The real or imaginary part that carries each coded bit, [..., n], from values [..., K, M]."""
    return torch.view_as_real(symbols[..., ~pilots(format)]).flatten(-2)[..., interleaver(format).argsort()]


def require_libraries() -> None:
    """Refuse at once if one is missing. They are imported on first use, since Sionna takes seconds."""
    for name in ("sionna", "anycrc"):
        if find_spec(name) is None:
            raise InputError(
                f"messages need the `messages` extra, but its package {name} is not installed. In the project's "
                "folder, run `make setup` or `pip install '.[messages]'`"
            )


@cache
def ldpc() -> ModuleType:
    """Sionna's LDPC codes. Importing Sionna reseeds torch's generators, so their states are put back."""
    require_libraries()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        module = import_module("sionna.phy.fec.ldpc")
    gc.collect()  # the import leaves reference cycles that hold the caller's frames, and so its samples
    return module


@cache
def _crc() -> Any:
    """CRC24A of 3GPP TS 38.212."""
    require_libraries()
    return import_module("anycrc").Model("CRC24-LTE-A")
