"""Every form that SigMF allows gives the same samples, and nothing outside the recording's folder is read."""

import gzip
import hashlib
import io
import json
import os
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf

from unfold.errors import InputError, InputWarning
from unfold.io.recordings.datatypes import KINDS
from unfold.io.recordings.pipes import open_pipe
from unfold.io.recordings.recorder import write_annotations, write_recording
from unfold.io.recordings.recording import open_recording

pytestmark = pytest.mark.filterwarnings("error::unfold.errors.InputWarning")
X = (np.random.default_rng(0).integers(-100, 100, (50, 3, 2)) @ [1, 1j] / 128).astype("<c8")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")


def save(name="a", data=X, captures=(), **fields):
    about = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1e3, "num_channels": 3} | fields
    captures = [{f"core:{key}": value for key, value in capture.items()} for capture in captures]
    metadata = {"global": {f"core:{key}": value for key, value in about.items()}, "captures": captures}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata | {"annotations": []}))
    if data is not None:
        Path(f"{name}.sigmf-data").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    return Path(f"{name}.sigmf-meta")


def collect(metas, entry=lambda name, digest: {"name": name, "hash": digest}):
    streams = [entry(meta.stem, hashlib.sha512(meta.read_bytes()).hexdigest()) for meta in metas]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return Path("all.sigmf-collection")


def antennas():
    return [save(name, X[:, index], num_channels=1) for index, name in enumerate("zab")]


def read(path, size=7):
    recording = open_recording(Path(path))
    blocks = list(recording.blocks(size))
    assert all(block.shape == (size, recording.channels) and block.dtype == np.complex64 for block in blocks[:-1])
    assert sum(map(len, blocks)) == recording.length
    return np.concatenate(blocks)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", KINDS)
def test_every_datatype_is_read_and_written(kind, order):
    bits, name = int(kind[2:]), kind + {"<": "_le", ">": "_be"}[order]
    parts = X.view("<f4").astype(float)
    if kind[1] != "f":
        parts = (parts + (kind[1] == "u")) * 2 ** (bits - 1)
    np.testing.assert_array_equal(read(save(data=parts.astype(f"{order}{kind[1]}{bits // 8}"), datatype=name)), X)
    write_recording(Path("b.sigmf-meta"), iter([X[:9], X[9:9], X[9:]]), 1e3, name, {"note": 1})
    theirs = sigmf.fromfile("b.sigmf-meta")
    theirs.validate()
    np.testing.assert_allclose(theirs.read_samples(), X, atol=max(3 / 2**bits, 1e-6))
    assert open_recording(Path("b.sigmf-data")).notes == {"note": 1}


@pytest.mark.parametrize("offset", [0, 1000])
def test_headers_trailers_and_segments(offset):
    data = b"abc" + X[:20].tobytes() + b"defgh" + X[20:30].tobytes() + X[30:].tobytes() + b"the end"
    Path("raw.dat").write_bytes(data)
    captures = [
        {"sample_start": offset, "header_bytes": 3, "global_index": 500},
        {"sample_start": offset + 20.0, "header_bytes": 5, "global_index": 520},
        {"sample_start": offset + 30, "global_index": 600},
    ]
    digest = hashlib.sha512(data).hexdigest().upper()
    path = save("a", b"not these", captures, dataset="raw.dat", trailing_bytes=7, sha512=digest, offset=offset)
    np.testing.assert_array_equal(read(path), X)
    assert [one[:3] for one in open_recording(path).segments] == [(0, 20, None), (20, 10, True), (30, 20, False)]
    np.testing.assert_array_equal(np.concatenate(list(open_recording(path).blocks(7, 23))), X[23:])


def test_capitals_a_byte_order_mark_and_a_linked_pair():
    save("../store", datatype="CF32_LE")
    Path("LOUD.SIGMF-META").write_bytes(b"\xef\xbb\xbf" + Path("../store.sigmf-meta").read_bytes())
    Path("LOUD.SIGMF-DATA").symlink_to("../store.sigmf-data")
    for name in ("LOUD.SIGMF-META", "LOUD.SIGMF-DATA"):
        np.testing.assert_array_equal(read(name), X)


