"""What every shipped receiver promises."""

from functools import cache, partial

import numpy as np
import pytest
import torch

import unfold
from unfold.errors import InputWarning
from unfold.evaluation.entries import shipped_receivers
from unfold.evaluation.scores import score
from unfold.io.checkpoint import locate
from unfold.link.bursts import Simulator, Truth, stack
from unfold.link.scenario import Scenario
from unfold.parts import bit_llrs, decide
from unfold.receivers.losses import total

# On the paper's link. A receiver of raw samples has 22 times the energy.
NMSE_DB = {"unrolled": -12, "refined": -25, "lista": -11, "lamp": -11, "oamp": -12}
FEW_FRAMES = [{"frames": 1}, {"frames": 1, "on_grid": True}, {"frames": 2, "activity": 0.3}]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("name", [*shipped_receivers(), "oamp@paths", "unrolled@samples"]),
]
model_of = cache(partial(unfold.load_model, alphabet=Scenario().alphabet))


def bursts_for(name, count, seed=0, **link):
    """Raw samples are long, so they have few frames unless the test says otherwise."""
    samples = model_of(name).reads == "samples"
    return unfold.simulate(Scenario(**({"frames": 3} if samples else {}) | link), count, seed, samples=samples)


@pytest.mark.heavy
def test_shipped_accuracy(name):
    signal, codes, truth = bursts_for(name, 12, seed=7)
    scores = score(model_of(name)(signal, codes), truth)
    assert scores.activity_errors.sum() == 0
    assert scores.symbol_errors.sum() / truth.symbols.numel() < (0.005 if name in ("lista", "lamp", "oamp") else 0.002)
    assert 10 * scores.nmse.mean().log10() < NMSE_DB.get(name, -19)
    assert locate(name).stat().st_size < 5e6


