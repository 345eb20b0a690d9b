"""`detect`, `simulate` and `send` lose no data, refuse before the work, and keep the tasks' bursts apart."""

import csv
import json
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from tests.support import ROOT, SMALL, SMALL_FLAGS
from tests.support import unfold as command
from unfold.detecting.decoding import decode
from unfold.io.captures.capture import read_capture
from unfold.io.captures.codebook import read_codes, simplest
from unfold.io.files import locked
from unfold.link.bursts import Simulator
from unfold.link.payload import payload_of
from unfold.link.tasks import TASKS
from unfold.link.traffic import Traffic
from unfold.receivers.interface import Receiver

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
SIMULATE = ["simulate", *SMALL_FLAGS, "--bursts=1"]
RECORD = ["simulate", *SMALL_FLAGS, "--seconds=0.02", "--packets_per_second=300"]
DETECT = ["detect", "a.npz", "--model=lamp", "--check=false"]
SEND = ["send", "--codes=a.npz", "--device=0", "--payload=1be4"]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def add_variable(name):
    np.savez(name, **np.load(name), mine=1)


def annotate(name):
    Path(name).write_text(json.dumps(json.loads(Path(name).read_text()) | {"annotations": [{"core:sample_start": 0}]}))


def spoil(name):
    Path(name).write_bytes(b"a real pass")


@pytest.mark.parametrize(
    ("first", "change", "second", "named"),
    [
        ([*SIMULATE, "--out=b.npz"], None, [*DETECT, "--out=b.npz"], "b.npz"),
        ([*DETECT, "--out=b.npz"], None, [*SIMULATE, "--out=b.npz"], "b.npz"),
        ([*DETECT, "--out=b.npz"], add_variable, [*DETECT, "--out=b.npz"], "b.npz"),
        ([*DETECT, "--out=b.npz"], spoil, [*DETECT, "--out=b.npz", "--plot"], "b.png"),
        ([*SIMULATE, "--out=b.npz"], add_variable, [*SIMULATE, "--out=b.npz"], "b.npz"),
        ([*RECORD, "--out=b.sigmf-meta"], None, [*SEND, "--out=b.sigmf-data"], "b.sigmf-meta"),
        ([*RECORD, "--out=b.sigmf-meta"], None, [*RECORD, "--seed=2", "--out=b.sigmf-meta"], "b.codes.npz"),
        ([*RECORD, "--out=b.sigmf-meta"], None, [*SIMULATE, "--out=b.codes.npz"], "b.codes.npz"),
        ([*RECORD, "--out=b.sigmf-meta"], annotate, [*RECORD, "--out=b.sigmf-meta"], "b.sigmf-meta"),
        ([*SEND, "--out=c.cf32"], spoil, [*RECORD, "--out=b.sigmf-meta"], "b.truth.csv"),
        ([*SEND, "--out=c.cf32"], spoil, [*SEND, "--out=b.sigmf-meta"], "b.sigmf-data"),
        ([*SEND, "--out=b.cf32"], None, [*SEND, "--out=b.cf32"], "b.cf32"),
    ],
)
def test_nothing_else_is_replaced_without_the_flag(first, change, second, named, refused):
    command(*SIMULATE, "--out=a.npz")
    command(*first)
    if change:
        change(named)
    before = files()
    assert f"{named}: exists" in refused(*second)
    assert files() == before
    command(*second, "--overwrite")


@pytest.mark.parametrize(
    ("arguments", "other"),
    [
        ([*SIMULATE, "--out=b.mat"], "--seed=2"),
        ([*RECORD, "--out=b.sigmf-meta"], "--scenario.snr_db=9"),
        ([*DETECT, "--out=b.mat", "--plot=b.pdf"], "--slots=2"),
        ([*SEND, "--out=b.sigmf-meta"], "--device=1"),
    ],
)
def test_a_command_replaces_its_own_files_but_not_while_another_writes_them(arguments, other, refused):
    command(*SIMULATE, "--out=a.npz")
    command(*arguments)
    before = files()
    with locked(Path(next(flag for flag in arguments if flag.startswith("--out="))[6:])):
        assert "another command" in refused(*arguments, other)
    assert files() == before
    command(*arguments, other)
    assert files().keys() == before.keys() and files() != before


def test_send_keeps_a_recording_whose_samples_were_replaced():
    unfold.send_message(b"hi", "a.sigmf-meta", frames=1)
    spoil("a.sigmf-data")
    with pytest.raises(unfold.InputError, match="overwrite=True"):
        unfold.send_message(b"hi", "a.sigmf-meta", frames=1)


class Widening(Receiver):
    """Each call has one more slot."""

    calls = 0

    def beliefs(self, y, codes):
        self.calls += 1
        beliefs = self.without_channel(torch.ones(len(y), 6), torch.zeros(len(y), 6, 8, 4))
        taps = torch.arange(self.calls).expand(len(y), -1)
        return beliefs._replace(taps=taps, channel=1 + beliefs.channel.repeat(1, self.calls, 1, 1, 1))


def test_a_result_widens_with_its_slots():
    y, codes, _ = unfold.simulate(SMALL, 3)
    result = decode(Widening(SMALL), "y", y, codes, batch_size=1)
    assert result.taps.tolist() == [[0, -1, -1], [0, 1, -1], [0, 1, 2]]
    assert result.channel.flatten(2).mean(2).real.equal((result.taps >= 0).float())


