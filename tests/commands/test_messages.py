"""Messages through the commands."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import unfold
from tests.support import ROOT
from tests.support import unfold as command

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
SHORT = ["--format.frames=1", "--format.max_bytes=8"]
BAND = ["--rate_hz=1e6", "--offset_hz=-225e3"]


def column(path, name="message"):
    with Path(path).open(encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "data"),
    [
        ("--message=0010", b"\0\x10"),
        ("--message=0x00", b"\0"),
        ("--message=1e03", b"\x1e\x03"),
        ("--text=null", b"null"),
        ("--text=a: [1", b"a: [1"),
        ("--text= 1.0 ", b" 1.0 "),
        ("--text=\x1b[2J\u00e9", "\x1b[2J\u00e9".encode()),
    ],
)
def test_send_takes_the_bytes_as_they_were_typed(flag, data, capsys):
    command("send", flag, *SHORT, "--out=a.cf32")
    expected = unfold.send_message(data, frames=1, max_bytes=8).numpy()
    np.testing.assert_array_equal(np.fromfile("a.cf32", np.complex64), expected)
    assert "\x1b" not in "".join(capsys.readouterr())


@pytest.mark.slow
def test_a_simulated_recording_gives_its_truth_a_picture_and_annotations(capsys):
    link = ["--scenario.elevation_deg=30", "--scenario.cn0_dbhz=50", "--scenario.array_z=2", "--scenario.array_y=1"]
    command("simulate", "--seconds=0.3", "--messages", "--messages_per_second=20", *SHORT, *link, "--out=a.sigmf-meta")
    command("listen", "a.sigmf-meta", "--messages", *SHORT, "--out=a.csv", "--plot", "--annotations=b.sigmf-meta")
    sent = column("a.truth.csv")
    assert column("a.csv") == sent != []
    assert f"{len(sent)} messages found, {len(sent)} decoded and 0 failed" in capsys.readouterr().out
    assert [note["core:label"] for note in json.loads(Path("b.sigmf-meta").read_bytes())["annotations"]] == sent
    assert Path("a.png").exists() and not Path("a.codes.npz").exists()


@pytest.mark.slow
def test_a_pipe_is_decoded_and_another_format_is_named(monkeypatch, capsys):
    command("send", "--text=hi", *SHORT, *BAND, "--out=a.cs16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("a.cs16").read_bytes())))
    command("listen", "-", "--messages", *SHORT, *BAND, "--datatype=cs16", "--channels=1", "--out=a.csv")
    assert column("a.csv") == ["0x6869"]
    command("listen", "a.cs16", "--messages", *SHORT, *BAND, "--format.network=7", "--out=b.csv")
    assert column("b.csv") == []
    assert "--format.network=7" in capsys.readouterr().err


@pytest.mark.slow
def test_a_narrow_channel_over_a_whole_footprint_needs_no_flags_to_be_heard(capsys):
    spot = {"elevation_deg": 90, "spot_radius_km": 2400, "altitude_km": 500, "carrier_hz": 868e6}
    link = [f"--scenario.{key}={value}" for key, value in (spot | {"array_z": 1, "array_y": 1, "cn0_dbhz": 45}).items()]
    band = ["--format.spacing_hz=7500", "--rate_hz=250e3", "--offset_hz=-56250"]
    command(
        "simulate",
        "--seconds=0.8",
        "--messages",
        "--messages_per_second=16",
        *SHORT,
        *band,
        *link,
        "--out=a.sigmf-meta",
    )
    assert "no effect" not in capsys.readouterr().err
    command("listen", "a.sigmf-meta", "--messages", "--out=a.csv")
    dopplers = np.array(column("a.csv", "doppler_hz"), float)
    assert column("a.csv") == column("a.truth.csv") and 15e3 < np.ptp(dopplers) < 42e3
    command("listen", "a.sigmf-meta", "--messages", "--format.max_bytes=20", "--out=b.csv")  # a flag at its default
    assert column("b.csv") == []


@pytest.mark.slow
def test_annotations_store_the_format_that_the_flags_gave():
    command("send", "--text=hi", *SHORT, *BAND, "--out=a.cs16")
    command("listen", "a.cs16", "--messages", *SHORT, *BAND, "--out=a.csv", "--annotations=b.sigmf-meta")
    assert [row.data for row in unfold.listen_messages("b.sigmf-meta")] == [b"hi"]


@pytest.mark.slow
def test_the_default_format_is_the_same_signal_at_every_spacing():
    np.testing.assert_array_equal(unfold.send_message(b"hi", spacing_hz=3750), unfold.send_message(b"hi"))


@pytest.mark.slow
def test_a_narrow_signal_without_a_header_has_its_spacing_named(refused):
    command("send", "--text=hi", *SHORT, "--format.spacing_hz=7500", "--rate_hz=480e3", "--out=a.cf32")
    listen = ["listen", "a.cf32", "--messages", *SHORT, "--out=a.csv"]
    assert "--format.spacing_hz (now 30000)" in refused(*listen, "--rate_hz=250e3")


@pytest.mark.slow
def test_a_stored_recording_of_messages_says_its_format():
    assert [row.data for row in unfold.listen_messages(ROOT / "tests/io/formats/messages/narrow.sigmf-meta")] == [b"hi"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["send", "--text="], "empty"),
        (["send", "--message=" + "00" * 21], "max_bytes"),
        (["send", "--message=abc"], "pairs of hex digits"),
        (["send", "--message=00", "--text=a"], "not both"),
        (["send", "--text=a", "--device=0"], "--device is for a packet"),
        (["send", "--device=0"], "needs --codes and --payload"),
        (["listen", "a.cf32"], "give --codes"),
        (["listen", "a.cf32", "--codes=c.npz", "--format.frames=1"], "--format.frames needs --messages"),
        (["listen", "a.cf32", "--messages", "--slots=3"], "--slots is for packets"),
        (["send", "--text=a", "--format.spacing_hz=10e3"], "one of 30000, 15000, 7500, 3750"),
        (["send", "--text=a", "--format.spacing_hz=3750", "--format.frames=5"], "the limit is 5 s"),
        (["simulate", "--seconds=1", "--messages", "--scenario.spacing_hz=7500"], "give format.spacing_hz"),
        (["simulate", "--seconds=2", "--messages", "--messages_per_second=1e5", "--rate_hz=1e7"], "GB of memory"),
        (["simulate", "--messages"], "--messages needs --seconds"),
        (["simulate", "--seconds=1", "--moving"], "--moving needs --messages"),
    ],
)
def test_refusals(arguments, named, refused):
    assert named in refused(*arguments, "--out=a.sigmf-meta")
    assert not list(Path().iterdir())


def test_a_url_is_no_output(refused):
    assert "is a URL" in refused("simulate", "--out=s3://bucket/a.npz")
