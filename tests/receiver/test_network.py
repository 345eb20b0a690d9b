import pytest
import torch

from tests.support import SMALL, burst_of
from unfold.link.array import to_antennas
from unfold.link.scenario import Scenario
from unfold.receiver.acquisition import Acquisition
from unfold.receiver.estimate import summarise
from unfold.receiver.network import MessagePassingNetwork, NetworkConfig
from unfold.receiver.observation import observe
from unfold.receiver.scale_fit import fit_scale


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


def test_iterate_ends_where_forward_does():
    (y, codes, _), _ = burst_of(SMALL, [1, 4])
    network = MessagePassingNetwork(SMALL, NetworkConfig(layers=5, taps=9))
    torch.testing.assert_close(summarise(*list(network.iterate(y, codes))[-1]), network(y, codes))


def test_tied_layers_share_their_constants():
    sizes = [
        sum(
            value.numel()
            for value in MessagePassingNetwork(SMALL, NetworkConfig(layers=layers, tied=tied)).parameters()
        )
        for layers, tied in ((1, False), (5, True), (5, False))
    ]
    assert sizes[0] == sizes[1] < sizes[2]


def test_checkpointing_changes_no_gradient_and_saves_memory():
    (y, codes, _), _ = burst_of(SMALL, [1, 4])
    gradients, saved = [], []
    for checkpointing in (False, True):
        network, sizes = MessagePassingNetwork(SMALL, NetworkConfig(taps=9, checkpointing=checkpointing)), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            loss = network(y, codes).h.abs().sum()
        gradients.append(torch.autograd.grad(loss, list(network.layers[:-1].parameters())))
        saved.append(sum(sizes))
    torch.testing.assert_close(*gradients)
    assert saved[1] < saved[0] / 5


def test_scale_fit_is_calibrated_at_any_gain():
    levels, symbols = torch.tensor(SMALL.levels), torch.randint(4, (400, 16))
    gain = 10 ** (4 * torch.rand(400, 1) - 2)
    probabilities = fit_scale(gain * (levels[symbols] + 0.12 * torch.randn(400, 16)), (0.12 * gain) ** 2, levels).exp()
    confidence, decided = probabilities.max(-1)
    assert (decided == symbols).float().mean() > 0.85
    assert confidence.mean() == pytest.approx((decided == symbols).float().mean().item(), abs=0.015)