def test_outputs_follow_the_contract(name):
    signal, codes, _ = bursts_for(name, 2)
    active, symbols, probabilities, taps, channel, *_ = unfold.detect(signal, codes, model_of(name))
    assert active.any()
    assert (symbols == torch.where(active[..., None], probabilities.argmax(-1), -1)).all()
    torch.testing.assert_close(probabilities.sum(-1), torch.ones(2, 40, 16))
    assert channel.shape == (*taps.shape, 16, 7, 16)
    assert not channel[taps < 0].any()
    for burst in range(2):
        used = taps[burst][taps[burst] >= 0]
        assert len(used.unique()) == len(used)
        assert (used // 16).unique().tolist() == active[burst].nonzero().flatten().tolist()

    beliefs = model_of(name).beliefs(signal, codes)
    assert torch.equal(decide(beliefs).symbols, symbols)
    bits = (bit_llrs(beliefs) > 0).long()
    assert torch.equal((2 * bits[..., 0] + bits[..., 1])[active], symbols[active])


def test_gain_batching_and_fixed_slots_change_nothing(name, monkeypatch):
    signal, codes, truth = bursts_for(name, 2, seed=1)
    model = model_of(name, slots=16)
    expected = model(signal, codes)
    gains, code_gains = torch.tensor([1e-7, 3e4]), torch.logspace(-2, 2, 40)
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    louder = signal * gains.view(2, *[1] * (signal.dim() - 1)), codes * code_gains.view(40, 1, 1, 1)
    scaled = unfold.detect(*louder, model, batch_size=1, check=False)
    assert expected.active.any()
    assert torch.equal(scaled.symbols, expected.symbols)
    restored = scaled.channel / gains.view(2, 1, 1, 1, 1) * code_gains[scaled.taps // 16][..., None, None, None]
    errors = score(scaled._replace(channel=restored), truth).nmse, score(expected, truth).nmse
    torch.testing.assert_close(*errors, rtol=0.02, atol=2e-4)


def test_noise_or_zeros_give_no_device(name):
    signal, codes, _ = bursts_for(name, 12, activity=0)
    signal[0] = 0
    detection = model_of(name)(signal, codes)
    assert not detection.active.any()
    assert detection.probabilities.isfinite().all()


@pytest.mark.heavy
def test_a_strong_device_leaves_no_false_one(name):
    signal, codes, truth = bursts_for(name, 4 if model_of(name).reads == "samples" else 16, snr_db=30)
    assert torch.equal(model_of(name)(signal, codes).active, truth.active)


def test_low_power_mode_takes_only_the_active_codes(name):
    signal, codes, truth = bursts_for(name, 1, frames=5, snr_db=8, devices=1, activity=1)
    assert torch.equal(unfold.detect(signal, codes, model_of(name)).symbols, truth.symbols)


def test_makes_no_tensor_on_the_default_device(name):
    signal, codes, _ = bursts_for(name, 1)
    expected = model_of(name)(signal, codes)
    with torch.device("meta"):  # a tensor made without naming its device would land here, and spoil the result
        detection = model_of(name)(signal, codes)
    torch.testing.assert_close(detection[:5], expected[:5])


@pytest.mark.filterwarnings("ignore::unfold.errors.InputWarning")
@pytest.mark.parametrize("seed", range(6))
def test_outputs_and_gradients_stay_finite(name, seed):
    rng = np.random.default_rng([seed, len(name)])
    scenario = Scenario(
        devices=int(rng.integers(1, 12)),
        activity=[0, 1, 0.2, 0.6][seed % 4],
        snr_db=[-30, 60, 60, -5, 20][seed % 5],
        delay_bins=int(rng.integers(3, 12)),
        doppler_bins=int(rng.integers(2, 7)),
        frames=int(rng.integers(1, 6)),
        prefix=int(rng.integers(16, 60)),
        array_z=int(rng.integers(1, 4)),
        array_y=int(rng.integers(1, 4)),
        alphabet=tuple(range(1, int(rng.integers(3, 7)))),
        profile=str(rng.choice(list("ABCD"))),
        physical=seed % 3 == 0,
    )
    model, simulator = unfold.load_model(name, **vars(scenario)), Simulator(scenario, seed)
    signal, codes, truth = stack(
        [(simulator.sampled if model.reads == "samples" else simulator.burst)(i) for i in (0, 1)]
    )
    if seed == 0:
        signal[0] = 0
    detection = model(signal, codes)
    assert all(part.isfinite().all() for part in detection.tensors().values())
    loss = total(model.train().requires_grad_().losses(signal, codes.requires_grad_(), truth))
    loss.backward()
    assert loss.isfinite()
    gradients = [weight.grad for weight in (codes, *model.parameters()) if weight.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert len(gradients) > 1 or not detection.active.any()


@pytest.mark.filterwarnings("ignore:message passing is unreliable")
@pytest.mark.parametrize("link", FEW_FRAMES)
@pytest.mark.heavy
def test_no_estimate_diverges_with_few_frames(name, link, monkeypatch):
    signal, codes, truth = bursts_for(name, 2 if model_of(name).reads == "samples" else 6, snr_db=20, **link)
    assert truth.active.any(1).all()
    assert (score(model_of(name)(signal, codes), truth).nmse < 1).all()
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)  # which allows no second attempt
    found = model_of(name, slots=32)(signal[:1], codes)
    assert (score(found, Truth(*(part[:1] for part in truth))).nmse < 1.5).all()


def test_a_grid_too_small_to_find_anyone_is_named(name):
    sizes = {"delay_bins": 4, "doppler_bins": 3}
    model, (signal, codes, _) = model_of(name, **sizes), bursts_for(name, 1, frames=1, snr_db=30, **sizes)
    with pytest.warns(InputWarning) as caught:
        unfold.detect(signal, codes, model)
    assert "12 chips" in str(caught[0].message)


@pytest.mark.heavy
def test_confidence_is_the_chance_of_a_right_packet(name):
    signal, codes, truth = bursts_for(name, 12, snr_db=-13 if model_of(name).reads == "samples" else -5)
    detection = model_of(name)(signal, codes)
    confidence, right = detection.confidence, (detection.symbols == truth.symbols).all(-1) & truth.active
    assert 0 < right.sum() < detection.active.sum()
    assert not confidence[~detection.active].any()
    assert abs(confidence.sum() - right.sum()) < 3 * (confidence * (1 - confidence)).sum().sqrt() + 1
