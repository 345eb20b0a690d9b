"""`listen`: packets at any time, in recordings at any rate."""

import csv
import io
import json
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from tests.support import ROOT
from tests.support import unfold as command
from unfold.dsp.tuner import Tuner
from unfold.link.band import Band
from unfold.link.draw import Split
from unfold.link.presets import SET_3
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.numerics import phasor, power

LINK = {"devices": 8, "frames": 3, "prefix": 112, "array_z": 2, "array_y": 2, "physical": True, "ebn0_db": 36}
FLAGS = [f"--scenario.{key}={value}" for key, value in LINK.items()]
SECONDS, RATE = 0.04, 250  # a packet lasts 5.6 ms


def assert_heard(rows, sent):
    assert len(sent) > 4
    assert [(row.device, row.payload) for row in rows] == [(one.device, one.payload) for one in sent]
    assert [row.time_s for row in rows] == pytest.approx([one.time_s for one in sent], abs=5e-7)


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def air(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    band = ["--rate_hz=1e6", "--offset_hz=-240e3", "--datatype=ci16"]
    command("simulate", *FLAGS, *band, f"--seconds={SECONDS}", f"--packets_per_second={RATE}", "--out=air.sigmf-meta")
    return ["listen", "air.sigmf-meta", "--codes=air.codes.npz", "--out=out.csv"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("band", "changes"),
    [
        ({}, {}),
        ({"offset_hz": -225e3}, {"tone_db": 25, "dc_db": 20, "antenna_phase_deg": 180}),
        ({"rate_hz": 2.048e6, "offset_hz": 100e3}, {"alphabet": "learned", "ebn0_db": 22}),
        ({"rate_hz": 777_777.7, "offset_hz": -200e3}, {"array_z": 1, "array_y": 1}),
    ],
)
def test_overlapping_packets_are_heard(band, changes):
    traffic = Traffic(Scenario(**LINK | changes), SECONDS, RATE, **band)
    rows, sent = list(unfold.listen(traffic.blocks(), traffic.codes, **band, **LINK | changes)), list(traffic.packets())
    assert min(np.diff([one.time_s for one in sent])) < traffic.scenario.airtime_s / 2
    assert_heard(rows, sent)
    for row, one in zip(rows, sent, strict=True):
        assert row.doppler_hz == pytest.approx(float(one.sent.doppler_hz[0, 0]), abs=30)
        gain_db = 10 * float((power(one.sent.gain.sum()) * power(one.sent.antenna_gain).mean()).log10())
        assert row.ebn0_db == pytest.approx(traffic.scenario.ebn0_db + gain_db, abs=2)


def test_the_result_does_not_depend_on_the_blocks():
    traffic = Traffic(Scenario(**LINK), SECONDS, RATE, 1e6, -240e3)
    samples, band = np.concatenate(list(traffic.blocks())), {"rate_hz": 1e6, "offset_hz": -240e3}
    ragged = np.split(samples, [0, 1, 999, 17_000, 17_001])
    whole = list(unfold.listen(samples, traffic.codes, **band, **LINK))
    assert whole and list(unfold.listen(ragged, traffic.codes, **band, **LINK)) == whole


def test_rows_come_before_the_recording_ends():
    traffic = Traffic(Scenario(**LINK), 100, RATE)
    blocks = traffic.blocks(1000)
    assert next(unfold.listen(blocks, traffic.codes, **LINK)).payload == next(traffic.packets()).payload
    assert not torch.is_inference_mode_enabled()
    assert next(blocks, None) is not None


@pytest.mark.parametrize("margin", [0, 4001])
def test_what_send_writes_is_heard_even_with_no_noise_or_margin(margin):
    codes, band = unfold.simulate(Scenario(**LINK)).codes, {"rate_hz": 1e6, "offset_hz": -225e3}
    samples = np.pad(unfold.send(codes, 5, "1b2de4c7", **band, prefix=112), margin)
    (row,) = unfold.listen(samples, codes, **band, prefix=112)
    assert (row.device, row.payload, row.time_s) == (5, "0x1b2de4c7", pytest.approx(margin / 1e6, abs=2e-7))


@pytest.mark.parametrize("link", [{}, {"tone_db": 20}])
def test_noise_gives_no_row_and_no_warning(link):
    traffic = Traffic(Scenario(**LINK | link), 0.1, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not list(unfold.listen(traffic.blocks(), traffic.codes, min_confidence=0, **LINK))


@pytest.mark.parametrize("doppler_hz", [-50e3, 0, 50e3])
def test_the_tuner_keeps_the_subcarriers_that_doppler_moves_out(doppler_hz):
    band = Band(Scenario(array_z=2, array_y=1), 1.3e6, -300e3)
    tones_hz = torch.tensor([0, 450e3], dtype=torch.float64) + doppler_hz
    recorded = phasor(torch.arange(40_000).double()[:, None] * (tones_hz - 300e3) / 1.3e6).to(torch.complex64)
    tuned = torch.cat(list(Tuner(band, 55e3).tune(recorded.split(7777))))
    assert len(tuned) == pytest.approx(40_000 * 480 / 1300, abs=1)
    expected = phasor(torch.arange(len(tuned)).double()[:, None] * tones_hz / 480e3)
    assert (tuned - expected)[500:-500].abs().max() < 0.02


@pytest.mark.slow
def test_the_command_writes_rows_a_picture_and_annotations(air):
    before = Path("air.sigmf-meta").read_bytes()
    command(*air, "--plot", "--annotations=found.sigmf-meta")
    rows, sent = table("out.csv"), table("air.truth.csv")
    assert list(rows[0]) == list(table(ROOT / "tests/io/formats/2/packets.csv")[0])
    assert [(row["device"], row["payload"]) for row in rows] == [(one["device"], one["payload"]) for one in sent]
    notes = json.loads(Path("found.sigmf-meta").read_text(encoding="utf-8"))["annotations"]
    starts = [float(one["time_s"]) * 1e6 for one in sent]
    assert [note["core:sample_start"] for note in notes] == pytest.approx(starts, abs=1)
    assert Path("out.png").stat().st_size > 10_000 and Path("air.sigmf-meta").read_bytes() == before


@pytest.mark.slow
def test_a_pipe_that_is_stopped_keeps_its_rows(air, monkeypatch):
    class Stopped(io.BytesIO):
        def read1(self, size=-1):
            if self.tell() == len(self.getvalue()):
                signal.raise_signal(signal.SIGTERM)
            return super().read1(size)

    command(*air)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Stopped(Path("air.sigmf-data").read_bytes())))
    flags = ["--datatype=ci16", "--rate_hz=1e6", "--offset_hz=-240e3", "--out=pipe.csv", "--plot"]
    assert unfold.cli.main(["listen", "-", "--codes=air.codes.npz", *flags]) == 143
    rows = table("pipe.csv")
    assert rows and rows == table("out.csv") and Path("pipe.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "named"),
    [
        ("--swap_iq", "no code explains"),
        ("--offset_hz=-120e3", "--offset_hz"),
        ("--scenario.alphabet=learned", "alphabet"),
    ],
)
def test_a_recording_that_does_not_fit_is_not_an_empty_sky(air, capsys, flag, named):
    command(*air, flag)
    assert named in next(line for line in capsys.readouterr().err.splitlines() if line.startswith("unfold: warning:"))


