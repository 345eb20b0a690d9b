"""What every learned receiver of `y` promises."""

from itertools import product

import numpy as np
import pytest
import torch

import unfold
from tests.support import burst_of
from unfold.errors import InputWarning
from unfold.evaluation.scores import score
from unfold.io.checkpoint import locate
from unfold.link.bursts import Simulator, Truth
from unfold.link.scenario import Scenario
from unfold.receivers.losses import total

NMSE_DB = {"unrolled": -12, "refined": -25, "attention": -20, "lista": -11, "lamp": -11, "oamp": -12}
FEW_FRAMES = [{"frames": 1}, {"frames": 1, "on_grid": True}, {"frames": 2, "activity": 0.3}]
FITS_WRONGLY = pytest.mark.xfail(strict=True, reason="it fits y with a wrong W, and only warns")
every_model = pytest.mark.parametrize("name", NMSE_DB)
every_kind = pytest.mark.parametrize("name", ["unrolled", "refined", "attention", "oamp"])  # one of the textbook's


@pytest.mark.slow
@every_model
def test_shipped_accuracy(name):
    y, codes, truth = unfold.simulate(bursts=24, seed=7)
    scores = score(unfold.detect(y, codes, name), truth)
    is_textbook = name in ("lista", "lamp", "oamp")  # their SER is about 1e-3, with a false device now and then
    assert scores.activity_errors.sum() <= (1 if is_textbook else 0)
    assert scores.symbol_errors.sum() / truth.symbols.numel() < (0.005 if is_textbook else 0.002)
    assert 10 * scores.nmse.mean().log10() < NMSE_DB[name]
    assert locate(name).stat().st_size < 5e6


@every_kind
def test_outputs_follow_the_contract(name):
    y, codes, _ = unfold.simulate(bursts=2)
    active, symbols, probabilities, taps, channel, *_ = unfold.detect(y, codes, name)
    assert (symbols == torch.where(active[..., None], probabilities.argmax(-1), -1)).all()
    torch.testing.assert_close(probabilities.sum(-1), torch.ones(2, 40, 16))
    assert channel.shape == (*taps.shape, 16, 7, 16)
    assert not channel[taps < 0].any()
    for burst in range(2):
        used = taps[burst][taps[burst] >= 0]
        assert len(used.unique()) == len(used)
        assert (used // 16).unique().tolist() == active[burst].nonzero().flatten().tolist()


@pytest.mark.slow
@every_kind
def test_gain_batching_and_fixed_slots_change_nothing(name, monkeypatch):
    y, codes, truth = unfold.simulate(bursts=3, seed=1)
    model = unfold.load_model(name)
    expected = unfold.detect(y, codes, model, batch_size=3)
    gains, code_gains = torch.tensor([1e-7, 1, 3e4]).view(3, 1, 1, 1, 1), torch.logspace(-2, 2, 40)
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    scaled = unfold.detect(y * gains, codes * code_gains.view(40, 1, 1, 1), model, batch_size=1)
    assert torch.equal(scaled.symbols, expected.symbols)
    restored = scaled.channel / gains * code_gains[scaled.taps // 16][..., None, None, None]
    errors = score(scaled._replace(channel=restored), truth).nmse, score(expected, truth).nmse
    torch.testing.assert_close(*errors, rtol=0.02, atol=0)


@pytest.mark.slow
@every_model
def test_noise_or_zeros_give_no_device(name):
    y, codes, _ = unfold.simulate(Scenario(activity=0), bursts=12)
    y[0] = 0
    detection = unfold.detect(y, codes, name)
    assert not detection.active.any()
    assert detection.probabilities.isfinite().all()


@every_kind
def test_low_power_mode_takes_only_the_active_codes(name):
    (y, codes, truth), _ = burst_of(Scenario(frames=5, snr_db=8), [9])
    assert torch.equal(unfold.detect(y, codes[[9]], name).symbols, truth.symbols[:, [9]])


@every_kind
def test_makes_no_tensor_on_the_default_device(name):
    y, codes, _ = unfold.simulate()
    model = unfold.load_model(name)
    expected = model(y, codes)
    with torch.device("meta"):  # a tensor made without naming its device would land here, and spoil the result
        detection = model(y, codes)
    torch.testing.assert_close(detection[:5], expected[:5])


@pytest.mark.parametrize(
    ("name", "seed"), [*product(["unrolled", "refined"], range(16)), *product(["attention", "oamp"], range(6))]
)
@pytest.mark.slow
def test_outputs_and_gradients_stay_finite(name, seed):
    rng = np.random.default_rng(seed)
    scenario = Scenario(
        devices=int(rng.integers(1, 12)),
        activity=[0, 1, 0.2, 0.6][seed % 4],
        snr_db=[-30, 60, 60, -5, 20][seed % 5],
        delay_bins=int(rng.integers(3, 12)),
        doppler_bins=int(rng.integers(2, 7)),
        frames=int(rng.integers(1, 6)),
        array_z=int(rng.integers(1, 4)),
        array_y=int(rng.integers(1, 4)),
        alphabet=tuple(range(1, int(rng.integers(3, 7)))),
        profile=str(rng.choice(list("ABCD"))),
        physical=seed % 3 == 0,
    )
    model, bursts = unfold.load_model(name, **vars(scenario)), Simulator(scenario, seed).bursts(range(2))
    if seed == 0:
        bursts.y[0] = 0
    detection = model(bursts.y, bursts.codes)
    assert all(part.isfinite().all() for part in (*detection[:5], *(detection.paths or ())))
    loss = total(model.train().requires_grad_().losses(*bursts))
    loss.backward()
    assert loss.isfinite()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.filterwarnings("ignore:message passing is unreliable")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "link"),
    [
        *product(["unrolled", "refined", "attention"], FEW_FRAMES),
        ("oamp", FEW_FRAMES[0]),
        *(pytest.param("oamp", link, marks=FITS_WRONGLY) for link in FEW_FRAMES[1:]),
    ],
)
def test_no_estimate_diverges_with_few_frames(name, link, monkeypatch):
    y, codes, truth = unfold.simulate(Scenario(snr_db=20, **link), bursts=6)
    assert score(unfold.detect(y, codes, name), truth).nmse.nan_to_num().max() < 1
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)  # which allows no second attempt
    assert score(unfold.detect(y[:2], codes, name), Truth(*(part[:2] for part in truth))).nmse.nan_to_num().max() < 1.5


@every_kind
def test_a_grid_too_small_to_find_anyone_is_named(name):
    sizes = {"delay_bins": 4, "doppler_bins": 3}
    model, (y, codes, _) = unfold.load_model(name, **sizes), unfold.simulate(Scenario(frames=1, snr_db=30, **sizes))
    with pytest.warns(InputWarning) as caught:
        unfold.detect(y, codes, model)
    assert "12 chips" in str(caught[0].message)


@pytest.mark.parametrize("snr_db", [-6, 2])
@pytest.mark.slow
@every_kind
def test_confidence_is_the_chance_of_a_right_packet(name, snr_db):
    y, codes, truth = unfold.simulate(Scenario(snr_db=snr_db), bursts=16)
    detection = unfold.detect(y, codes, name)
    confidence, right = detection.confidence, (detection.symbols == truth.symbols).all(-1) & truth.active
    assert not confidence[~detection.active].any()
    assert abs(confidence.sum() - right.sum()) < 3 * (confidence * (1 - confidence)).sum().sqrt() + 1
