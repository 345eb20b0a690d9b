"""Lightning's weight averages."""

from functools import partial

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging, WeightAveraging

from tests.support import QUIET, SMALL, logged, unfold, weights
from tests.training.helpers import FEW, FIT, STILL, assert_same_weights, few_bursts, plain_trainer
from tests.training.tiny import Tiny
from unfold import InputWarning, load_model
from unfold.io.checkpoint import read_checkpoint
from unfold.parts import HeadConfig, NetworkConfig
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
SWA = [f"--trainer.callbacks{end}" for end in ("=StochasticWeightAveraging", ".swa_lrs=0.1", ".swa_epoch_start=1")]


def trained(average, epochs):
    """One weight after each step, of which an epoch has two, and as the checkpoint holds it."""
    steps = []

    class Steps(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            steps.append(module.receiver.sharpness.item())

    trainer = plain_trainer(max_epochs=epochs, limit_val_batches=0, callbacks=[average, Steps()])
    trainer.fit(module := ReceiverModule(STILL, Tiny), few_bursts())
    stored = read_checkpoint(trainer.checkpoint_callback.best_model_path)["state_dict"]["receiver.sharpness"]
    assert stored == module.receiver.sharpness
    return torch.tensor(steps), stored


@pytest.mark.parametrize(("epochs", "start"), [(2, 1), (4, 2)])
def test_swa_is_the_mean_of_its_epochs_ends(epochs, start):
    steps, stored = trained(StochasticWeightAveraging(0.1, start), epochs)
    torch.testing.assert_close(stored, steps[2 * start - 1 :: 2].mean())


@pytest.mark.parametrize("decay", [0.5, 0.999])
def test_a_moving_average_gives_the_first_step_no_more_than_its_share(decay):
    steps, stored = trained(EMAWeightAveraging(decay=decay), 2)
    shares = decay ** torch.arange(3.0, -1, -1)
    torch.testing.assert_close(stored, shares @ steps / shares.sum())


@pytest.mark.parametrize(
    "average",
    [
        partial(StochasticWeightAveraging, 0.1, 5),
        partial(StochasticWeightAveraging, 0.1, 2),
        partial(EMAWeightAveraging, update_starting_at_step=1000),
        partial(EMAWeightAveraging, update_every_n_steps=1000),
    ],
)
def test_an_average_that_never_began_leaves_the_latest_weights(average):
    with pytest.warns(InputWarning, match="the weights were not averaged"):
        steps, stored = trained(average(), 2)
    assert stored == steps[-1] != steps[0]


@pytest.mark.slow
def test_averaged_weights_reach_the_closing_line_and_resume_exactly(capsys):
    fit = [*FIT, *FEW, QUIET[0], *SWA, "--trainer.max_epochs=3"]
    unfold(*fit, "--run_name=whole")
    line = capsys.readouterr().out
    unfold("validate", "--ckpt_path=runs/whole", FIT[1], "--run_name=again")
    assert line.endswith(f"-> {logged('runs/again', 'val/loss')[0]:.3g}.\n")
    for stop in (2, 6):
        unfold(*fit, f"--trainer.max_steps={stop}", f"--run_name=part{stop}")
        assert "were not averaged" in capsys.readouterr().err
        unfold("fit", f"--ckpt_path=runs/part{stop}", FIT[1], QUIET[0], f"--run_name=rest{stop}")
        assert_same_weights(f"rest{stop}", "whole")
    unfold("fit", "--config=runs/whole/config.yaml", *QUIET, "--run_name=repeated")
    assert_same_weights("repeated", "whole")


def test_a_running_average_leaves_tables_of_indices_alone():
    module = ReceiverModule(SMALL, network=NetworkConfig(layers=1, slots=3), head=HeadConfig("energy"))
    tables = {name: one.clone() for name, one in module.named_buffers() if not one.is_floating_point()}
    plain_trainer(max_steps=2, limit_val_batches=0, callbacks=[WeightAveraging()]).fit(module, few_bursts(SMALL))
    assert tables and all(module.get_buffer(name).equal(one) for name, one in tables.items())


@pytest.mark.slow
def test_a_running_average_resumes_exactly_and_its_alphabet_is_the_one_that_decodes():
    fit = [*FIT, *FEW, *QUIET, "--model.learn_alphabet=true", "--trainer.callbacks=EMAWeightAveraging"]
    unfold(*fit, "--run_name=whole")
    unfold(*fit, "--trainer.max_steps=2", "--run_name=part")
    unfold("fit", "--ckpt_path=runs/part", FIT[1], QUIET[0], "--run_name=rest")
    assert_same_weights("rest", "whole")
    pairs, model = weights("runs/whole")["alphabet.pairs"], load_model("runs/whole", allow_import=True)
    torch.testing.assert_close(model.levels, pairs / pairs.square().sum(1).mean().sqrt())
