"""`listen` as a service: dated rows, restarts, quiet pipes, signals, changed files and full disks."""

import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import sigmf

import unfold
from tests.listening.test_stretches import PLACES, RATE, Clicks, clicks
from tests.support import unfold as command
from unfold.errors import InputError, InputWarning
from unfold.io.files import locked
from unfold.io.recordings import pipes
from unfold.io.recordings.clock import Clock, start_of
from unfold.io.recordings.pipes import open_pipe
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import open_blocks, open_recording
from unfold.io.recordings.tuned import TunedRecording
from unfold.link.band import Band
from unfold.link.scenario import Scenario
from unfold.listening.driver import Listening
from unfold.listening.messages.listener import MessageListener
from unfold.listening.messages.report import Message
from unfold.listening.tables import PacketTable

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FORMAT = {"max_bytes": 2, "frames": 1, "code_rate": 0.5}
ROW = Message(1.5, "0x61", 500.04, -300.0, 0.0, 0.0, 40.0)


def places(rows):
    return [round(row.time_s * RATE) for row in rows]


def dated(*captures):
    write_recording(Path("a.sigmf-meta"), [np.ones(3000, np.complex64)], 1e3)
    metadata = json.loads(Path("a.sigmf-meta").read_bytes())
    metadata["captures"] = [{"core:sample_start": 1000 * index} | one for index, one in enumerate(captures)]
    Path("a.sigmf-meta").write_text(json.dumps(metadata), encoding="utf-8")
    return open_recording(Path("a.sigmf-meta"))


