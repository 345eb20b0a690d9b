"""WAV and headerless files as recorders write them, from disk and from pipes."""

import gzip
import io
import json
import os
import struct
import tracemalloc
import wave
from pathlib import Path

import numpy as np
import pytest
import sigmf
import soundfile

from unfold.errors import InputError, InputWarning
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.names import read_name
from unfold.io.recordings.recorder import write_annotations, write_recording
from unfold.io.recordings.recording import RawFormat, open_pipe, open_recording
from unfold.io.recordings.sniffing import CANDIDATES, datatype_doubt
from unfold.io.recordings.tuned import TunedRecording
from unfold.link.band import Band
from unfold.link.scenario import Scenario

pytestmark = [
    pytest.mark.filterwarnings("error::unfold.errors.InputWarning"),
    pytest.mark.usefixtures("in_scratch_folder"),
]
X = (np.random.default_rng(0).integers(-100, 100, (60, 2)) @ [1, 1j] / 128).astype("<c8")
SHORTS = (X.view("<f4") * 2**15).astype("<i2").tobytes()
NOISE = np.random.default_rng(1).standard_normal(2**14).view(complex)


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def wav(data=SHORTS, bits=16, tag=1, channels=2, before=b"", after=b"", size=None, magic=b"RIFF", extensible=False):
    width = channels * bits // 8
    form = struct.pack("<HHIIHH", 0xFFFE if extensible else tag, channels, 2_000_000, 2_000_000 * width, width, bits)
    if extensible:
        form += struct.pack("<HHIH", 22, bits, 0, tag) + bytes.fromhex("000000001000800000aa00389b71")
    body = b"WAVE" + before + chunk(b"fmt ", form) + chunk(b"auxi", bytes(163)) + chunk(b"data", data, size) + after
    return magic + struct.pack("<I", len(body) if size is None else size) + body


def rf64(size):
    return wav(before=chunk(b"ds64", struct.pack("<QQQI", 0, size, 0, 0)), size=2**32 - 1, magic=b"RF64")


def saved(data, name="a.wav"):
    Path(name).write_bytes(data)
    return Path(name)


def read(recording, start=0):
    return np.concatenate(list(recording.blocks(7, start)))


