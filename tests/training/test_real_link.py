"""What training can learn on the real link: the amplifier, the last layers alone, and around a genie search."""

from dataclasses import replace

import pytest
import torch

import unfold
from unfold.cli import main
from unfold.errors import InputError
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.tasks import TASKS
from unfold.receivers.registry import ModelSpec
from unfold.receivers.soft_ic import SoftIc
from unfold.training import ReceiverModule
from unfold.training.scoreboard import losses_of

LINK = replace(TASKS["set3"].scenario, devices=6, activity=1, frames=2, prefix=64, spot_radius_km=15, ebn0_db=30)
SATURATED = replace(LINK, backoff_db=-3)


def lost(detection, truth):
    return int((detection.symbols != truth.symbols).any(-1).sum())


def adapted(scenario, steps):
    model, simulator = ModelSpec(scenario, "soft-ic", learn_amplifier=True).build(), Simulator(scenario)
    optimizer = torch.optim.Adam([model.sensing.amplifier], lr=0.05)
    for index in range(steps):
        optimizer.zero_grad()
        losses = model.losses(*simulator.sampled(index)[:2], None)
        losses["residual"].backward(inputs=[model.sensing.amplifier])
        optimizer.step()
    return model.eval().requires_grad_(False)


def test_the_residual_trains_the_curve_alone_and_labels_train_the_rest():
    model = ModelSpec(SATURATED, "soft-ic", learn_amplifier=True).build()
    losses, weights = model.losses(*Simulator(SATURATED).sampled(0)), dict(model.named_parameters())

    def moved(loss):
        gradients = torch.autograd.grad(loss, list(weights.values()), allow_unused=True, retain_graph=True)
        return {name for name, gradient in zip(weights, gradients, strict=True) if gradient is not None}

    assert moved(losses.pop("residual")) == {"sensing.amplifier"}
    assert len(others := moved(sum(losses.values()))) > 1
    assert "sensing.amplifier" not in others


@pytest.mark.parametrize(("amplifier", "turns"), [("rapp", False), ("saleh", True)])
def test_a_curve_is_learned_without_labels(amplifier, turns):
    scenario = replace(SATURATED, amplifier=amplifier, backoff_db=0)
    before, after = adapted(scenario, 0), adapted(scenario, 10)
    samples, codes, _ = Simulator(scenario, split=Split.VALIDATION).sampled(0)
    assert after(samples, codes).unexplained_db < before(samples, codes).unexplained_db / 2
    curve = 1 + torch.view_as_complex(after.sensing.amplifier)
    assert curve[1].abs() > 1.2 * curve[6].abs()
    assert bool((curve[6] / curve[1]).angle() > 0.2) == turns


def test_the_amplifier_needs_real_paths_and_an_unfolded_receiver():
    for kind in ("lamp", "unrolled"):
        with pytest.raises(InputError, match="learn_amplifier"):
            ModelSpec(kind=kind, learn_amplifier=True).build()


def test_through_the_last_layers_memory_does_not_grow_with_the_depth():
    def kept(layers, trained):
        model = ModelSpec(LINK, "lamp", args={"layers": layers}, operator="beams", trained_layers=trained).build()
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            loss = sum(model.losses(*Simulator(LINK).sampled(0)).values())
        loss.backward()
        return sum(sizes), [any(one.grad is not None for one in layer.parameters()) for layer in model.layers]

    (shallow, _), (deep, trained), (whole, _) = kept(4, 2), kept(12, 2), kept(12, None)
    assert trained == [False] * 10 + [True] * 2
    assert deep < 1.2 * shallow < 0.7 * whole


@pytest.mark.parametrize("name", ["soft-ic", "soft-ic@samples", "soft-ic@paths", "unrolled", "lamp"])
def test_the_genie_search_gives_the_true_paths(name):
    scenario = LINK if name.startswith("soft-ic") else unfold.Scenario(snr_db=10)
    model, simulator = unfold.load_model(f"{name}@genie-search", **vars(scenario)), Simulator(scenario)
    bursts = simulator.sampled(1) if model.reads == "samples" else simulator.burst(1)
    assert all(loss.isfinite() for loss in losses_of(model, bursts).values())
    with pytest.raises(InputError, match="needs the true paths"):
        model(*bursts[:2])
    model.reveal(None, bursts.truth)
    assert bursts.truth.active.any()
    assert lost(model(*bursts[:2]), bursts.truth) == 0


def test_a_run_that_trained_with_the_genie_decodes_without_it(tmp_path):
    flags = ["--model.kind=soft-ic", "--model.search=genie", "--model.learn_amplifier=true", "--task=set3"]
    flags += ["--data.train_bursts=2", "--data.validation_bursts=1", "--trainer.max_epochs=1"]
    main(["fit", *flags, f"--trainer.default_root_dir={tmp_path}", "--run_name=run"])
    assert (tmp_path / "run/amplifier.png").is_file()
    model, (samples, codes, truth) = unfold.load_model(tmp_path / "run"), Simulator(TASKS["set3"].scenario).sampled(0)
    assert model.sensing.amplifier.any()
    assert lost(model(samples, codes), truth) == 0
    assert torch.equal(torch.jit.script(model)(samples, codes).symbols, truth.symbols)


@pytest.mark.parametrize("copy", [torch.tensor, list, lambda levels: torch.view_as_real(torch.tensor(levels))])
def test_a_layer_whose_levels_would_go_stale_is_refused(copy, monkeypatch):
    build = SoftIc.__init__

    def with_copy(self, scenario, **options):
        build(self, scenario, **options)
        self.layers[0].mine = copy(scenario.levels)

    ReceiverModule(LINK, "soft-ic", learn_alphabet=True)
    monkeypatch.setattr(SoftIc, "__init__", with_copy)
    with pytest.raises(InputError, match=r"layers.0.mine is a copy .* `problem.levels`"):
        ReceiverModule(LINK, "soft-ic", learn_alphabet=True)
