import torch

from tests.support import SMALL, burst_of
from unfold.unrolled.config import NetworkConfig
from unfold.unrolled.estimate import summarise
from unfold.unrolled.network import MessagePassingNetwork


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