WAVS = {
    "8 bits": wav((X.view("<f4") * 128 + 128).astype("u1").tobytes(), 8),
    "16 bits": wav(),
    "24 bits": wav((X.view("<f4") * 2**31).astype("<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes(), 24),
    "32 bits": wav((X.view("<f4") * 2**31).astype("<i4").tobytes(), 32),
    "floats": wav(X.tobytes(), 32, 3),
    "extensible": wav(X.tobytes(), 32, 3, extensible=True),
    "junk first": wav(before=chunk(b"JUNK", bytes(28))),
    "RF64": rf64(len(SHORTS)),
    "streamed": wav(size=2**32 - 1),
}


@pytest.mark.parametrize("name", WAVS)
def test_every_form_of_wav_gives_the_same_samples_from_a_file_or_a_pipe(name):
    file = open_recording(saved(WAVS[name], "named.anything"))
    assert (file.rate_hz, file.channels, file.length) == (2e6, 1, len(X))
    np.testing.assert_array_equal(read(file, 11)[:, 0], X[11:])
    np.testing.assert_array_equal(
        read(open_pipe(io.BytesIO(WAVS[name]), None, None, None, default_channels=16))[:, 0], X
    )


def test_chunks_after_the_samples_are_not_samples_and_viewers_find_them():
    recording = open_recording(saved(wav(after=chunk(b"LIST", b"INFO" + bytes(9))), "SDRSharp_2000000000Hz_IQ.wav"))
    np.testing.assert_array_equal(read(recording)[:, 0], X)
    write_annotations(Path("b.sigmf-meta"), recording, [{"core:sample_start": 3, "core:sample_count": 5}])
    again = open_recording(Path("b.sigmf-meta"))
    np.testing.assert_array_equal(read(again)[:, 0], X)
    assert again.frequency_hz == 2e9
    sigmf.fromfile("b.sigmf-meta").validate()


@pytest.mark.parametrize(
    ("data", "count"), [(wav(size=0), 60), (wav(size=40), 60), (wav(size=10**6), 60), (wav()[:-3], 59), (rf64(0), 60)]
)
def test_a_crashed_recorder_loses_no_sample(data, count):
    with pytest.warns(InputWarning, match=f"holds {count}. All of these are read"):
        recording = open_recording(saved(data))
    np.testing.assert_array_equal(read(recording)[:, 0], X[:count])


def test_a_header_overrules_the_flags_and_says_so():
    with pytest.warns(InputWarning, match="WAV header, so --datatype and --channels are ignored"):
        pipe = open_pipe(io.BytesIO(wav(channels=4)), "cf32", 1, 1e6)
    assert pipe.rate_hz == 1e6
    np.testing.assert_array_equal(read(pipe), X.reshape(-1, 2))


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.wav", wav(channels=1), "demodulated audio"),
        ("a.wav", wav(bits=8, tag=7), "compressed audio"),
        ("a.wav", wav(tag=0x1234), "format cannot be read"),
        ("a.wav", wav()[:100], "cut short or damaged"),
        ("a.wav", wav(b""), "holds no samples"),
        ("a.cu8", b"", "holds no samples"),
        ("a.cu8", gzip.compress(SHORTS), "compressed with gzip"),
        ("a.bin", (900 * NOISE.view(float)).astype("<i2").tobytes(), "give --datatype=ci16"),
        ("a.s16", SHORTS, "give --datatype, such as"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(name, data, cause):
    with pytest.raises(InputError, match=f"^{name}: .*{cause}"):
        open_recording(saved(data, name))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gqrx_20260101_120000_868100000_1800000_fc.raw", ("cf32", 1.8e6, 868.1e6)),
        ("g001_433.92M_250k.cu8", ("cu8", 250e3, 433.92e6)),
        ("meter_2.4Msps_915MHz.CS8", ("ci8", 2.4e6, 915e6)),
        ("2026-01-01_12-00-00_6000000SPS_1701300000Hz.s16", ("ci16", 6e6, 1.7013e9)),
        ("baseband_2000000000Hz_12-00-00_01-01-2026.wav", (None, None, 2e9)),
        ("run_2.cfile", ("cf32", None, None)),
        ("rtlsdr_868.950M_1M6_samples2.cu8", ("cu8", None, 868.95e6)),
        ("a_250k_1000k.iq", (None, None, None)),
    ],
)
def test_a_name_says_only_what_has_one_meaning(name, expected):
    assert read_name(Path(name)) == pytest.approx(expected)


def test_other_names_of_datatypes():
    names = {"cs16": "ci16_le", "SC16": "ci16_le", "fc32": "cf32_le", "CS8": "ci8", "s16be": "ci16_be", "u8": "cu8"}
    assert {name: Datatype.named(name).name for name in names} == names


def test_a_headerless_file_says_what_was_inferred_and_flags_outrank_its_name():
    path = saved(SHORTS, "g001_868M_1024k.cs16")
    assert open_recording(path).description == "ci16 (from its name) on 1 channel at 1024000 Hz (from its name)"
    recording = open_recording(saved(X.tobytes(), path), RawFormat("fc32", 3, 5e5))
    assert recording.description == "cf32 on 3 channels at 500000 Hz"
    np.testing.assert_array_equal(read(recording, 4), X.reshape(-1, 3)[4:])


@pytest.mark.slow
@pytest.mark.parametrize("true", CANDIDATES)
@pytest.mark.parametrize("full_scale", [5, 60])
def test_bytes_show_their_datatype(true, full_scale):
    data = Datatype.named(true).encode(NOISE + 0.2, full_scale)[0]
    said = {given: datatype_doubt(data, Datatype.named(given)) for given in CANDIDATES}
    assert not said.pop(true)
    common = ("cf32", "ci16", "ci8", "cu8")
    assert all(said[given].endswith(f"--datatype={true}") for given in common if true in common and given != true)


@pytest.mark.parametrize(
    ("data", "given"),
    [
        (((20 * NOISE.view(float)).astype("<i2") * 256).tobytes(), "ci16"),
        ((np.round(3 * NOISE.view(float)) * 257 + 154).astype("<i2").tobytes(), "ci16"),
        ((((20 * NOISE.view(float)).round() + 0.5) / 127.5).astype("<f4").tobytes(), "cf32"),
        (((20 * NOISE.view(float)).round() / 128).astype("<f4").tobytes(), "cf32"),
        ((300 * NOISE.view(float) + 127.5).clip(0, 255).astype("u1").tobytes(), "cu8"),
        (np.exp(0.1j * np.arange(8192)).astype("<c8").tobytes(), "cf32"),
        (NOISE.real.astype("<c8").tobytes(), "cf32"),
        (bytes(2**15), "cu8"),
        (
            np.tile(1j ** np.arange(16) ** 3 * np.exp(0.25j * np.pi * np.arange(16)), 500).astype("<c8").tobytes(),
            "cf32",
        ),
    ],
    ids=[
        "8 bits in 16",
        "stretched to 16",
        "stretched to floats",
        "8 bits as floats",
        "clipped",
        "a tone",
        "no Q",
        "zeros",
        "periods without noise",
    ],
)
def test_odd_samples_of_the_right_datatype_raise_no_doubt(data, given):
    assert not datatype_doubt(data, Datatype.named(given))


@pytest.mark.parametrize("name", ["a.wav", "a.cs16"])
def test_memory_does_not_grow_with_the_length(name):
    os.truncate(saved(wav(size=2**32 - 1) if name == "a.wav" else SHORTS, name), 2**24)
    tracemalloc.start()
    assert sum(map(len, open_recording(Path(name)).blocks(2**14))) > 2**22 - 100
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * 2**20


@pytest.mark.parametrize("datatype", ["cu8", "ci16", "ci32", "cf32"])
@pytest.mark.parametrize("name", ["a.wav", "a.rf64"])
def test_wav_is_written_for_other_readers(name, datatype):
    write_recording(Path(name), [X[:9], X[9:]], 2e6, datatype)
    theirs, rate = soundfile.read(name)
    assert rate == 2e6
    np.testing.assert_allclose(theirs @ [1, 1j], X, atol=0.015)
    np.testing.assert_allclose(read(open_recording(Path(name)))[:, 0], theirs @ [1, 1j], atol=1e-7)
    if (name, datatype) == ("a.wav", "ci16"):
        with wave.open(name) as file:
            assert (file.getnchannels(), file.getsampwidth(), file.getnframes()) == (2, 2, len(X))


def test_a_suffix_gives_the_datatype_that_is_written():
    write_recording(Path("a.cs8"), [X], 2e6)
    np.testing.assert_array_equal(np.fromfile("a.cs8", "i1"), (X.view("<f4") * 127).round())
    for name, rate, datatype, cause in [
        ("a.cs8", 2e6, "cf32", "its suffix means ci8"),
        ("b.wav", 2e6, "ci8", "cannot hold ci8"),
        ("b.wav", 2e6 + 0.5, "ci16", "whole number"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_recording(Path(name), [X], rate, datatype)
    assert [path.name for path in Path().iterdir()] == ["a.cs8"]


def segmented(*captures, samples=X):
    write_recording(Path("a.sigmf-meta"), [samples], 1e6)
    metadata = json.loads(Path("a.sigmf-meta").read_text())
    metadata["captures"] = [{f"core:{key}": value for key, value in capture.items()} for capture in captures]
    return open_recording(saved(json.dumps(metadata).encode(), "a.sigmf-meta"))


@pytest.mark.parametrize(
    ("first", "second", "follows"),
    [
        ("00.000000Z", "00.000030Z", None),
        ("00.000Z", "00.001Z", None),
        ("00Z", "01Z", None),
        ("00.000Z", "00.010Z", False),
        ("00Z", "05Z", False),
        ("00Z", "nonsense", None),
    ],
)
def test_a_gap_in_the_datetime_is_one_that_the_stamps_can_show(first, second, follows):
    stamps = [
        {"sample_start": start, "datetime": f"2026-01-01T12:00:{end}"} for start, end in ((0, first), (30, second))
    ]
    assert segmented(*stamps).segments[1].follows is follows


def test_segments_are_tuned_back_unless_the_band_has_left():
    tuned_hz = np.repeat([0, 50e3, 0], 20)
    captures = [{"sample_start": start, "frequency": 2e9 + hz} for start, hz in ((0, 0), (20, 50e3), (40, 5e6))]
    recording = segmented(*captures, samples=X * np.exp(-2j * np.pi * tuned_hz * np.arange(60) / 1e6))
    tuned = TunedRecording(recording, Band(Scenario(), 1e6, -225e3))
    np.testing.assert_allclose(np.concatenate(list(tuned.blocks(5, 55)))[:, 0], X[5:55], atol=1e-6)
    with pytest.warns(InputWarning, match="core:frequency moves by 5000000 Hz at sample 40"):
        tuned.warn_of_lost_band()