@pytest.mark.parametrize("entry", [lambda name, digest: [name, digest.upper()], lambda name, _: {"name": name}])
def test_a_collection_keeps_its_order(entry):
    np.testing.assert_array_equal(read(collect(antennas(), entry)), X)


def test_streams_of_unequal_length_are_cut_with_a_warning():
    with pytest.warns(InputWarning, match="from 41 to 50 samples"):
        found = read(collect([save("a", X[:, :2], num_channels=2), save("b", X[:41, 2], num_channels=1)]))
    np.testing.assert_array_equal(found, X[:41])


@pytest.mark.parametrize("compression", [None, "gz", "xz", "zip"])
def test_archives_are_read_in_place(compression):
    name = "b.sigmf" + f".{compression}" * bool(compression)
    sigmf.fromfile(save()).archive(name, compression=compression)
    np.testing.assert_array_equal(read(name), X)


def linked(name, target):
    Path(name).symlink_to(target)
    return name


def tar_of(*members, pack=bytes):
    """Headers alone: a refusal must come before the contents are looked for."""
    Path("a.sigmf").write_bytes(pack(b"".join(members) + bytes(1024)))
    return "a.sigmf"


def zip_that_claims(size):
    with zipfile.ZipFile("a.sigmf.zip", "w") as archive:
        archive.write(save())
        archive.write("a.sigmf-data")
        archive.getinfo("a.sigmf-data").file_size = size
    return "a.sigmf.zip"


def header(name, size=0, kind=tarfile.REGTYPE, link=""):
    info = tarfile.TarInfo(name)
    info.size, info.type, info.linkname = size, kind, link
    return info.tobuf()


def packed(path):
    return header(path.name, path.stat().st_size) + path.read_bytes().ljust(512, b"\0")


def changed(path):
    Path("b.sigmf-meta").write_text(Path("b.sigmf-meta").read_text() + " ")
    return path


BAD = [
    ("is outside the", lambda: save(dataset="../secret.sigmf-data")),
    ("is outside the", lambda: save(dataset=str(Path("../secret.sigmf-data").resolve()))),
    ("is outside the", lambda: save(dataset=linked("raw.dat", "../secret.sigmf-data"))),
    ("is outside the", lambda: save(dataset=linked("up", "..") + "/secret.sigmf-data")),
    ("is outside the", lambda: collect([save()], lambda _, digest: ["../secret", digest])),
    ("is outside the", lambda: linked("a.sigmf-data", "../secret.sigmf-data") and collect([save(data=None)])),
    (
        "No .sigmf-data file",
        lambda: tar_of(packed(save()), header("a.sigmf-data", 0, tarfile.SYMTYPE, "../secret.sigmf-data")),
    ),
    ("limit of 2 GiB", lambda: zip_that_claims(2**31)),
    ("cannot be read as SigMF", lambda: tar_of(packed(save()), pack=gzip.compress)),
    ("holds 2 recordings", lambda: tar_of(packed(save("a")), packed(save("b")))),
    ("truncated", lambda: tar_of(packed(save()), header("a.sigmf-data", 10**6))),
    ("has changed since", lambda: changed(collect(antennas()))),
    ("twice", lambda: collect([save(), save()])),
    ("rates differ", lambda: collect([save("a"), save("b", sample_rate=2e3)])),
    ("core:sha512", lambda: collect([save("a"), save("b", sha512="0" * 128)])),
    ("real-valued.*ci16_be", lambda: save(datatype="ri16_be")),
    ("unknown datatype", lambda: save(datatype="ci12_le")),
    ("core:num_channels must be", lambda: save(num_channels=0)),
    ("core:header_bytes must be", lambda: save(captures=[{"sample_start": 0, "header_bytes": -8}])),
    ("holds no samples", lambda: save(trailing_bytes=10**6)),
    ("metadata_only", lambda: save(data=None, metadata_only=True)),
    ("first at sample 30 of channel 0", lambda: save(data=np.where(np.arange(50)[:, None] < 30, X, np.nan))),
]


