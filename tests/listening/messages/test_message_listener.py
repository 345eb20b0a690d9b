"""The receiver, from the transmitter's samples to rows. Most of these channels are written here, not simulated."""

import json
import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from unfold.dsp.beams import plane_wave
from unfold.dsp.grid import grid_of
from unfold.errors import InputError, InputWarning
from unfold.io.recordings.recording import open_blocks
from unfold.link.band import Band
from unfold.link.message.coding import to_symbols
from unfold.link.message.format import MessageFormat
from unfold.link.message.traffic import MessageTraffic
from unfold.link.message.transmitter import message_samples
from unfold.link.presets import SPOT
from unfold.link.scenario import Scenario
from unfold.listening.driver import Listening
from unfold.listening.messages import sliding, tuning
from unfold.listening.messages.cancel import cancel, rebuilt, sketched
from unfold.listening.messages.listener import MessageListener
from unfold.listening.messages.report import Message
from unfold.listening.messages.synchronise import Synchroniser, Timing
from unfold.listening.messages.tally import DECODED, FAILED

pytestmark = pytest.mark.slow
SHORT = MessageFormat(max_bytes=4, frames=2, code_rate=0.3)  # 82 ms
ONE = Band.of(Scenario(array_z=1, array_y=1))


def air(seconds, *messages, format=SHORT, band=ONE, drift=lambda since_s: 0):
    """Each message is its bytes, its start, its Doppler and its C/N0. `drift` adds to each Doppler, in Hz."""
    samples = (
        np.random.default_rng(0).standard_normal(2 * round(seconds * band.rate_hz)).view(complex)
        * (band.rate_hz / 2) ** 0.5
    )
    for data, time_s, doppler_hz, cn0_dbhz in messages:
        sent, first = message_samples(format, band, data).numpy(), round(time_s * band.rate_hz)
        sent = sent * 10 ** (cn0_dbhz / 20) / np.mean(abs(sent) ** 2) ** 0.5
        hz = np.full(len(sent), doppler_hz) + drift(np.arange(len(sent)) / band.rate_hz)
        sent = (sent * np.exp(2j * np.pi * np.cumsum(hz) / band.rate_hz))[max(-first, 0) :]
        samples[max(first, 0) :][: len(sent)] += sent[: len(samples) - max(first, 0)]
    return samples.astype(np.complex64)


def listen(samples, format=SHORT, band=ONE, rates=None):
    listening = Listening(open_blocks(iter([samples])), MessageListener(format, band, rates))
    return list(listening.rows()), listening.counts


@pytest.mark.parametrize(
    ("format", "data", "scale"),
    [
        (SHORT, bytes(4), 1e-15),
        (SHORT, b"\xff", 1e15),
        (MessageFormat(max_bytes=1, frames=1, code_rate=2 / 3), b"\0", 1),
        (MessageFormat(max_bytes=100, frames=1, code_rate=0.66), bytes(range(100)), 1),
        (MessageFormat(max_bytes=2, frames=15, code_rate=0.6, network=9), b"\x1b[", 1),
    ],
    ids=["zeros", "short", "least", "most", "long blocks"],
)
def test_what_is_sent_comes_back_without_noise_or_margins(format, data, scale):
    (row,), counts = listen(message_samples(format, ONE, data).numpy() * np.float32(scale), format)
    assert row.data == data and abs(row.time_s) < 1e-7 and +counts == {DECODED: 1}
    assert MessageListener(format, ONE).label(row) == f"0x{data.hex()}"


@pytest.mark.parametrize("band", [ONE, replace(ONE, rate_hz=1e6, offset_hz=-200e3)], ids=["native", "1 MHz"])
def test_overlapping_messages_at_any_doppler_and_strength(band):
    sent = [
        (b"weak", 0.02, 11_000, 41),
        (b"loud", 0.03, 11_100, 66),  # in the same comb
        (b"same", 0.05, -47_000, 44),
        (b"same", 0.051, 15_000, 44),  # half way between two subcarriers
        (b"at", 0.1, 3_000, 44),
        (b"once", 0.1, 3_400, 44),
    ]
    rows, counts = listen(air(0.2, *sent, band=band), band=band)
    assert [row.time_s for row in rows] == sorted(row.time_s for row in rows) and not counts[FAILED]
    rows.sort(key=lambda row: (round(row.time_s, 3), row.doppler_hz))
    for row, (data, time_s, doppler_hz, cn0_dbhz) in zip(rows, sent, strict=True):
        assert row.data == data and row.time_s == pytest.approx(time_s, abs=4e-5)
        assert (row.doppler_hz, row.cn0_dbhz) == (pytest.approx(doppler_hz, abs=15), pytest.approx(cn0_dbhz, abs=1))


