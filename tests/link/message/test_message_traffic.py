import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.link.definition import propagate
from unfold import InputError
from unfold.link.message.coding import to_symbols
from unfold.link.message.format import MessageFormat
from unfold.link.message.traffic import MessageTraffic, later
from unfold.link.message.transmitter import sample_message, to_frames
from unfold.link.modem import to_subcarriers
from unfold.link.presets import SPOT
from unfold.link.scenario import Scenario

pytestmark = pytest.mark.slow  # the first to run imports Sionna
TINY = MessageFormat(max_bytes=2, frames=1, code_rate=0.5)
QUIET = Scenario(**SPOT, array_z=2, array_y=1, cn0_dbhz=250)


def recording(traffic, size=2**14):
    return np.concatenate(list(traffic.blocks(size)))


def test_a_message_passes_through_the_links_own_channel():
    traffic = MessageTraffic(replace(QUIET, backoff_db=3), TINY, 0.04, 30, seed=0)
    (message,) = traffic.packets()
    start, fraction = divmod(message.time_s * 480e3, 1)
    frames = to_frames(TINY, to_symbols(TINY, bytes.fromhex(message.payload[2:]))) / math.sqrt(TINY.symbols)
    sent = message.sent._replace(delay_samples=message.sent.delay_samples + fraction)
    expected = propagate(
        replace(traffic.scenario, alphabet=tuple(1 + 1e-6 * np.arange(4))), frames[None].to(torch.complex128), sent
    )
    found = recording(traffic)[int(start) :][: len(expected)]
    assert abs(found - expected.numpy()).max() < 1e-3 * abs(found).max()


def test_time_follows_the_dopplers_rate():
    frames, (start, step, bend) = torch.randn(20, 7, 16, dtype=torch.complex64), (-3.2, 0.48, -4e-10)
    index = torch.arange(100_000, dtype=torch.float64)[10::97]
    time = start + step * index + bend * index**2 / 2  # two samples from a straight line
    tones = torch.exp(2j * math.pi * time[:, None] * torch.arange(16) / 16) / 4
    expected = (to_subcarriers(frames)[(time // 352).long()] * tones).sum(1)
    assert (sample_message(frames, start, step, 100_000, bend)[10::97] - expected).abs().mean() < 0.02


@pytest.mark.parametrize("noise", [{"cn0_dbhz": 60}, {"ebn0_db": 60 - TINY.bit_rate_db}])
@pytest.mark.parametrize("rate_hz", [480e3, 1e6])
def test_cn0_is_a_unit_devices_power_on_all_antennas_over_the_noise_density(noise, rate_hz):
    flat = replace(QUIET, delay_spread_s=0)
    clean = MessageTraffic(flat, TINY, 0.04, 30, rate_hz, seed=0)
    noisy = MessageTraffic(replace(flat, **{"cn0_dbhz": None} | noise), TINY, 0.04, 30, rate_hz, seed=0)
    (message,), signal = clean.packets(), recording(clean)
    paths = message.sent.gain * torch.exp(2j * math.pi * message.sent.doppler_hz * TINY.airtime_s / 2)
    gain = float(paths.sum().abs() ** 2 * clean.antenna_gain.abs().square().mean())
    power = (abs(signal) ** 2).sum() / rate_hz / TINY.airtime_s / gain
    assert 10 * math.log10(power / ((recording(noisy) - signal).var() / rate_hz)) == pytest.approx(60, abs=0.1)


def test_the_samples_do_not_depend_on_the_blocks_and_every_impairment_counts():
    traffic = MessageTraffic(replace(QUIET, cn0_dbhz=60), TINY, 0.06, 100)
    plain = recording(traffic)
    assert np.array_equal(plain, recording(traffic, 1000))
    for key in ("linewidth_hz", "backoff_db", "strangers", "tone_db", "antenna_phase_deg", "jammer_db"):
        impaired = MessageTraffic(replace(QUIET, cn0_dbhz=60, **{key: 3}), TINY, 0.06, 100)
        assert abs(recording(impaired) - plain).max() > 1e-3 * abs(plain).max(), key


def test_any_number_of_devices_send_at_once():
    messages = list(MessageTraffic(replace(QUIET, devices=1), MessageFormat(), 1.6, 200).packets())
    assert 160 < len({one.payload for one in messages}) == len(messages) < 240
    assert all(len(one.payload) == 42 for one in messages)


def test_a_moving_satellite_sweeps_the_doppler_at_the_messages_own_rate():
    scenario = replace(QUIET, elevation_deg=60, clock_ppm=0, spot_radius_km=0)
    assert later(scenario.spot, 0).elevation_deg == pytest.approx(60)
    messages = list(MessageTraffic(scenario, TINY, 100, 1, moving=True).packets())
    time_s, doppler, rate = np.array(
        [(one.time_s, one.sent.doppler_hz[0, 0], one.sent.doppler_rate_hz_per_s[0]) for one in messages]
    ).T
    assert doppler[0] > 20e3 and doppler[-1] < -20e3
    assert np.diff(doppler) == pytest.approx((rate[1:] + rate[:-1]) / 2 * np.diff(time_s), abs=12)


@pytest.mark.parametrize(
    ("scenario", "keys", "cause"),
    [
        (QUIET, {"seconds": 0.01}, "too short for a message"),
        (QUIET, {"seconds": 1, "messages_per_second": -1}, "messages_per_second"),
        (QUIET, {"seconds": 900, "moving": True}, "below the spot's horizon"),
        (Scenario(), {"seconds": 1, "moving": True}, "scenario.elevation_deg"),
        (Scenario(delay_bins=8), {"seconds": 1}, "scenario.delay_bins"),
    ],
)
def test_bad_settings_are_named(scenario, keys, cause):
    with pytest.raises(InputError, match=cause):
        MessageTraffic(scenario, TINY, **keys)
