"""WAV, KrakenSDR and headerless files as recorders write them."""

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
from unfold.io.recordings.headerless import read_name
from unfold.io.recordings.pipes import open_pipe
from unfold.io.recordings.recorder import write_annotations, write_recording
from unfold.io.recordings.recording import open_recording
from unfold.io.recordings.source import RawFormat
from unfold.io.recordings.tuned import TunedRecording
from unfold.link.band import Band
from unfold.link.scenario import Scenario

pytestmark = [
    pytest.mark.filterwarnings("error::unfold.errors.InputWarning"),
    pytest.mark.usefixtures("in_scratch_folder"),
]
X = (np.random.default_rng(0).integers(-100, 100, (60, 2)) @ [1, 1j] / 128).astype("<c8")
SHORTS = (X.view("<f4") * 2**15).astype("<i2").tobytes()


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def wav(data=SHORTS, bits=16, tag=1, channels=2, before=b"", after=b"", size=None, magic=b"RIFF", extensible=False):
    width = channels * bits // 8
    form = struct.pack("<HHIIHH", 0xFFFE if extensible else tag, channels, 2_000_000, 2_000_000 * width, width, bits)
    if extensible:
        form += struct.pack("<HHIH", 22, bits, 0, tag) + bytes.fromhex("000000001000800000aa00389b71")
    body = b"WAVE" + before + chunk(b"fmt ", form) + chunk(b"auxi", bytes(164)) + chunk(b"data", data, size) + after
    return magic + struct.pack("<I", len(body) if size is None else size) + body


def rf64(size, after=b""):
    form = {"size": 2**32 - 1, "magic": b"RF64", "after": after}
    whole = len(wav(before=chunk(b"ds64", bytes(28)), **form)) - 8
    return wav(before=chunk(b"ds64", struct.pack("<QQQI", size and whole, size, 0, 0)), **form)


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
    "RF64": rf64(len(SHORTS), after=chunk(b"LIST", b"INFO")),
    "BW64": b"BW64" + rf64(len(SHORTS))[4:],
    "odd chunk": wav(before=chunk(b"note", b"odd")),
    "streamed": wav(size=2**32 - 1),
}


@pytest.mark.parametrize("name", WAVS)
def test_every_form_of_wav_gives_the_same_samples(name):
    file = open_recording(saved(WAVS[name], "named.anything"))
    assert (file.rate_hz, file.channels, file.length) == (2e6, 1, len(X))
    np.testing.assert_array_equal(read(file, 11)[:, 0], X[11:])


def test_chunks_after_the_samples_are_not_samples_and_viewers_find_them():
    recording = open_recording(
        saved(wav(after=chunk(b"LIST", b"INFO" + bytes(9))), "SDRSharp_20300101_120000Z_2000000000Hz_IQ.wav")
    )
    np.testing.assert_array_equal(read(recording)[:, 0], X)
    write_annotations(Path("b.sigmf-meta"), recording, [{"core:sample_start": 3, "core:sample_count": 5}])
    again = open_recording(Path("b.sigmf-meta"))
    np.testing.assert_array_equal(read(again)[:, 0], X)
    assert again.segments[0].frequency_hz == 2e9
    sigmf.fromfile("b.sigmf-meta").validate()


@pytest.mark.parametrize(
    ("data", "count"), [(wav(size=0), 60), (wav(size=40), 60), (wav(size=10**6), 60), (wav()[:-3], 59), (rf64(0), 60)]
)
def test_a_crashed_recorder_loses_no_sample(data, count):
    with pytest.warns(InputWarning, match=f"holds {count}. All of these are read"):
        recording = open_recording(saved(data))
    np.testing.assert_array_equal(read(recording)[:, 0], X[:count])


def test_a_header_overrules_the_flags_and_says_so():
    with pytest.warns(InputWarning, match="has a header, so --datatype and --channels are ignored"):
        recording = open_recording(saved(wav(channels=4)), RawFormat("cf32", 1, 1e6))
    assert recording.rate_hz == 1e6
    np.testing.assert_array_equal(read(recording), X.reshape(-1, 2))


def frame(samples, kind=0, number=0, frequency_hz=868_000_000, rate_hz=1_200_000, bits=32):
    """A KrakenSDR's, of samples [time, channels]. The fields are aligned as a C compiler aligns them."""
    before = (0x2BF7B95A, kind, b"kraken5", 0, samples.shape[1], 0, frequency_hz, 2 * rate_hz, rate_hz, len(samples))
    header = struct.pack("II16sIIIQQQIQIIQII", *before, 1_900_000_000_000, 3 * number, number, 0, 3, bits)
    return header.ljust(1024, b"\0") + samples.T.tobytes()