def test_a_spot_at_the_weakest_satellite_on_an_array():
    scenario = Scenario(**SPOT | {"elevation_deg": 70}, array_z=2, array_y=2, cn0_dbhz=35.6, linewidth_hz=2)
    traffic = MessageTraffic(scenario, MessageFormat(), 0.9, 30, seed=1)
    rows, _ = listen(np.concatenate(list(traffic.blocks())), traffic.format, Band.of(Scenario(array_z=2, array_y=2)))
    assert len(rows) > 5
    for row, (time_s, _, payload, sent, _) in zip(rows, traffic.packets(), strict=True):
        assert (row.message, row.time_s) == (payload, pytest.approx(time_s, abs=1e-6))
        assert row.doppler_hz == pytest.approx(float(sent.doppler_hz[0, 0]), abs=10)
        assert row.doppler_rate_hz_per_s == pytest.approx(float(sent.doppler_rate_hz_per_s), abs=30)
        assert [row.cos_z, row.cos_y] == pytest.approx(sent.cosines[0].tolist(), abs=0.08)


def test_a_view_that_faces_one_spot_measures_messages_from_anywhere(monkeypatch):
    """The first message turns the view, and is cancelled before the others are tried."""
    cosines = {
        b"spot": (0.3, -0.2),
        b"near": (0.33, -0.2),
        b"rim": (0.3, -0.06),
        b"side": (0.5, 0),
        b"far": (-0.5, 0.6),
    }
    band, rows_read, count = Band.of(Scenario()), [], round(0.12 * ONE.rate_hz)
    samples = torch.randn(count, 16, dtype=torch.cfloat).numpy() * ONE.rate_hz**0.5
    for index, (data, direction) in enumerate(cosines.items()):
        sent = (data, 0.005 * index, 5e3 * index, 41 if index else 58)
        wave = plane_wave(torch.tensor(direction), grid_of(band.scenario, 0)).numpy()
        samples += (air(0.12, sent) - air(0.12))[:, None] * wave
    monkeypatch.setattr(sliding, "cancel", lambda *facts: rows_read.append(len(facts[-1])) or cancel(*facts))
    rows, _ = listen(samples, band=band)
    assert [row.data for row in rows] == list(cosines) and sorted(rows_read) == [3, 3, 16, 16, 16]
    assert [row.cn0_dbhz for row in rows] == pytest.approx([58, 41, 41, 41, 41], abs=0.7)
    assert np.array([(row.cos_z, row.cos_y) for row in rows]) == pytest.approx(np.array([*cosines.values()]), abs=0.015)


@pytest.mark.parametrize("doppler_hz", [900, -47_000])
def test_a_sketch_of_a_message_is_within_a_hundredth_of_it(doppler_hz):
    synchroniser, symbols = Synchroniser(SHORT, 1e5, 2e9), to_symbols(SHORT, b"a")
    timing = Timing(100, 7.3, 1.5, np.array([-500, doppler_hz]), round(doppler_hz / 30e3))
    gain = torch.linspace(1, 2, 2 * SHORT.blocks) * (1 + 1j)
    (first, exact), (later, rough) = (build(synchroniser, timing, gain, symbols) for build in (rebuilt, sketched))
    assert (exact[later - first :][: len(rough)] - rough).norm() < 0.1 * exact.norm()


def test_paths_of_their_own_dopplers_are_one_message():
    traffic = MessageTraffic(Scenario(array_z=1, array_y=1, cn0_dbhz=65), SHORT, 0.12, 80, seed=1)
    rows, counts = listen(np.concatenate(list(traffic.blocks())))
    assert [row.message for row in rows] == [one.payload for one in traffic.packets()] != [] and not counts[FAILED]


def test_a_low_carrier_whose_dopplers_span_less_than_the_spacing():
    band = Band.of(Scenario(array_z=1, array_y=1, carrier_hz=137e6, max_doppler_hz=0))
    rows, _ = listen(air(0.1, (b"near", 0.01, 3e3, 48), (b"far", 0.012, 14e3, 48)), band=band)
    assert [row.data for row in rows] == [b"near", b"far"]


