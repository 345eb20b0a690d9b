"""Lightning's own tools, and ours: learned codes, freezing, and a start from another depth."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader

from tests.support import QUIET, SMALL, SMALL_FLAGS, logged, unfold
from tests.training.helpers import FEW, FIT, STILL, assert_same_weights, few_bursts, plain_trainer
from tests.training.tiny import Tiny
from unfold import Detection, InputError, load_model, simulate
from unfold.io.checkpoint import read_checkpoint, receiver_weights
from unfold.link.draw import Split
from unfold.parts import HeadConfig, NetworkConfig
from unfold.receivers.whole import WholeConfig
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def lamp(layers=1, scenario=SMALL, **options):
    return ReceiverModule(scenario, "lamp", args={"layers": layers}, **options)


@pytest.mark.parametrize("captured", [False, True])
def test_overfit_batches_repeats_the_same_bursts(captured):
    seen = []

    class Seen(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(complex(batch.y.sum()))

    unfold("simulate", *SMALL_FLAGS, "--bursts=9", "--out=a.npz")
    data = few_bursts(SMALL, train_bursts=8, captures="a.npz" if captured else None)
    plain_trainer(max_epochs=2, overfit_batches=2, callbacks=[Seen()], num_sanity_val_steps=0).fit(lamp(), data)
    assert seen[:2] == seen[2:] and seen[0] != seen[1]


class BelowZero(Tiny):
    def losses(self, *burst):
        return super().losses(*burst) | {"like_a_log_nmse": torch.tensor(-10.0)}


@pytest.mark.parametrize(("name", "head_follows"), [("layer_rate", False), ("", True)])
def test_the_finder_sets_a_rate_that_training_then_uses(name, head_follows):
    module, trainer = ReceiverModule(STILL, BelowZero), plain_trainer(max_steps=1, limit_val_batches=0)
    before = {key: value.clone() for key, value in module.state_dict().items()}
    finder = Tuner(trainer).lr_find(module, few_bursts(train_bursts=40), num_training=14, max_lr=0.1, attr_name=name)
    assert len(finder.results["lr"]) == 14
    torch.testing.assert_close(dict(module.state_dict()), before)
    trainer.fit(module, few_bursts())
    rates = [group["lr"] for group in trainer.optimizers[0].param_groups]
    assert rates == [finder.suggestion(), finder.suggestion() if head_follows else 0.002]


def test_so_it_does_for_a_users_optimiser():
    module = ReceiverModule(STILL, Tiny, optimizer=partial(torch.optim.SGD, lr=0.5))
    trainer = plain_trainer(max_steps=1, limit_val_batches=0)
    finder = Tuner(trainer).lr_find(module, few_bursts(train_bursts=40), num_training=14, max_lr=0.1)
    trainer.fit(module, few_bursts())
    assert trainer.optimizers[0].param_groups[0]["lr"] == finder.suggestion() < 0.5


@pytest.mark.slow
def test_the_finder_suggests_a_rate_that_lowers_the_loss_and_not_one_from_noise():
    finder = Tuner(plain_trainer(limit_val_batches=0)).lr_find(lamp(), few_bursts(SMALL), num_training=30)
    assert not any(finder.results["loss"][:10]) and min(finder.results["loss"]) < -0.01
    assert 1e-4 < finder.suggestion() < 0.3


@pytest.mark.slow
def test_the_finder_works_as_a_callback_of_the_command():
    finder = ["--trainer.callbacks=LearningRateFinder", "--trainer.callbacks.num_training_steps=14"]
    unfold(*FIT, *FEW, QUIET[0], *finder, "--trainer.max_epochs=5", "--run_name=a")
    checkpoint = read_checkpoint("runs/a/checkpoints/last.ckpt")
    assert checkpoint["global_step"] == 15 and checkpoint["unfold"]["training"]["layer_rate"] != 0.02


def test_predict_gives_detections_and_a_callback_gets_those_of_validation():
    outputs = []

    class Own(Callback):
        def on_test_batch_end(self, trainer, module, output, *_):
            outputs.append(output)
            module.log("test/devices", output["detection"].active.sum(1).float().mean(), batch_size=2)

    module, data, trainer = lamp(), few_bursts(SMALL), plain_trainer(callbacks=[Own()])
    (scores,), (predicted,) = trainer.test(module, data, verbose=False), trainer.predict(module, data)
    y, codes, truth = simulate(SMALL, 2, seed=0)
    (plain,) = trainer.predict(module, DataLoader([[y, codes]], batch_size=None))
    expected = module.eval()(y, codes)
    for detection in (predicted, plain, outputs[0]["detection"]):
        assert isinstance(detection, Detection) and detection.symbols.equal(expected.symbols)
        torch.testing.assert_close(detection.confidence, expected.confidence, atol=1e-3, rtol=0)
    assert outputs[0]["truth"].symbols.equal(truth.symbols)
    assert scores["test/devices"] == expected.active.sum() / 2 > 0


@pytest.mark.parametrize("changes", [{}, {"physical": True, "backoff_db": 3}, {"codes": "flat"}], ids=str)
def test_learned_codes_keep_their_energy_and_get_gradients_through_the_link(changes):
    scenario = replace(SMALL, activity=1, **changes)
    module = lamp(scenario=scenario, learn_codes=True, learn="codes")
    module.codebook.pairs.data += torch.randn_like(module.codebook.pairs)
    codes = module.codebook()
    torch.testing.assert_close(codes.abs().square().sum((1, 2)), torch.ones(6, 8))
    assert (torch.fft.ifft(codes, dim=-2).abs().std() < 1e-6) == (scenario.codes == "flat")
    bursts = few_bursts(scenario).dataset(Split.TRAIN).render(0, None, codes)
    bursts.y[0, 0].real.sum().backward()
    assert bursts.codes is codes and module.codebook.pairs.grad.flatten(1).any(1).all()


@pytest.mark.slow
def test_a_run_writes_its_codes_which_a_scenario_takes_and_it_resumes_exactly():
    fit = ["fit", *SMALL_FLAGS, *FEW, "--model.kind=lamp", "--model.args={layers: 1}", "--model.learn_codes=true"]
    fit += ["--model.constant_modulus=true", "--trainer.max_epochs=2", QUIET[0]]
    unfold(*fit, "--run_name=whole")
    unfold(*fit, "--trainer.max_steps=2", "--run_name=part")
    unfold("fit", "--ckpt_path=runs/part/checkpoints/last.ckpt", QUIET[0], "--run_name=rest")
    assert_same_weights("rest", "whole")
    codes = np.load("runs/whole/codes.npz")["codes"]
    assert np.abs(codes - np.load("runs/part/codes.npz")["codes"]).max() > 0.005
    assert np.abs(np.fft.ifft(codes, axis=-2)).std() < 1e-6
    loaded = ReceiverModule.load_from_checkpoint("runs/whole/checkpoints/last.ckpt")
    np.testing.assert_array_equal(loaded.codebook().detach(), codes)
    np.testing.assert_array_equal(simulate(replace(SMALL, codes="runs/whole/codes.npz")).codes, codes)
    started = lamp(learn_codes=True, start_from="runs/whole/checkpoints/last.ckpt")
    np.testing.assert_allclose(started.codebook().detach(), codes, atol=1e-6)


def test_a_users_trainer_writes_the_codes_of_a_receiver_of_samples_with_its_alphabet():
    module = ReceiverModule(STILL, Tiny, learn_codes=True, learn_alphabet=True)
    before = module.codebook().detach()
    Path("codes.npz").write_text("another codebook")
    plain_trainer(max_steps=2).fit(module, few_bursts())
    written = np.load("codes-2.npz")
    assert np.abs(written["codes"] - before.numpy()).max() > 0.001 and written["scrambler"].any()
    assert "alphabet" in written["scenario"].item() and Path("codes.npz").read_text() == "another codebook"


@pytest.mark.parametrize("freeze", [["network.layers.0", "head"], ["*.layers.0.*", "receiver.head.*"]])
def test_frozen_weights_and_statistics_stay(freeze):
    module = ReceiverModule(
        SMALL, network=NetworkConfig(layers=2, slots=6), head=HeadConfig(widths=(2,)), freeze=freeze
    )
    before = {key: value.clone() for key, value in module.receiver.state_dict().items()}
    plain_trainer(max_steps=1, limit_val_batches=0).fit(module, few_bursts(replace(SMALL, activity=0.6)))
    moved = [key for key, value in module.receiver.state_dict().items() if not value.equal(before[key])]
    assert any("layers.1" in key for key in moved) and not any("layers.0" in key or "head" in key for key in moved)


def test_a_pattern_that_freezes_nothing_or_everything_is_refused():
    with pytest.raises(InputError, match=r"'layers.1' matches no weight; they are layers\.\*\.constants"):
        lamp(freeze="layers.1")
    with pytest.raises(InputError, match="no such weights to train"):
        lamp(freeze="*")


@pytest.mark.parametrize(("layers", "said"), [(3, "Left out layers.3, layers.4"), (10, "for layers.8, layers.9.")])
def test_a_start_from_another_depth_says_what_it_copied(layers, said, capsys):
    stored, own = receiver_weights(read_checkpoint("lamp")), lamp(layers, start_from="lamp").receiver.state_dict()
    assert said in capsys.readouterr().err
    for index in range(layers):
        assert own[f"layers.{index}.constants.raw"].equal(stored[f"layers.{min(index, 7)}.constants.raw"])


def test_a_start_from_another_operator_says_so_and_a_name_may_give_the_operator(capsys):
    ReceiverModule(SMALL, "attention", network=NetworkConfig(layers=1), start_from="attention-spot")
    assert "trained with model.operator=paths, which this run does not set" in capsys.readouterr().err
    assert lamp(start_from="lamp@samples").receiver.reads == "samples"


@pytest.mark.slow
def test_the_commands_take_the_operator_from_a_models_name(refused):
    few = [*SMALL_FLAGS, "--data.test_bursts=1"]
    unfold("test", *few, "--ckpt_path=lamp@paths", "--run_name=named")
    unfold("test", "--config=runs/named/config.yaml", "--run_name=again")
    y, codes, truth = simulate(SMALL, 1, seed=0)
    expected = load_model("lamp@paths", **vars(SMALL)).losses(y, codes, truth)["nmse"].item()
    assert logged("runs/named", "test/loss_nmse") == logged("runs/again", "test/loss_nmse") == [pytest.approx(expected)]
    fit = ["fit", *SMALL_FLAGS, *QUIET, "--model.kind=lamp", "--model.args={layers: 1}", "--trainer.max_steps=1"]
    unfold(*fit, "--model.start_from=lamp@paths", "--run_name=a")
    assert read_checkpoint("runs/a/checkpoints/last.ckpt")["unfold"]["settings"]["model"]["operator"] == "paths"
    assert "keep one" in refused(*fit, "--model.start_from=lamp@paths", "--model.operator=samples")
    assert "model.operator=paths" in refused("fit", "--ckpt_path=runs/a/checkpoints/last.ckpt@samples")


def test_so_it_does_in_nested_lists_and_another_kind_is_still_refused():
    stored = receiver_weights(read_checkpoint("whole"))
    own = ReceiverModule(
        SMALL, "whole", whole=WholeConfig(rounds=8, layers=5), start_from="whole"
    ).receiver.state_dict()
    for weight in ("layers.{}.constants.raw", "sensing.em.sets.{}.raw"):
        assert own[weight.format(41)].equal(stored[weight.format(13)])
    with pytest.raises(InputError, match="do not fit"):
        lamp(start_from="oamp")