def gnu_radio(mark):
    """The start of a File Meta Sink's header. Releases differ in the mark of a dictionary."""
    return mark + b"\7\2\0\4strt\x0b" + struct.pack(">Q", 150) + mark + b"\7\2\0\5bytes" + SHORTS


def test_kraken_frames_give_their_rate_and_channels_and_calibration_is_a_gap():
    five = X.reshape(-1, 5)
    frames = [frame(9 * five, 3), frame(five[:3], 0, 1), frame(five[3:6], 0, 2) + bytes(2**12), frame(five[:0], 1, 3)]
    frames += [frame(9 * five, 3, 4), frame(five[6:9], 0, 5), frame(five[9:], 0, 7, 869_000_000), frame(five)[:-1]]
    with pytest.warns(InputWarning, match="last KrakenSDR frame is cut short"):
        recording = open_recording(saved(b"".join(frames), "a.cf32"))
    assert recording.description == "KrakenSDR frames of cf32 on 5 channels at 1200000 Hz"
    np.testing.assert_array_equal(read(recording, 4), five[4:])
    assert [(one.start, one.lost, one.frequency_hz) for one in recording.segments] == [
        (0, 0, 868e6),
        (6, 6, 868e6),
        (9, 3, 869e6),
    ]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(wav(), "holds WAV"), (frame(X[:, None]), "holds KrakenSDR"), (gnu_radio(b"\x09"), "GNU Radio")],
    ids=["WAV", "KrakenSDR", "GNU Radio"],
)
def test_a_pipe_never_takes_a_header_for_samples(data, cause):
    with pytest.raises(InputError, match=cause):
        open_pipe(io.BytesIO(data), "cf32", 1, 1e6)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.wav", wav(channels=1), "demodulated audio"),
        ("a.wav", wav(bits=8, tag=7), "U-Law"),
        ("a.wav", wav(tag=0x1234), "cannot be read"),
        ("a.wav", wav()[:100], "truncated or damaged"),
        ("a.wav", wav(b""), "holds no samples"),
        ("a.cu8", b"", "holds no samples"),
        ("a.cu8", gzip.compress(SHORTS), "is compressed"),
        ("a.cs16", gnu_radio(b"\x09"), "GNU Radio's File Meta Sink"),
        ("a.cs16", gnu_radio(b"\x07"), "GNU Radio's File Meta Sink"),
        ("a.cf32", frame(X[:, None], rate_hz=0), "KrakenSDR header at byte 0 is not valid"),
        ("a.cf32", frame(X[:, None]) + SHORTS * 9, "KrakenSDR header at byte 1504 is not valid"),
        ("a.cf32", frame(X[:, None]) + frame(X[:, None], rate_hz=1), "KrakenSDR frames change their rate"),
        ("a.cf32", frame(X[:, None], kind=3), "calibrating"),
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
        ("RTL-SDR-20300101_120000-868_1MHz-2_4MSps-2_4MHz.complex16s", ("ci8", 2.4e6, 868.1e6)),
        ("USRP-20300101_120000-2GHz-500KSps.complex", ("cf32", 5e5, 2e9)),
        ("meter_2_4Msps.CS8", ("ci8", None, 0)),
        ("2026-01-01_12-00-00_6000000SPS_1701300000Hz.s16", ("ci16", 6e6, 1.7013e9)),
        ("baseband_2000000000Hz_12-00-00_01-01-2026.wav", (None, None, 2e9)),
        ("run_2.cfile", ("cf32", None, 0)),
        ("rtlsdr_868.950M_1M6_samples2.cu8", ("cu8", None, 0)),
        ("first_100k.iq", (None, None, 0)),
    ],
)
def test_a_name_says_only_what_has_one_meaning(name, expected):
    assert read_name(Path(name)) == pytest.approx(expected)


def test_other_names_of_datatypes():
    names = {"cs16": "ci16_le", "SC16": "ci16_le", "fc32": "cf32_le", "CS8": "ci8", "s16be": "ci16_be", "u8": "cu8"}
    assert {name: Datatype.named(name).name for name in names} == names


def test_a_headerless_file_says_how_it_is_read_and_flags_outrank_its_name():
    path = saved(SHORTS, "g001_868M_1024k.cs16")
    assert open_recording(path).description == "ci16 on 1 channel at 1024000 Hz"
    recording = open_recording(saved(X.tobytes(), path), RawFormat("fc32", 3, 5e5))
    assert recording.description == "cf32 on 3 channels at 500000 Hz"
    np.testing.assert_array_equal(read(recording, 4), X.reshape(-1, 3)[4:])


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
    with pytest.warns(InputWarning, match="moves to 2005000000 Hz at sample 40"):
        tuned.warn_of_lost_band()
