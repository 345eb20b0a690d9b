"""`listen` and `detect` on what radios really give: interference, their own files, and breaks in timing and tuning."""

import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread

import unfold
from tests.io.recordings.test_recorders_files import frame
from tests.support import unfold as command
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.recorder import write_recording
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.listening.packets.listener import Listener, Packet
from unfold.listening.tables import PacketTable

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
LINK = {"devices": 8, "frames": 4, "prefix": 176, "array_z": 1, "array_y": 1, "physical": True, "ebn0_db": 32}
BAND = {"rate_hz": 1e6, "offset_hz": -225e3}
FLAGS = ["--codes=codes.npz", "--offset_hz=-225e3", "--out=-", "--scenario.prefix=176"]


def air(seconds=0.05, rate=150, **changes):
    """Samples, their codes, and what was sent. A packet lasts 11 ms."""
    traffic = Traffic(Scenario(**LINK | changes), seconds, rate, **BAND)
    np.savez("codes.npz", codes=traffic.codes)
    sent = list(traffic.packets())
    assert len(sent) >= 3 or not rate
    return np.concatenate(list(traffic.blocks())), traffic.codes, sent


def heard(samples, codes, **changes):
    """The rows, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = list(unfold.listen(samples, codes, **BAND | LINK | changes))
    return rows, " ".join(str(one.message) for one in caught)


def payloads(packets):
    return sorted((one.device, one.payload) for one in packets)


def printed(text):
    return sorted((int(line.split(",")[1]), line.split(",")[2]) for line in text.splitlines()[1:])


def encoded(samples, datatype):
    return Datatype.named(datatype).encode(samples, 1.2 * np.abs(samples).max())[0]


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"impulse_db": 50, "impulses_per_second": 300, "fm_db": 30},
        {"noise_burst_db": 30, "hopper_db": 25, "hump_db": 10},
        {"jammer_db": 30, "chirp_db": 20, "array_z": 4, "array_y": 2},
    ],
    ids=str,
)
def test_packets_are_heard_through_interference(keys):
    samples, codes, sent = air(**keys)
    rows, said = heard(samples, codes, **keys)
    assert payloads(rows) == payloads(sent) and not said
    if "jammer_db" in keys:
        for row, one in zip(rows, sent, strict=True):
            assert (row.cos_z, row.cos_y) == pytest.approx(one.sent.cosines[0].tolist(), abs=0.1)


@pytest.mark.slow
def test_the_closing_line_and_the_waterfall_show_what_was_suppressed(capsys):
    samples, _, sent = air(impulse_db=50, impulses_per_second=300, fm_db=30)
    write_recording(Path("a.wav"), [samples], 1e6)
    command("listen", "a.wav", *FLAGS, "--plot=a.png")
    out, err = capsys.readouterr()
    assert printed(out) == payloads(sent)
    assert "Reading a.wav as WAV of cf32 on 1 channel at 1000000 Hz" in err
    assert all(words in err.splitlines()[-1] for words in ("Suppressed", "narrowband", "impulses"))
    red, _, blue, _ = imread("a.png")[100:400, 100:900].reshape(-1, 4).T
    assert 0.01 < np.mean(red > blue + 0.3) < 0.2


@pytest.mark.slow
def test_interference_alone_gives_no_row_and_takes_the_blame():
    samples, codes, _ = air(rate=0, hopper_db=30, impulse_db=40)
    rows, said = heard(samples, codes, min_confidence=0)
    assert not rows and "interference is the likely reason" in said and "codes" not in said


@pytest.mark.slow
def test_detect_suppresses_it_too_and_blames_it_where_it_cannot(capsys):
    link = LINK | {"array_z": 2, "array_y": 2, "activity": 0.3, "jammer_db": 25, "impulse_db": 45}
    command("simulate", "--samples", "--bursts=2", "--out=a.npz", *(f"--scenario.{k}={v}" for k, v in link.items()))
    command("detect", "a.npz", "--out=b.npz", "--accelerator=cpu")
    out, err = capsys.readouterr()
    np.testing.assert_array_equal(np.load("b.npz")["symbols"], np.load("a.npz")["true_symbols"])
    assert "wideband noise from one direction" in out and not err
    command("detect", "a.npz", "--out=b.npz", "--model=unrolled")
    assert "Interference is the likely cause" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("place", [2500, 4500, 5300])
def test_a_packet_that_dropped_samples_cut_is_written_once(place):
    samples, codes, sent = air(ebn0_db=42)
    cut = round(sent[1].time_s * 1e6) + place
    rows, said = heard(np.delete(samples, np.s_[cut : cut + 2048], axis=0), codes)
    assert payloads(rows) == payloads(sent)
    assert "2048 samples" in said and "dropped" in said and "channels" not in said


@pytest.mark.slow
def test_channels_that_are_out_of_step_repeat_no_packet():
    array = {"array_z": 2, "array_y": 2}
    samples, codes, sent = air(**array)
    samples[:, 2:] = np.roll(samples[:, 2:], 1500, axis=0)
    rows, said = heard(samples, codes, **array)
    assert payloads(rows) == payloads(sent) and "1500 samples" in said and "channels are delayed by that many" in said


@pytest.mark.slow
@pytest.mark.parametrize(("error_hz", "most_lost"), [(85e3, 0), (-120e3, 1)])
def test_a_crystal_that_is_far_off_is_searched_and_the_offset_that_is_named_loses_nothing(error_hz, most_lost):
    samples, codes, sent = air(max_doppler_hz=2e3)
    samples = samples * np.exp(2j * np.pi * error_hz / 1e6 * np.arange(len(samples)))[:, None]
    rows, said = heard(samples, codes)
    assert set(payloads(rows)) <= set(payloads(sent)) and len(rows) >= len(sent) - most_lost
    rows, said = heard(samples, codes, offset_hz=float(said.split("--offset_hz=")[1].split()[0]))
    assert payloads(rows) == payloads(sent) and not said


@pytest.mark.slow
@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize(("moved_hz", "shift_hz"), [(200e3, 200e3), (5e6, 0)], ids=["within the band", "far away"])
def test_a_retuned_segment_is_followed_and_annotated_where_its_signal_lies(moved_hz, shift_hz, mirror, capsys):
    samples, _, sent = air()
    samples[20_000:] *= np.exp(-2j * np.pi * shift_hz / 1e6 * np.arange(20_000, len(samples)))[:, None]
    write_recording(Path("a.sigmf-meta"), [samples if mirror == 1 else 1j * samples.conj()], 1e6, starts=(0, 20_000))
    metadata = json.loads(Path("a.sigmf-meta").read_text())
    metadata["captures"][0] |= {"core:frequency": 2e9, "core:datetime": "2026-01-01T12:00:00.000Z"}
    metadata["captures"][1] |= {"core:frequency": 2e9 + moved_hz, "core:datetime": "2026-01-01T12:00:00.500Z"}
    Path("a.sigmf-meta").write_text(json.dumps(metadata))
    command("listen", "a.sigmf-meta", *FLAGS, "--annotations=b.sigmf-meta", *["--swap_iq"] * (mirror == -1))
    out, err = capsys.readouterr()
    assert printed(out) == payloads(sent) and "1 gaps, the first at sample 20000" in err
    assert sent[0].time_s < 0.02 < sent[-1].time_s
    for one, note in zip(sent, json.loads(Path("b.sigmf-meta").read_bytes())["annotations"], strict=True):
        later = one.time_s > 0.02
        middle_hz = 2e9 + later * moved_hz + mirror * (float(one.sent.doppler_hz[0, 0]) - later * shift_hz)
        edges = note["core:freq_lower_edge"], note["core:freq_upper_edge"]
        assert edges == pytest.approx((middle_hz - 240e3, middle_hz + 240e3), abs=200)


@pytest.mark.slow
def test_packets_that_span_steps_of_the_gain_are_heard():
    link = {"alphabet": "learned", "array_z": 1, "array_y": 1}
    codes = unfold.simulate(Scenario(**link, devices=8, codes="flat")).codes
    waves = [unfold.send(codes, device, "1b2de4c7", **link).numpy() for device in range(4)]
    samples = np.concatenate([np.pad(wave * 10 ** (29 / 20) / np.linalg.norm(wave), 5144) for wave in waves])  # 14 dB
    samples += np.random.default_rng(0).standard_normal(2 * len(samples)).view(complex) / 2**0.5
    steady = list(unfold.listen(samples, codes, **link))
    rows = list(unfold.listen(samples * 5 ** ((np.arange(len(samples)) + 15_000) // 30_000 % 2), codes, **link))
    assert payloads(rows) == [(device, "0x1b2de4c7") for device in range(4)]
    assert [row.ebn0_db for row in rows] == pytest.approx([row.ebn0_db for row in steady], abs=0.3)


@pytest.mark.slow
def test_a_kraken_needs_no_flag_for_its_rate_or_its_antennas(capsys):
    samples, _, sent = air(array_z=5)
    parts = [frame(part.astype("<c8"), rate_hz=10**6) for part in np.array_split(samples, 4)]
    Path("a.iqf").write_bytes(frame(np.ones((99, 5), "<c8"), kind=3) + b"".join(parts))
    command("listen", "a.iqf", *FLAGS)
    assert printed(capsys.readouterr().out) == payloads(sent)


@pytest.mark.parametrize("name", ["p.wav", "g001_868M_1000k.cs8"])
def test_what_send_writes_for_a_radio_is_heard(name, capsys):
    air(rate=0)
    command("send", *FLAGS[:2], FLAGS[3], "--device=5", "--payload=1b2de4c7", "--rate_hz=1e6", f"--out={name}")
    capsys.readouterr()
    command("listen", name, *FLAGS)
    assert printed(capsys.readouterr().out) == [(5, "0x1b2de4c7")]


def test_detect_reads_wav_and_headerless_files(capsys):
    samples, codes, truth = unfold.simulate(Scenario(**LINK | {"activity": 0.3}), samples=True)
    np.savez("codes.npz", codes=codes)
    for name, flags in (("a.wav", []), ("a.bin", ["--datatype=fc32"])):
        write_recording(Path(name), samples.numpy(), 480e3)
        command("detect", name, "--codes=codes.npz", "--scenario.prefix=176", "--out=b.npz", "--check=false", *flags)
        assert truth.active.any() and torch.from_numpy(np.load("b.npz")["symbols"]).equal(truth.symbols)
        assert f"Reading {name} as" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("true", "given"), [("cf32", "ci16"), ("ci16", "cf32")])
def test_a_misread_pipe_names_the_flags(true, given, monkeypatch, capsys):
    pipe(monkeypatch, encoded(air(ebn0_db=26)[0], true))
    unfold.cli.main(["listen", "-", "--rate_hz=1e6", "--channels=1", f"--datatype={given}", *FLAGS])
    assert "--datatype" in capsys.readouterr().err.partition("unfold: ")[2]


def test_an_empty_result_says_how_the_samples_were_read(monkeypatch, capsys):
    pipe(monkeypatch, encoded(air(rate=0)[0], "cu8"))
    command("listen", "-", "--rate_hz=1e6", "--datatype=cu8", "--channels=1", *FLAGS)
    warning = capsys.readouterr().err.partition("unfold: warning: ")[2]
    assert all(words in warning for words in ("cu8 on 1 channel", "--channels", "--offset_hz", "--swap_iq", "--codes"))


def test_a_loaded_model_brings_its_link():
    samples, codes, sent = air(0.04)
    assert payloads(unfold.listen(samples, codes, model=unfold.load_model("whole", **LINK), **BAND)) == payloads(sent)


def test_no_column_prints_a_negative_zero(capsys):
    with PacketTable(None, Listener.formats) as table:
        table.add(Packet(-1e-12, 0, "0x00", -1e-3, -1e-6, -1e-6, -1e-3, 1.0))
    assert "-" not in capsys.readouterr().out
