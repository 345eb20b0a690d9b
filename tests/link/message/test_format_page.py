"""docs/message-format.md is enough to build a transmitter. This one follows it, and uses nothing of the project's."""

import hashlib
import math
import re
from fractions import Fraction

import numpy as np
import pytest

from tests.support import ROOT
from unfold.link.band import Band
from unfold.link.message.format import MessageFormat
from unfold.link.message.transmitter import message_samples

PAGE = (ROOT / "docs/message-format.md").read_text(encoding="utf-8")
ENTRIES = re.findall(r"(\d+) +(\d+):((?: +\d+){8})", PAGE.split("## The base graph")[1])
GRAPH = {(int(row), int(column)): [int(one) for one in shifts.split()] for row, column, shifts in ENTRIES}


def crc(data):
    value = 0
    for bit in np.unpackbits(np.frombuffer(data, np.uint8)).tolist():
        value = (value << 1 & 0xFFFFFF) ^ (0x864CFB if value >> 23 ^ bit else 0)
    return value


def ldpc(bits, n):
    k = len(bits)
    used = 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    sizes = ((a * 2**j, place) for place, a in enumerate((2, 3, 5, 7, 9, 11, 13, 15)) for j in range(8))
    z, which = min(size for size in sizes if used * size[0] >= k)
    c = np.pad(bits, (0, 52 * z - k)).reshape(52, z)

    def row(i):
        return sum(np.roll(c[j], -shifts[which]) for (r, j), shifts in GRAPH.items() if r == i) % 2

    c[10] = np.roll(row(0) ^ row(1) ^ row(2) ^ row(3), GRAPH[2, 10][which])
    for i in (0, 1, 2, *range(4, 42)):
        c[i + (11 if i < 3 else 10)] = row(i)
    return np.concatenate([bits[2 * z :], c[10:].ravel()])[:n], z


def transmit(message, rate_hz, max_bytes=20, frames=4, code_rate=0.24, network=0, spacing_hz=30_000):
    def hashed(label, count):
        seed = b"leo-unfold/1/" + label + network.to_bytes(4, "big")
        return b"".join(hashlib.sha256(seed + i.to_bytes(4, "big")).digest() for i in range(count // 32 + 1))[:count]

    word = bytes([len(message)]) + message + bytes(max_bytes - len(message))
    word += crc(word).to_bytes(3, "big")
    K, T = math.ceil(8 * len(word) / (28 * Fraction(str(code_rate)))), 7 * frames
    e, z = ldpc(np.unpackbits(np.frombuffer(word, np.uint8)), 28 * K)
    order = list(range(len(e)))
    for i, w in enumerate(np.frombuffer(hashed(b"order", 4 * len(e)), ">u4").tolist()):
        order[i], order[w % (i + 1)] = order[w % (i + 1)], order[i]
    d, is_data = np.zeros((K, 16), int), np.ones((K, 16), bool)
    is_data[:, 0] = is_data[range(K), [1 + 4 * (b + 1) % 15 for b in range(K)]] = False
    d[is_data] = np.array([[0, 3], [1, 2]])[e[order][0::2], e[order][1::2]]
    a = np.frombuffer(hashed(b"time", K * T), np.uint8).reshape(K, T, 1)
    g = np.frombuffer(hashed(b"delay", 32 * K), np.uint8).reshape(K, 2, 16)
    q = ((a % 4 + g[:, [int(2 * t >= T) for t in range(T)]] % 4 + d[:, None]) % 4).reshape(-1, 16)
    X = np.fft.fft(np.exp(1j * np.pi * (2 * q + 1) / 4)) / 4
    u = np.arange(math.ceil(Fraction(352 * K * T * rate_hz, 16 * spacing_hz))) * 16 * spacing_hz / rate_hz
    signal = np.polynomial.polynomial.polyval(np.exp(2j * np.pi * u / 16), X[(u // 352).astype(int)].T, False) / 4
    return locals()


def vectors():
    blocks = re.findall(r"```text\n(format .*?)```", PAGE, re.S)
    return [dict(line.split(maxsplit=1) for line in re.sub(r"\n +", "", block).splitlines()) for block in blocks]


def assert_the_same(message, rate_hz, offset_hz, keys):
    expected = transmit(message, rate_hz, **keys)["signal"]
    expected = expected * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(len(expected)))
    format = MessageFormat(**keys)
    found = message_samples(format, Band(format.link(), rate_hz, offset_hz), message).numpy()
    assert found.shape == expected.shape and abs(found).max() < 0.9001
    gain = np.linalg.norm(found.astype(complex)) / np.linalg.norm(expected)
    assert abs(found / gain - expected).max() < 1e-4


def test_the_page_is_whole():
    assert len(GRAPH) == 197 and len(vectors()) == 4
    assert crc(b"123456789") == 0xCDE703


@pytest.mark.slow
@pytest.mark.parametrize("vector", vectors(), ids=lambda vector: vector["message"][:10])
def test_the_vectors_follow_from_the_page_and_the_transmitter_sends_them(vector):
    keys = {key: float(one) if "." in one else int(one) for key, one in re.findall(r"(\w+)=(\S+)", vector["format"])}
    message = bytes.fromhex(vector["message"])
    made = transmit(message, 1_000_000, **keys)
    assert vector == vector | {
        "sizes": f"k={8 * len(made['word'])} K={made['K']} n={len(made['e'])} Z={made['z']}",
        "word": made["word"].hex(),
        "coded": np.packbits(made["e"]).tobytes().hex(),
        "time": made["a"].tobytes()[:8].hex(),
        "delay": made["g"].tobytes()[:8].hex(),
        "order": " ".join(map(str, made["order"][:8])),
        "symbols": " ".join("".join(map(str, row)) for row in made["d"][:2]),
        "chips": " ".join("".join(map(str, row)) for row in made["q"][:2]),
        "sha256": hashlib.sha256(made["q"].astype(np.uint8).tobytes()).hexdigest(),
    }
    assert made["signal"][[0, 1, 733, 734]] == pytest.approx(list(map(complex, vector["signal"].split())), abs=1e-4)
    assert_the_same(message, 1_000_000, -240e3, keys)


@pytest.mark.slow
def test_version_1_never_changes():
    """Devices depend on these. If this fails, the change needs a new version, and not new digests."""
    assert [vector["sha256"][:16] for vector in vectors()] == [
        "4f0db8a51060fb8b",
        "00fccb99f559776e",
        "1900ebbc1f227f5a",
        "5d7066f0ed0a4892",
    ]
    assert_the_same(b"hello", 480_000, 0, {})


@pytest.mark.slow
@pytest.mark.parametrize("max_bytes", [1, 2, 3, 4, 5, 6, 7, 8, 20, 21, 66, 67, 76, 77, 100])
def test_every_set_and_size_of_the_code(max_bytes):
    message = np.random.default_rng(max_bytes).bytes(max_bytes)
    keys = {"max_bytes": max_bytes, "frames": 1, "code_rate": 0.22, "network": 2**32 - 1}
    assert_the_same(message, 480_000, 0, keys)