def test_a_jammer_leaves_the_messages_and_their_directions():
    scenario = Scenario(**SPOT, cn0_dbhz=50, jammer_db=20)
    traffic = MessageTraffic(scenario, SHORT, 0.12, 80, seed=1)
    rows, _ = listen(np.concatenate(list(traffic.blocks())), band=Band.of(Scenario()))
    assert rows
    for row, one in zip(rows, traffic.packets(), strict=True):
        assert row.message == one.payload
        assert [row.cos_z, row.cos_y] == pytest.approx(one.sent.cosines[0].tolist(), abs=0.04)


def test_each_message_is_given_once_wherever_steps_and_stretches_cut(monkeypatch):
    monkeypatch.setattr(tuning, "HOP_SLOTS", 3)
    monkeypatch.setattr(tuning, "STRETCH_HOPS", 4)
    slot_s, seam_s = 56 * 352 / 480e3, MessageListener(SHORT, ONE).stretch_s
    times = sorted([seam_s - 1e-5, 2 * seam_s + 1e-5, *(slots * slot_s for slots in (0.5, 1, 3.5, 4, 7.001, 9.999))])
    sent = [(bytes([index]), time_s, 5e3 * index, 46) for index, time_s in enumerate(times)]
    rows, counts = listen(air(times[-1] + 0.1, *sent))
    assert [row.data for row in rows] == [one[0] for one in sent] and not counts[FAILED]
    assert [row.time_s for row in rows] == pytest.approx(times, abs=2e-6)


def test_a_message_just_past_the_starts_that_are_searched_waits_for_the_next_step(monkeypatch):
    monkeypatch.setattr(tuning, "HOP_SLOTS", 3)
    times = [(4 * 56 + symbols) * 352 / 480e3 for symbols in np.arange(-4, 1, 0.45)]
    sent = [(bytes([index]), time_s, 2500 * index, 48) for index, time_s in enumerate(times)]
    rows, _ = listen(air(0.3, *sent))
    assert [row.time_s for row in rows] == pytest.approx(times, abs=2e-6)


def test_a_message_sent_again_at_once_is_two_rows_and_one_cut_by_an_end_is_heard():
    twice = [(b"a", 0.1 + count * SHORT.airtime_s, 0, 50) for count in (0, 1)]
    rows, _ = listen(air(0.36, (b"cut", -0.02, 900, 50), *twice, (b"end", 0.3, -900, 50)))
    assert [row.data for row in rows] == [b"cut", b"a", b"a", b"end"]
    assert [row.cn0_dbhz for row in rows] == pytest.approx([50] * 4, abs=1)


@pytest.mark.parametrize("blank", [np.s_[24_000:], np.s_[:24_000], np.s_[12_000:33_000]])
def test_missing_samples_do_not_change_the_cn0(blank):
    samples = air(0.1, (b"cut", 0.005, 900, 55))
    samples[blank] = 0
    (row,), _ = listen(samples)
    assert row.cn0_dbhz == pytest.approx(55, abs=2)


@pytest.mark.parametrize("spacing_hz", [15e3, 7500, 3750])
def test_a_narrow_channel_reports_in_true_units(spacing_hz):
    format = MessageFormat(max_bytes=4, frames=1, code_rate=0.3, spacing_hz=spacing_hz)
    band = Band(format.link(array_z=1, array_y=1, carrier_hz=400e6), 300e3, -7.5 * spacing_hz)
    sent = [(b"one", 0.01, 9000, 45), (b"two", 0.03, -6100, 45)]
    rows, _ = listen(
        air(format.airtime_s + 0.05, *sent, format=format, band=band, drift=lambda s: -100 * s), format, band
    )
    for row, (data, time_s, doppler_hz, cn0_dbhz) in zip(rows, sent, strict=True):
        assert (row.data, row.time_s) == (data, pytest.approx(time_s, abs=1e-5))
        assert (row.doppler_hz, row.cn0_dbhz) == (pytest.approx(doppler_hz, abs=10), pytest.approx(cn0_dbhz, abs=1))


def test_a_drift_beyond_the_search_is_decoded_and_named_with_the_range_that_covers_it(recwarn):
    format = MessageFormat(max_bytes=8)
    samples = air(0.35, (b"warm", 0.02, 900, 42), format=format, drift=lambda s: 2500 * s)
    assert [row.data for row in listen(samples, format)[0]] == [b"warm"]
    assert re.search(r"drifts by 2[45]\d\d Hz/s", said := str(recwarn.pop(InputWarning).message))
    assert [row.data for row in listen(samples, format, rates=json.loads(said.split("'")[1]))[0]] == [b"warm"]
    assert not recwarn