@contextmanager
def disk_of(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with patch.object(sys, "dont_write_bytecode", True):  # an import would leave a truncated cache
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_each_segment_counts_from_its_own_date():
    first, third = {"core:datetime": "2030-01-01T00:59:59.25+01:00"}, {"core:datetime": "2030-01-01t00:10:00z"}
    recording = dated(first, {"core:global_index": 4000}, third)
    assert [Clock(recording, 1e3).utc(time_s) for time_s in (-0.25, 1.5, 2.5)] == [
        "2029-12-31T23:59:59.000000Z",
        "2030-01-01T00:00:03.750000Z",
        "2030-01-01T00:10:00.500000Z",
    ]
    assert Clock(recording, 1e3, start_of("2031-05-05 12:00")).utc(2.5) == "2031-05-05T12:10:01.250000Z"
    assert Clock(dated({}, third), 1e3).utc(0) == "2030-01-01T00:09:59.000000Z"
    with pytest.warns(InputWarning, match="core:datetime 'noon'"):
        assert Clock(dated({"core:datetime": "noon"}), 1e3).utc(0) is None
    assert abs((start_of("now") - datetime.now(UTC)).total_seconds()) < 60


@pytest.mark.slow
def test_rows_are_dated_and_appended_in_both_formats(refused):
    unfold.send_message(b"hi", "a.sigmf-meta", **FORMAT)
    listen = ["listen", "a.sigmf-meta", "--messages", "--append"]
    for start in ("2030-01-01T00:00:00Z", "2030-01-02"):
        command(*listen, "--out=rows.jsonl", f"--start_time={start}")
        command(*listen, "--out=rows.csv", f"--start_time={start}", "--utc")
    rows = [json.loads(line) for line in Path("rows.jsonl").read_bytes().splitlines()]
    header, *lines = (line.split(",") for line in Path("rows.csv").read_text(encoding="utf-8").splitlines())
    assert list(rows[0]) == header == [*Message._fields, "utc"] and rows[0]["time_s"] == pytest.approx(0, abs=1e-6)
    assert (
        [row["utc"] for row in rows]
        == [line[-1] for line in lines]
        == [f"2030-01-0{day}T00:00:00.000000Z" for day in "12"]
    )
    assert "give --utc" in refused(*listen, "--out=rows.csv")
    assert "--utc needs --start_time" in refused(*listen, "--out=new.csv", "--utc")
    assert "start_time must be" in refused(*listen, "--out=new.csv", "--start_time=noon")


def test_appending_leaves_half_a_line_on_its_own():
    Path("a.csv").write_text("\ufeff" + ",".join(Message._fields) + "\r\n0.25,0x", encoding="utf-8")
    with PacketTable(Path("a.csv"), MessageListener.formats, append=True) as table, pytest.warns(match="last line"):
        table.add(ROW)
    assert Path("a.csv").read_text(encoding="utf-8").splitlines()[1:] == ["0.25,0x", table.line(ROW).strip()]


def test_json_lines_may_have_their_keys_in_any_order():
    Path("a.jsonl").write_text(json.dumps(ROW._asdict(), sort_keys=True) + "\n", encoding="utf-8")
    with PacketTable(Path("a.jsonl"), MessageListener.formats, append=True) as table:
        table.add(ROW)
    assert [json.loads(line)["message"] for line in Path("a.jsonl").read_bytes().splitlines()] == ["0x61"] * 2
    with pytest.raises(InputError, match="give another --out"):
        PacketTable(Path("a.jsonl"), MessageListener.formats, Clock(dated({}), 1e3), append=True)


def test_a_run_that_is_stopped_before_its_first_row_keeps_the_earlier_file(capsys):
    def stopped(*_):
        signal.raise_signal(signal.SIGTERM)
        yield from ()

    np.ones(200_000, np.complex64).tofile("g001_868M_480k.cf32")
    Path("a.csv").write_text("earlier", encoding="utf-8")
    with patch.object(Listening, "rows", stopped):
        assert unfold.cli.main(["listen", "g001_868M_480k.cf32", "--messages", "--out=a.csv", "--overwrite"]) == 143
    assert Path("a.csv").read_text(encoding="utf-8") == "earlier" and "Wrote" not in capsys.readouterr().out


def test_a_full_disk_leaves_whole_rows():
    with PacketTable(Path("a.csv"), MessageListener.formats) as table:
        with pytest.raises(InputError, match="cannot be written"), disk_of(200):
            for _ in range(3):
                table.add(ROW)
        before = Path("a.csv").read_text(encoding="utf-8")
    assert before.partition("\n")[2] == 2 * table.line(ROW)


@pytest.mark.slow
def test_nothing_is_replaced_without_overwrite(refused):
    unfold.send_message(b"hi", "a.sigmf-meta", **FORMAT)
    listen, outputs = ["listen", "a.sigmf-meta", "--messages"], ["--out=a.csv", "--plot", "--annotations=b.sigmf-meta"]
    command(*listen, "--out=a.csv", "--format.network=1")  # it hears nothing, so nothing is lost with its table
    command(*listen, *outputs)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for flags in (outputs[:1], ["--out=a.csv", "--append", "--plot"], ["--out=new.csv", outputs[2]]):
        assert "--overwrite" in refused(*listen, *flags)
    with locked(Path("a.csv")):
        assert "another command is writing it" in refused(*listen, "--out=a.csv", "--append")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    command(*listen, *outputs, "--overwrite", "--format.network=1")
    assert len(Path("a.csv").read_bytes().splitlines()) == 1
    assert not json.loads(Path("b.sigmf-meta").read_bytes())["annotations"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.wav", "a.rf64", "a.cs16"])
def test_a_full_disk_under_send_keeps_the_earlier_recording(name):
    unfold.send_message(b"a", name, **FORMAT)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match="cannot be written"), disk_of(10_000):
        unfold.send_message(b"b", name, overwrite=True, **FORMAT)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    assert [row.data for row in unfold.listen_messages(name, rate_hz=RATE, **FORMAT)] == [b"a"]


@pytest.mark.slow
def test_rows_that_the_disk_cannot_take_are_printed(capsys):
    unfold.send_message(b"hi", "a.sigmf-meta", **FORMAT)
    with disk_of(20):
        assert unfold.cli.main(["listen", "a.sigmf-meta", "--messages", "--out=a.csv"]) == 2
    out, err = capsys.readouterr()
    assert ",0x6869," in out and err.count("\n") == 1
    assert f"from time_s={out.partition(',')[0]} on went to standard output" in err


@pytest.mark.parametrize("workers", [1, 2])
def test_a_quiet_pipe_gives_all_that_has_arrived_and_then_goes_on(workers, monkeypatch):
    """Each part is written only once the rows of the part before are out."""
    monkeypatch.setattr(pipes, "QUIET_S", 0.02)
    monkeypatch.setattr(pipes, "POLL_S", 0.02)
    parts, (reader, writer) = np.split(clicks(), [31_300, 73_000]), os.pipe()  # the second cut is within a row
    with os.fdopen(reader, "rb") as stream, os.fdopen(writer, "wb", buffering=0) as radio:

        def send(part, then=lambda: None):
            threading.Thread(target=lambda: (radio.write(part.tobytes()), then()), daemon=True).start()

        send(parts[0])
        listening = Listening(open_pipe(stream, "cf32", 1, RATE), Clicks(), workers=workers)
        rows = listening.rows()
        assert places(next(rows) for _ in range(4)) == PLACES[:4]
        send(parts[1])
        assert places([next(rows)]) == PLACES[4:5]
        send(parts[2], then=listening.recording.stopping.set)
        assert places(rows) == PLACES[5:] and not listening.repeats.count


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("number", "workers", "status"), [(signal.SIGTERM, 2, 143), (signal.SIGINT, 1, 130), (signal.SIGHUP, 2, -1)]
)
def test_a_signal_to_the_whole_group_loses_no_message(number, workers, status):
    samples = np.concatenate([np.pad(unfold.send_message(bytes([one]), **FORMAT), 40_000) for one in range(4)])
    flags = ["-", "--messages", "--datatype=cf32", "--channels=1", f"--rate_hz={RATE}", f"--workers={workers}"]
    flags += [f"--format.{key}={value}" for key, value in FORMAT.items()]
    with subprocess.Popen(
        [sys.executable, "-m", "unfold", "listen", *flags, "--out=a.jsonl"],
        stdin=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # a job in the background may ignore it
    ) as process:
        process.stdin.write(samples[:-40_000].tobytes())  # when this returns, the last message is still in the pipe
        process.stdin.flush()
        process.send_signal(number)  # as `timeout` does
        time.sleep(0.01)
        os.killpg(process.pid, number)
        assert process.wait(120) == status
    rows = [json.loads(line) for line in Path("a.jsonl").read_bytes().splitlines()]
    assert [row["message"] for row in rows] == ["0x00", "0x01", "0x02", "0x03"]


