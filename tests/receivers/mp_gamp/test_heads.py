import torch

import unfold
from tests.support import SMALL, burst_of
from unfold import load_model, simulate
from unfold.dsp.smoothing import smooth_over_delay
from unfold.link.scenario import Scenario
from unfold.nn.complex_layers import ComplexBatchNorm, ComplexConv
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.head.chips import chip_maps
from unfold.receivers.mp_gamp.head.features import symbol_maps
from unfold.receivers.mp_gamp.head.heads import DeviceHead, EnergyRule, HeadConfig
from unfold.receivers.mp_gamp.network import MessagePassingNetwork
from unfold.training.module import ReceiverModule


def as_channels(z):
    return torch.view_as_real(z).permute(0, 1, 4, 2, 3).flatten(1, 2)


def estimate_of(devices):
    (y, codes, truth), _ = burst_of(SMALL, devices)
    return MessagePassingNetwork(SMALL, NetworkConfig(slots=12)).requires_grad_(False)(y, codes), truth


def test_convolution_is_complex():
    conv, z = ComplexConv(3, 2, 3), torch.randn(4, 3, 5, 6, dtype=torch.complex64)
    expected = torch.nn.functional.conv2d(z, torch.complex(*conv.weight), padding=1)
    torch.testing.assert_close(conv(as_channels(z)), as_channels(expected))


def test_batch_norm_whitens():
    real = 3 * torch.randn(50, 2, 4, 4) + 1
    output = ComplexBatchNorm(2)(as_channels(torch.complex(real, 0.5 * real + torch.randn_like(real))))
    for channel in output.transpose(0, 1).reshape(2, 2, -1):
        torch.testing.assert_close(channel.mean(1), torch.zeros(2), atol=1e-5, rtol=0)
        torch.testing.assert_close(channel.cov(correction=0), torch.eye(2) / 2, atol=1e-3, rtol=0)


def test_the_papers_input_holds_every_entry_of_a_symbol():
    estimate, _ = estimate_of([1, 4])
    maps, taps = symbol_maps(estimate, torch.tensor([[0, 4]]))[0], estimate.taps[0].tolist()
    assert maps.shape == (8, 5, 6, 4 * 8)
    for symbol in range(8):
        for l in range(8):
            tap = 4 * 8 + (l - symbol) % 8
            for block, field in enumerate((estimate.w, estimate.w_variance, estimate.h, estimate.h_variance)):
                expected = field[0, taps.index(tap), l] if tap in taps else torch.zeros(5, 6)
                assert (maps[symbol, :, :, block * 8 + l] == expected).all()
    assert maps.any()


def test_energy_rule_decodes_an_easy_burst():
    estimate, truth = estimate_of([2])
    assert torch.equal(EnergyRule(SMALL)(estimate, torch.tensor([[0, 2]])).argmax(-1), truth.symbols[0, [2]])


def test_default_head_ignores_a_devices_gain_and_phase():
    (estimate, _), head, rows = estimate_of([2]), DeviceHead(SMALL, (4,)).eval(), torch.tensor([[0, 2]])
    means = {name: getattr(estimate, name) * 3j for name in ("w", "h", "r")}
    variances = {f"{name}_variance": getattr(estimate, f"{name}_variance") * 9 for name in ("w", "h", "r")}
    scaled = head(estimate._replace(**means, **variances), rows)
    torch.testing.assert_close(scaled.exp(), head(estimate, rows).exp(), atol=1e-3, rtol=0)


def test_smoothing_keeps_a_path_and_removes_noise():
    truth = unfold.simulate(unfold.Scenario(devices=4, activity=1)).truth
    channel = truth.channel(torch.arange(64)[None])
    noise, ones = torch.randn_like(channel), torch.ones(1, 64, 16)
    assert (smooth_over_delay(channel, ones, 0.0854) - channel).norm() < 0.15 * channel.norm()
    assert smooth_over_delay(noise, ones, 0.0854).norm() < 0.6 * noise.norm()


def test_chip_maps_show_an_amplifier_and_not_the_captures_gain():
    model, slopes = load_model("unrolled"), []
    for backoff_db in (None, 0):
        (y, codes, _), _ = burst_of(Scenario(snr_db=30, backoff_db=backoff_db), [3])
        maps, turned = (chip_maps(model.network(gain * y, codes), torch.tensor([[0, 3]])) for gain in (1, 50j))
        torch.testing.assert_close(turned, maps, atol=0.05, rtol=0)
        slopes.append(float(maps[..., 0].real[maps[..., 1].real > 2].mean()))  # the residual along the largest chips
    assert abs(slopes[0]) < 0.1 and slopes[1] < -0.5


def test_a_second_resnet_joins_a_trained_head_without_changing_it():
    y, codes, _ = simulate(bursts=2)
    joined = ReceiverModule(Scenario(), head=HeadConfig(chip_widths=(2,)), start_from="unrolled").eval()
    torch.testing.assert_close(joined(y, codes)[:3], load_model("unrolled")(y, codes)[:3])