@pytest.mark.filterwarnings("ignore:.*outside the search")
@pytest.mark.parametrize(
    "drift",
    [lambda s: 500 * np.cos(5 * s) - 500, lambda s: 600 - 600 * np.exp(-8 * s), lambda s: 300 * np.sin(5 * s)],
    ids=["falls", "settles", "returns"],
)
def test_a_drift_that_bends_is_followed(drift):
    format = MessageFormat(frames=1, spacing_hz=7500)
    band = Band.of(format.link(array_z=1, array_y=1, carrier_hz=437e6))
    sent = [(b"loud", 0.02, 3000, 55), (b"weak", 0.2, -4000, 36)]
    rows, counts = listen(air(0.85, *sent, format=format, band=band, drift=drift), format, band)
    assert not counts[FAILED]
    for row, (data, time_s, doppler_hz, cn0_dbhz) in zip(rows, sent, strict=True):
        assert (row.data, row.time_s) == (data, pytest.approx(time_s, abs=2e-5))
        assert (row.doppler_hz, row.cn0_dbhz) == (pytest.approx(doppler_hz, abs=30), pytest.approx(cn0_dbhz, abs=1))


@pytest.mark.parametrize("rates", [[5], [1, -1], [0, math.nan], [-1e5, 1e5], "ab"])
def test_a_bad_range_of_drifts_is_refused(rates):
    with pytest.raises(InputError, match="doppler_rate_hz_per_s"):
        MessageListener(MessageFormat(), ONE, rates)


@pytest.mark.parametrize(("value", "count"), [(3e38, 1), (1e12, 3), (1e20, 100), (3e38, 3000)])
def test_huge_samples_are_blanked_before_they_are_resampled(value, count):
    band = replace(ONE, rate_hz=1e6, offset_hz=-200e3)
    samples = air(0.1, (b"here", 0.01, 900, 50), band=band)
    samples[50_000 : 50_000 + count] = value
    with pytest.warns(InputWarning, match="far too large"):
        assert [row.data for row in listen(samples, band=band)[0]] == [b"here"]


def test_a_little_interference_is_not_blamed_for_a_wrong_format():
    traffic = MessageTraffic(Scenario(array_z=1, array_y=1, cn0_dbhz=55, fm_db=5, fm_width_hz=3e3), SHORT, 0.3, 20)
    listening = Listening(open_blocks(traffic.blocks()), MessageListener(replace(SHORT, network=1), ONE))
    with pytest.warns(InputWarning, match="Check that the devices use this format"):
        assert not list(listening.rows()) and "narrowband" in listening.suppressed


def test_a_dropped_buffer_repeats_a_message_but_another_device_does_not():
    listener, row = MessageListener(SHORT, ONE), Message(1.0, "0x61", 500.0, -300.0, 0, 0, 40)
    assert listener.repeats(row, row._replace(time_s=1.01, doppler_hz=497.0))
    steep = row._replace(doppler_rate_hz_per_s=-700.0)
    assert listener.repeats(steep, steep._replace(time_s=0.94))  # the lost samples hide the drift
    assert not listener.repeats(row, row._replace(time_s=1.01, doppler_hz=900.0))
    assert not listener.repeats(row, row._replace(message="0x62"))
    assert pickle.loads(pickle.dumps(listener)).format == SHORT  # as workers need


@pytest.mark.parametrize(
    ("wrong", "failed"), [({"max_bytes": 3}, 1), ({"code_rate": 0.5}, 1), ({"frames": 3}, None), ({"network": 1}, 0)]
)
def test_clear_signal_in_another_format_names_the_keys(wrong, failed):
    format = replace(SHORT, **wrong)
    with pytest.warns(InputWarning, match="CRC.*format.max_bytes=.*format.frames=.*format.code_rate=.*format.network="):
        rows, counts = listen(air(0.2, (b"abc", 0.05, 2e3, 55)), format)
    assert not rows and failed in (None, counts[FAILED])
    if failed:
        assert MessageListener(format, ONE).totals(0, counts) == "1 messages found, 0 decoded and 1 failed"


def test_noise_gives_no_row_and_no_count():
    rows, counts = listen(air(0.5))
    assert not rows and not +counts
    assert not list(MessageListener(SHORT, ONE).rows([torch.zeros(math.ceil(SHORT.samples), 1, dtype=torch.cfloat)]))