class Stuck(Clicks):
    """One worker sends a signal, and none ever ends its step."""

    def findings(self, blocks, stretch):
        if stretch.first_s < 0:
            os.kill(self.parent, signal.SIGINT)
        threading.Event().wait(60)
        Path("waited").touch()
        yield from ()


def test_an_interruption_does_not_wait_for_the_workers():
    recording = open_blocks(iter([clicks()[:20_000]]))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(Listening(recording, Stuck(), workers=2).rows())
    finally:
        signal.signal(signal.SIGINT, before)
    assert not Path("waited").exists()


@pytest.mark.parametrize("loud", [np.s_[5000:5896], np.s_[:100], np.s_[-100:]], ids=["within", "ending", "starting"])
@pytest.mark.parametrize("gain", [1e4, 1e8])
def test_a_very_strong_signal_is_not_taken_for_spikes(loud, gain):
    samples = np.random.default_rng(0).standard_normal((2**14, 2), np.float32).view(np.complex64)
    samples[loud] *= gain
    tuned = TunedRecording(open_blocks(iter([samples])), Band.of(Scenario(frames=1, prefix=112)))
    np.testing.assert_array_equal(next(tuned.blocks()), samples)


def replace_it():
    (10 * np.fromfile("g001_868M_480k.cf32", np.complex64)).tofile("new")
    Path("new").replace("g001_868M_480k.cf32")


def extend_it():
    with Path("g001_868M_480k.cf32").open("ab") as file:
        file.write(np.ones(1000, np.complex64).tobytes())


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(("change", "refused"), [(replace_it, True), (extend_it, False)])
def test_rows_never_mix_two_recordings(change, workers, refused):
    clicks()
    rows = Listening(open_recording(Path("g001_868M_480k.cf32")), Clicks(), workers=workers).rows()
    found = [next(rows)]
    change()
    if refused:
        with pytest.raises(InputError, match="was replaced"):
            found.extend(rows)
    else:
        found.extend(rows)
        assert places(found) == PLACES
    assert [row.value for row in found] == list(range(1, len(found) + 1))


@pytest.mark.parametrize(("suffix", "compression"), [(".sigmf", None), (".sigmf.gz", "gz")])
def test_workers_do_not_unpack_an_archive_themselves(suffix, compression):
    write_recording(Path("a.sigmf-meta"), [clicks()], RATE)
    sigmf.fromfile("a.sigmf-meta").archive(f"b{suffix}", compression=compression)
    listening = Listening(open_recording(Path(f"b{suffix}")), Clicks(), workers=2)
    assert listening.recording.shareable == (not compression) and places(listening.rows()) == PLACES