def test_two_threads_decode_at_once_and_share_no_state(two_threads):
    both = threading.Barrier(2, timeout=60)

    class Keeping(Receiver):
        def beliefs(self, y, codes):
            self.kept = y.real.flatten(1)[:, :6]
            both.wait()
            return self.without_channel(self.kept, torch.zeros(len(y), 6, 8, 4))

    y, codes, _ = unfold.simulate(SMALL, 4)
    assert decode(Keeping(SMALL), "y", y, codes).active.equal(y.real.flatten(1)[:, :6] > 0)


def test_a_result_too_large_for_its_file_is_refused_after_one_batch(refused, monkeypatch):
    command(*SIMULATE, "--bursts=9", "--out=a.npz")
    receiver = Widening(SMALL)
    monkeypatch.setattr("unfold.commands.detect.load_receiver", lambda *_, **__: (receiver, None))
    monkeypatch.setattr("unfold.commands.detect.MAX_MAT_BYTES", 8 * 8 * 5 * 6 * 8)
    assert "at most 8 bursts at a time, or write .npz" in refused(*DETECT, "--batch_size=1", "--out=b.mat")
    assert receiver.calls == 1


def test_a_result_that_outgrows_its_mat_file_is_not_lost(refused, monkeypatch):
    command(*SIMULATE, "--bursts=9", "--out=a.npz")
    monkeypatch.setattr("unfold.commands.detect.load_receiver", lambda *_, **__: (Widening(SMALL), None))
    command(*DETECT, "--batch_size=1", "--out=b.npz")
    monkeypatch.setattr("unfold.commands.detect.MAX_MAT_BYTES", np.load("b.npz")["channel"].nbytes - 1)
    assert "written to b.mat.npz" in refused(*DETECT, "--batch_size=1", "--out=b.mat")
    np.testing.assert_equal(dict(np.load("b.mat.npz")), dict(np.load("b.npz")))
    assert not Path("b.mat").exists()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--bursts=1000 --scenario.devices=4000 --scenario.activity=1", "true_response of shape"),
        ("--bursts=18000 --scenario.devices=4000 --scenario.activity=0", "true_symbols of shape"),
        ("--bursts=1 --samples --scenario.devices=4000 --scenario.activity=1 --scenario.prefix=65536", "GB of memory"),
    ],
)
def test_a_simulation_past_its_limits_is_refused_before_a_burst_is_drawn(flags, named, refused, monkeypatch):
    monkeypatch.delattr(Simulator, "transmission")
    assert named in refused("simulate", *flags.split(), "--out=a.npz")
    with pytest.raises(unfold.InputError, match="GB of memory"):
        unfold.simulate(bursts=10**8)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.sigmf-meta"])
def test_only_a_tasks_bursts_are_marked_and_the_default_is_not_theirs(name):
    def written(*flags):
        command("simulate", "--bursts=1", "--samples", "--overwrite", f"--out={name}", *flags)
        return read_capture(Path(name), Path("a.codes.npz") if "sigmf" in name else None, SMALL, {})

    task, plain = written("--task=set3-crowded"), written(*SMALL_FLAGS)
    assert (task.test_bursts, plain.test_bursts, written(*SMALL_FLAGS, "--seed=0").test_bursts) == (True, False, True)
    assert task.signal.equal(Simulator(TASKS["set3-crowded"].scenario).sampled(0).samples)
    assert plain.signal.equal(unfold.simulate(SMALL, samples=True).samples)
    assert not plain.codes.equal(Simulator(SMALL).codes)


def test_a_recordings_truth_is_what_its_codebook_unscrambles():
    command(*RECORD, "--scenario.pilots=2", "--out=a.sigmf-meta")
    book = read_codes(Path("a.codes.npz"))
    sent = list(Traffic(replace(SMALL, pilots=2), 0.02, 300, seed=1).packets())
    payloads = [row["payload"] for row in csv.DictReader(Path("a.truth.csv").read_text().splitlines())]
    assert payloads == [payload_of(one.sent.symbols[0], book.scenario, book.scrambler, one.device) for one in sent]
    assert payloads != [one.payload for one in sent] and {len(payload) for payload in payloads} == {len("0x123")}
    command(*SIMULATE, "--scenario.codes=a.codes.npz", "--seed=7", "--out=b.npz")
    assert read_codes(Path("b.npz")).scrambler.equal(book.scrambler)


def test_plain_payloads_survive_with_a_stored_scrambler():
    path = ROOT / "tests/io/formats/5/scrambled.codes.npz"
    assert read_codes(path).scrambler[3].tolist() == [1, 0, 3, 1, 2, 3, 0, 2]
    for payload in ("0x0000", "0x0001", "0xffff"):
        samples = np.pad(unfold.send(path, 3, payload).numpy(), 500)[:, None]
        assert [row.payload for row in unfold.listen(samples, path)] == [payload]


def test_the_pilots_level_stays_the_first():
    levels = ((2.0, 0.0), (1.0, 0.0))
    assert simplest(levels, pilots=1) == levels != simplest(levels)