@pytest.mark.parametrize(("cause", "write"), BAD)
def test_bad_recordings_are_named(cause, write):
    save("../secret")
    path = write()
    with pytest.raises(InputError, match=cause) as error:
        read(path)
    assert str(error.value).startswith(f"{path}: ")


class Dribble(io.RawIOBase):
    def __init__(self, data):
        self.data, self.rng = io.BytesIO(data), np.random.default_rng(0)

    def read(self, size):
        return self.data.read(min(size, self.rng.integers(1, 40)))


def test_a_pipe_gives_the_same_blocks_however_it_arrives():
    pipe = open_pipe(Dribble(X.tobytes() + b"odd"), "cf32", 3, 1e3)
    with pytest.warns(InputWarning, match="last 3 bytes"):
        blocks = list(pipe.blocks(16))
    assert (pipe.length, [len(block) for block in blocks]) == (None, [16, 16, 16, 2])
    np.testing.assert_array_equal(np.concatenate(blocks), X)


def test_memory_does_not_grow_with_the_length():
    os.truncate(save().with_suffix(".sigmf-data"), 24 * 2**21)
    tracemalloc.start()
    assert sum(map(len, open_recording(Path("a.sigmf-meta")).blocks(4096))) == 2**21
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * 2**20


def test_the_writer_loses_nothing_and_says_when_it_clips():
    def interrupted():
        yield X[::-1]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_recording(save(), interrupted(), 1e3)
    np.testing.assert_array_equal(read("a.sigmf-meta"), X)
    assert len(list(Path().iterdir())) == 2
    with pytest.warns(InputWarning, match="1 of 4 values were clipped"):
        write_recording(Path("B.SIGMF-DATA"), [np.array([3 + 1j, -2j])], 1e3, "ci8", full_scale=2)
    np.testing.assert_array_equal(read("B.SIGMF-META")[:, 0] * 128, [127 + 64j, -127j])


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's view of open files")
def test_no_file_is_renamed_while_open_or_mapped(monkeypatch):
    renamed, replace = [], Path.replace

    def as_on_windows(path, target):
        held = Path("/proc/self/maps").read_text() + " ".join(map(os.path.realpath, Path("/proc/self/fd").iterdir()))
        renamed.append(path.name not in held)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    write_recording(Path("a.sigmf-meta"), [X], 1e3)
    assert renamed == [True, True]


def test_annotations_go_to_a_new_file_on_the_same_samples():
    recording = open_recording(save(captures=[{"sample_start": 0}]))
    marks = [{"core:sample_start": np.int64(start), "core:sample_count": 5, "core:label": "x"} for start in (30, 4)]
    for name in (Path("a.sigmf-meta"), save("other")):
        with pytest.raises(InputError, match="another recording"):
            write_annotations(name, recording, marks)
    write_annotations(Path("marked.sigmf-meta"), recording, marks)
    theirs = sigmf.fromfile("marked.sigmf-meta")
    theirs.validate()
    assert [mark["core:sample_start"] for mark in theirs.get_annotations()] == [4, 30]
    np.testing.assert_array_equal(theirs.read_samples(), X)
    np.testing.assert_array_equal(read("marked.sigmf-meta"), X)
    assert "core:dataset" not in json.loads(Path("marked.sigmf-meta").read_bytes())["global"]  # SigMF forbids it
    for name in ("marked.sigmf-meta", "away/marked.sigmf-meta"):  # again, and from another folder
        write_annotations(Path(name), open_recording(save("other")), marks)
        assert Path(name).with_suffix(".sigmf-data").samefile("other.sigmf-data")
    X.astype(np.complex64).tofile("bare.cf32")
    with pytest.warns(InputWarning, match="will not find the samples"):
        write_annotations(Path("away/marked.sigmf-meta"), open_recording(Path("bare.cf32")), marks)
    assert not Path("away/marked.sigmf-data").exists()
