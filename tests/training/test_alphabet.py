"""Training the alphabet, and a receiver that reads samples, from `fit` to the export."""

import json

import pytest
import torch

from tests.support import QUIET, SMALL_FLAGS, TINY_RECEIVER, logged, unfold, weights
from unfold import load_model
from unfold.link.bursts import Simulator, stack
from unfold.training import figures

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
LEARN = ["fit", *TINY_RECEIVER, "--model.learn_alphabet=true"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("alphabet")
    unfold(
        *LEARN, "--model.learn=alphabet", "--data.train_bursts=40", f"--trainer.default_root_dir={root}", "--run_name=a"
    )
    return root / "a"


@pytest.mark.slow
def test_the_levels_move_to_lower_the_loss_and_travel_in_the_checkpoint(run):
    losses = logged(run, "val/loss_symbols")
    assert losses[-1] < losses[0] - 0.03
    receiver, pairs = load_model(run / "checkpoints/last.ckpt", allow_import=True), weights(run)["alphabet.pairs"]
    assert receiver.scenario.complex_alphabet
    torch.testing.assert_close(receiver.levels, pairs / pairs.square().sum(1).mean().sqrt())
    assert (run / "alphabet.png").stat().st_size > 5000
    unfold("validate", f"--ckpt_path={run}/checkpoints/last.ckpt", "--allow_import", "--run_name=again")
    assert logged("runs/again", "val/loss_symbols") == pytest.approx(losses[-1:])


@pytest.mark.slow
def test_gradients_reach_the_levels_through_the_link_alone(monkeypatch):
    monkeypatch.setattr("unfold.receivers.interface.Receiver.use_levels", lambda *_: None)
    for rate in (0, 0.02):
        unfold(*LEARN, *QUIET, f"--model.alphabet_rate={rate}", f"--run_name=rate{rate}")
    assert (weights("runs/rate0")["alphabet.pairs"] - weights("runs/rate0.02")["alphabet.pairs"]).abs().max() > 0.05


@pytest.mark.slow
def test_it_resumes_exactly(refused):
    unfold(*LEARN, *QUIET, "--run_name=whole")
    unfold(*LEARN, *QUIET, "--run_name=part", "--trainer.max_steps=8")
    resume = ["fit", "--ckpt_path=runs/part/checkpoints/last.ckpt", "--allow_import", "--trainer.logger=false"]
    unfold(*resume, "--data.workers=1", "--run_name=rest")
    torch.testing.assert_close(weights("runs/rest"), weights("runs/whole"), atol=0, rtol=0)
    assert "scenario.alphabet" in refused(*resume, "--scenario.alphabet=[1,2,3,5]")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.pt", "model.pt2"])
def test_exports_read_samples_in_either_precision_and_hold_the_levels(name, run):
    checkpoint, about = run / "checkpoints/last.ckpt", {"unfold.json": ""}
    unfold("export", f"--model={checkpoint}", "--allow_import", f"--out={name}")
    script = name.endswith(".pt")
    model = torch.jit.load(name, _extra_files=about) if script else torch.export.load(name, extra_files=about).module()
    receiver, about = load_model(checkpoint, allow_import=True), json.loads(about["unfold.json"])
    assert about["reads"] == "samples"
    torch.testing.assert_close(torch.tensor(about["alphabet"]), receiver.levels)
    samples, codes, _ = stack([Simulator(receiver.scenario).sampled(index) for index in range(3)])
    for precision in (torch.float32, torch.float64):
        result = model(torch.view_as_real(samples).to(precision), torch.view_as_real(codes).to(precision))
        torch.testing.assert_close(result[:3], receiver(samples, codes)[:3])
    if script:
        with pytest.raises(torch.jit.Error, match="expected samples"):
            model(torch.view_as_real(samples[:, 1:]), torch.view_as_real(codes))


@pytest.mark.slow
def test_what_it_needs_is_named(refused, tmp_path):
    assert "complex alphabet" in refused("fit", *SMALL_FLAGS, "--model.learn_alphabet=true")
    assert "ebn0_db" in refused(*LEARN, "--scenario.ebn0_db=null")
    assert "ebn0_db" in refused(*LEARN, '--data.cases=[{"ebn0_db": null}]')
    assert "model.learn_alphabet" in refused("fit", *TINY_RECEIVER, "--model.learn=alphabet")
    assert not (tmp_path / "runs").exists()


def test_only_panels_with_data_are_drawn():
    row = {"step": 0, "val/loss": 1.0, "val/lost": 0.5, "val/aer": 0.0, "val/nmse_db": float("nan")}
    assert [axes.get_title() for axes in figures.plot_curves([row], "val").axes] == ["loss", "packet error rate"]
