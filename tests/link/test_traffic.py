"""Recordings with random starts."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.link.definition import propagate
from tests.support import SMALL, SMALL_FLAGS, unfold
from unfold.io.recordings.recording import open_recording
from unfold.link.payload import from_hex
from unfold.link.traffic import Traffic

RADIO = replace(SMALL, physical=True, dilation=True, backoff_db=3, antenna_phase_deg=90, ebn0_db=200)


def whole(traffic, size=1000):
    return np.concatenate(list(traffic.blocks(size)))


@pytest.mark.parametrize(("rate_hz", "offset_hz", "ours", "theirs"), [(None, 0, 1, 1), (600e3, -120e3, 5, 2)])
def test_overlapping_packets_are_those_of_the_modem(rate_hz, offset_hz, ours, theirs):
    traffic = Traffic(RADIO, 0.012, 500, rate_hz, offset_hz)
    samples, packets = whole(traffic), list(traffic.packets())
    assert min(np.diff([packet.time_s for packet in packets])) < 0.6 * RADIO.airtime_s
    expected = np.zeros((round(0.012 / RADIO.sample_s), RADIO.antennas), complex)
    for time_s, device, payload, sent, _ in packets:
        assert from_hex(payload, 8, 4) == sent.symbols[0].tolist()
        codes = torch.cat([traffic.codes[device, None], torch.zeros(1, 12, 5, 8)], dim=1).cdouble() * 3**-0.5
        late = sent._replace(delay_samples=sent.delay_samples + time_s / RADIO.sample_s)
        phase = np.exp(-2j * np.pi * offset_hz * math.floor(time_s * traffic.band.rate_hz) / traffic.band.rate_hz)
        expected += propagate(RADIO, codes, late).numpy() * 3**0.5 * phase
    expected *= np.exp(2j * np.pi * offset_hz * RADIO.sample_s * np.arange(len(expected)))[:, None]
    np.testing.assert_allclose(samples[::ours], expected[::theirs], atol=1e-5)


def test_blocks_of_any_size_hold_the_same_samples():
    traffic = Traffic(replace(RADIO, ebn0_db=20, linewidth_hz=5, tone_db=0, dc_db=0, strangers=1), 0.01, 500)
    np.testing.assert_allclose(whole(traffic, 77), whole(traffic, 10**6), atol=1e-5)
    assert traffic.peak() / 2 < np.abs(whole(traffic).view(np.float32)).max() < traffic.peak()


@pytest.mark.parametrize("rate_hz", [240e3, 1e6])
def test_the_noises_density_and_the_carriers_do_not_depend_on_the_rate(rate_hz):
    scenario, variance = replace(SMALL, ebn0_db=10), 32 * 6 / 16 / 10
    noise = whole(Traffic(scenario, 0.02, 0, rate_hz))
    assert np.mean(np.abs(noise) ** 2) / rate_hz == pytest.approx(variance / 240e3, rel=0.02)
    for key in ("tone_db", "dc_db"):
        added = whole(Traffic(replace(scenario, **{key: 20}), 0.02, 0, rate_hz, -100e3)) - noise
        np.testing.assert_allclose(np.abs(added) ** 2, 100 * variance, rtol=1e-3)
        assert (np.abs(added - added[0]).max() < 1e-3) == (key == "dc_db")


def test_strangers_and_phase_noise_are_there():
    quiet = replace(SMALL, ebn0_db=200)
    crowd = Traffic(replace(quiet, strangers=20), 0.04, 0)
    assert np.mean(np.abs(whole(crowd)) ** 2) == pytest.approx(20 / 30, rel=0.15)
    assert not list(crowd.packets())
    clean, noisy = (whole(Traffic(replace(quiet, linewidth_hz=width), 0.012, 500)) for width in (0, 100))
    assert np.linalg.norm(noisy - clean) > 0.3 * np.linalg.norm(clean)


def test_starts_are_random_and_no_device_overlaps_itself():
    packets = list(Traffic(SMALL, 2, 250).packets())
    gaps = np.diff([packet.time_s for packet in packets])
    assert (gaps.mean(), gaps.std()) == pytest.approx((1 / 250, 1 / 250), rel=0.15)
    for device in range(6):
        assert np.diff([packet.time_s for packet in packets if packet.device == device]).min() > SMALL.airtime_s
    assert packets[-1].time_s < 2 - SMALL.airtime_s


@pytest.mark.parametrize(("datatype", "rate"), [("cf32", 300), ("ci8", 300), ("ci16", 0)])
def test_the_command_writes_the_recording_its_codes_and_its_truth(datatype, rate, tmp_path, capsys):
    flags = ["--seconds=0.03", f"--packets_per_second={rate}", "--rate_hz=5e5", "--offset_hz=-1e5", "--seed=2"]
    unfold("simulate", *SMALL_FLAGS, *flags, f"--datatype={datatype}", f"--out={tmp_path}/air.sigmf-meta")
    assert "warning" not in capsys.readouterr().err
    traffic, recording = Traffic(SMALL, 0.03, rate, 5e5, -1e5, seed=2), open_recording(tmp_path / "air.sigmf-meta")
    assert (recording.rate_hz, recording.length, recording.notes["offset_hz"]) == (5e5, 15_000, -1e5)
    scale = 1 if datatype == "cf32" else traffic.peak()
    np.testing.assert_allclose(whole(recording) * scale, whole(traffic), atol=0.015 * scale)
    np.testing.assert_array_equal(np.load(tmp_path / "air.codes.npz")["codes"], traffic.codes)
    header, *rows = csv.reader((tmp_path / "air.truth.csv").read_text().splitlines())
    assert (header, bool(rows)) == (["time_s", "device", "payload"], bool(rate))
    assert [row[:2] for row in rows] == [[f"{one.time_s:.7f}", str(one.device)] for one in traffic.packets()]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--seconds=0.01"], "too short for a packet"),
        (["--seconds=1", "--rate_hz=4e5"], "too low"),
        (["--seconds=1", "--bursts=2"], "not both"),
        (["--seconds=1", "--out=air.npz"], ".sigmf-meta"),
        (["--seconds=1", "--datatype=ci12"], "ci16"),
        (["--rate_hz=1e6"], "needs --seconds"),
    ],
)
def test_bad_settings_write_nothing(flags, cause, tmp_path, refused, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in refused("simulate", "--out=air.sigmf-meta", *flags)
    assert not list(tmp_path.iterdir())
