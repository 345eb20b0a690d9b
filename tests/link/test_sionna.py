"""An independent check of the link. It needs the `sionna` extra, which `make setup` installs."""

import math
import runpy

import numpy as np
import pytest
import torch

import unfold
from tests.link.definition import modulate
from tests.support import ROOT
from unfold.link.bursts import Simulator
from unfold.link.direct import Channel
from unfold.link.modem import spread
from unfold.link.scenario import Scenario

phy = pytest.importorskip("sionna.phy")


def test_sionnas_channel_and_demodulator_give_our_y():
    scenario = Scenario(devices=2, activity=1, frames=2, prefix=40, array_z=2, array_y=3)
    simulator, bins = Simulator(scenario), scenario.delay_bins
    sent = simulator.transmission(0)
    frames = spread(scenario, simulator.codes.cdouble(), sent.symbols)
    waveform = torch.stack([modulate(scenario, device) for device in frames])

    # Sionna's taps are indexed [batch, receiver, antenna, transmitter, antenna, receive time, delay].
    count, length = waveform.shape[1], scenario.prefix + 1
    time, antenna = torch.arange(count + length - 1).double(), torch.arange(6).double()
    taps = torch.zeros(1, 1, 6, 2, 1, len(time), length, dtype=torch.complex128)
    for device, (along_z, along_y) in enumerate(sent.cosines):
        array = torch.exp(1j * math.pi * (antenna % 2 * along_z + antenna // 2 * along_y))
        for gain, delay, doppler in zip(
            sent.gain[device], sent.delay_samples[device], sent.doppler_hz[device], strict=True
        ):
            rotation = torch.exp(2j * math.pi * doppler * (time - delay) * scenario.sample_s)
            taps[0, 0, :, device, 0, :, int(delay)] += gain * torch.outer(array, rotation)
    received = phy.channel.ApplyTimeChannel(count, length, precision="double")(waveform[None, :, None], taps)

    # Its demodulator takes a prefix of at most one symbol, and centres the subcarriers.
    symbols = received[0, 0, :, :count].unflatten(1, (-1, scenario.symbol_samples))[..., -2 * bins :].flatten(1)
    grid = phy.ofdm.OFDMDemodulator(bins, 0, bins, precision="double")(symbols)
    grid = torch.fft.ifftshift(grid, dim=-1).reshape(3, 2, 2, 7, bins)
    y = torch.fft.fftn(torch.fft.ifft(grid, dim=-1, norm="ortho"), dim=(0, 1, 3), norm="ortho")
    expected = Channel(scenario, sent, 2).receive(frames)
    torch.testing.assert_close(y.flatten(0, 1).permute(1, 2, 3, 0), expected, atol=1e-9, rtol=0)


@pytest.mark.slow
def test_a_channel_file_from_sionna_is_decoded(tmp_path):
    np.savez(tmp_path / "paths.npz", **runpy.run_path(str(ROOT / "scripts/sionna_channel.py"))["links"](200, 35e-9, 0))
    y, codes, truth = unfold.simulate(unfold.Scenario(channel=str(tmp_path / "paths.npz"), snr_db=10), 2)
    assert truth.active.any()
    assert torch.equal(unfold.detect(y, codes).active, truth.active)