@pytest.mark.slow
def test_an_overload_is_named_and_the_settings_are_not_blamed():
    link = LINK | {"devices": 100, "ebn0_db": 30}
    traffic = Traffic(Scenario(**link), 0.02, 8000)
    with pytest.warns(unfold.InputWarning, match="is overloaded") as caught:
        assert len(list(unfold.listen(traffic.blocks(), traffic.codes, **link))) < 0.8 * len(list(traffic.packets()))
    assert "--offset_hz" not in str(caught[0].message)


@pytest.mark.slow
def test_the_residue_of_strong_packets_is_no_overload():
    link = LINK | {"devices": 40, "ebn0_db": 70}
    traffic = Traffic(Scenario(**link), 0.03, 600)
    with warnings.catch_warnings(action="error"):
        assert len(list(unfold.listen(traffic.blocks(), traffic.codes, **link))) > 8


@pytest.mark.parametrize(
    ("flag", "named"),
    [
        ("--model=refined", "cannot listen"),
        ("--model=lamp", "give NAME@beams"),
        ("--scenario.array_z=3", "has 4 channels"),
        ("--rate_hz=1e5", "too low"),
        ("--rate_hz=1e8", "one packet needs"),
        ("--datatype=ci8", "describe a pipe"),
        ("--annotations=air.sigmf-meta", "also an input"),
    ],
)
def test_a_refusal_leaves_the_earlier_output(air, refused, flag, named):
    Path("out.csv").write_text("earlier", encoding="utf-8")
    assert named in refused(*air, flag, "--overwrite")
    assert Path("out.csv").read_text(encoding="utf-8") == "earlier"


def test_a_start_between_the_receivers_periods_is_not_a_period_off():
    traffic = Traffic(Scenario(**SET_3, array_z=1, array_y=1), 6, 40, seed=7, split=Split.VALIDATION)
    rows = unfold.listen(traffic.blocks(), traffic.codes, alphabet=traffic.scenario.alphabet)
    found = next(row for row in rows if row.device == 30 and row.time_s > 0.16)
    assert min(abs(found.time_s - sent.time_s) for sent in traffic.packets() if sent.device == 30) < 5e-6
