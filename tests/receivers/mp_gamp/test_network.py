import pytest
import torch

from tests.support import SMALL, burst_of
from unfold import InputError, InputWarning, simulate
from unfold.io.export import export
from unfold.link.bursts import Simulator
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.early_stopping import EarlyStoppingNetwork
from unfold.receivers.mp_gamp.estimate import summarise
from unfold.receivers.mp_gamp.network import MessagePassingNetwork
from unfold.receivers.registry import ModelSpec


def test_the_outputs_end_where_forward_does():
    (y, codes, _), _ = burst_of(SMALL, [1, 4])
    network = MessagePassingNetwork(SMALL, NetworkConfig(layers=5, slots=9))
    *_, (burst, output) = network.outputs(y, codes)
    torch.testing.assert_close(summarise(output, burst.unit), network(y, codes))


def test_tied_layers_share_their_constants():
    sizes = [
        sum(
            value.numel()
            for value in MessagePassingNetwork(SMALL, NetworkConfig(layers=layers, tied=tied)).parameters()
        )
        for layers, tied in ((1, False), (5, True), (5, False))
    ]
    assert sizes[0] == sizes[1] < sizes[2]


@pytest.mark.parametrize("by_layer", [False, True])  # as the losses on real paths run the layers
def test_checkpointing_changes_no_gradient_and_saves_memory(by_layer):
    (y, codes, _), _ = burst_of(SMALL, [1, 4])
    gradients, saved = [], []
    for checkpointing in (False, True):
        network, sizes = MessagePassingNetwork(SMALL, NetworkConfig(slots=9, checkpointing=checkpointing)), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            _, output = list(network.outputs(y, codes))[-1] if by_layer else network.run(y, codes, None)
            loss = output.posterior.h_power.sum()
        gradients.append(torch.autograd.grad(loss, list(network.layers[:-1].parameters())))
        saved.append(sum(sizes))
    torch.testing.assert_close(*gradients)
    assert saved[1] < saved[0] / 5


DENSE = {"layers": 25, "tied": True, "slots": 0, "search_after": ()}


@torch.no_grad()
def test_each_burst_of_a_batch_settles_as_it_would_alone():
    y, codes, _ = Simulator(SMALL).bursts(range(1, 4))
    network, calls = EarlyStoppingNetwork(SMALL, NetworkConfig(**DENSE, tolerance=1e-2)), []
    network.layers[0].register_forward_hook(lambda *_: calls.append(1))
    alone = [(network(burst[None], codes).h, len(calls), calls.clear()) for burst in y]
    assert len({count for _, count, _ in alone}) > 1
    torch.testing.assert_close(network(y, codes).h, torch.cat([h for h, *_ in alone]), atol=1e-2, rtol=1e-2)


@torch.no_grad()
def test_the_calmest_iteration_of_a_diverging_burst_stands():
    y, codes, _ = Simulator(SMALL).burst(1)
    wild = {"mean_damping": 1.5, "residual_damping": 1.5}
    network = EarlyStoppingNetwork(SMALL, NetworkConfig(**DENSE, tolerance=0, constants=wild))
    levels = torch.stack([output.observed.variance.mean() for _, output in network.outputs(y, codes)])
    assert not levels[-1] < 2 * levels[0]
    assert network(y, codes).r_variance.mean() <= 1.001 * levels[0]


@pytest.mark.parametrize("settings", [{"rest": 3}, {"tolerance": 1e-3}, {"energy_threshold": -1}])
def test_settings_that_cannot_work_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        NetworkConfig(**settings)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_model_that_stops_early_is_exported_with_every_layer(tmp_path):
    spec = ModelSpec(SMALL, network=NetworkConfig(**DENSE, tolerance=1e-2))
    with pytest.warns(InputWarning, match="runs every layer"):
        export(spec.build(), spec, tmp_path / "model.pt")
    y, codes, truth = simulate(spec.scenario)
    active = torch.jit.load(tmp_path / "model.pt")(torch.view_as_real(y), torch.view_as_real(codes))[0]
    assert active[truth.active].all()
