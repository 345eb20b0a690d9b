import pytest
import torch

from tests.support import burst_of
from unfold.dsp.observation import observe
from unfold.link.array import to_antennas
from unfold.link.scenario import Scenario
from unfold.sensing.taps.acquisition import Acquisition


@pytest.mark.parametrize("frames", [2, 8, 40])
def test_acquisition_finds_each_line_of_sight_with_its_doppler(frames):
    scenario = Scenario(frames=frames)
    (y, codes, _), sent = burst_of(scenario, [3, 17, 30])
    seen, acquisition = observe(y, codes), Acquisition(scenario)
    nothing = torch.zeros(1, 0, dtype=torch.long)
    found = acquisition(to_antennas(seen.signal, 4), seen.codes, acquisition.code_table(seen.codes), nothing, 12)
    for device in (3, 17, 30):
        slot = found.taps[0].tolist().index(device * 16 + int(sent.delay_samples[device, 0]) % 16)
        doppler = sent.doppler_hz[device, 0]
        assert abs((found.f[0, slot] - doppler * scenario.symbol_s + 0.5) % 1 - 0.5) < 0.1 / (7 * frames)
        assert abs(found.g[0, slot] - doppler * scenario.sample_s) < 0.015
