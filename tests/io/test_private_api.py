"""Each of these fails if Lightning or jsonargparse changes something undocumented that we rely on."""

import re
from inspect import getsource

import pytest
import yaml
from jsonargparse import ArgumentParser
from lightning import Callback
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.core import saving
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.tuner import Tuner

from tests.support import ROOT
from tests.training.helpers import STILL, few_bursts, plain_trainer
from tests.training.tiny import Tiny
from unfold.io import private_api
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def test_nothing_else_reaches_into_the_libraries():
    private = r"\b(parser|action|logger|trainer|strategy|loop)\._[a-z]|self\._trainer|fit_loop"
    paths = (ROOT / "unfold").rglob("*.py")
    assert [path.name for path in paths if re.search(private, path.read_text(encoding="utf-8"))] == ["private_api.py"]


def test_a_parser_keeps_the_types_and_obeys_their_order():
    parser = ArgumentParser()
    parser.add_argument("--a.limit", type=float | int)
    private_api.keep_counts(parser)
    assert repr(parser.parse_args(["--a.limit=1"]).a.limit) == "1"


@pytest.mark.filterwarnings("ignore")
def test_what_a_parser_dumps_for_an_object():
    parser = ArgumentParser()
    parser.add_subclass_arguments(Callback, "a")
    dumped = yaml.safe_load(parser.dump(parser.parse_args(["--a=StochasticWeightAveraging", "--a.swa_lrs=0.1"])))
    assert dumped["a"]["init_args"]["device"].startswith(private_api.UNSERIALISED)
    assert "device" not in private_api.without_unserialised(dumped)["a"]["init_args"]


def test_a_strategy_keeps_its_start_method_and_its_synchronised_norms():
    assert private_api.start_method(DDPStrategy(start_method="fork")) == "fork"
    trainers = [plain_trainer(devices=2, strategy="ddp", sync_batchnorm=choice) for choice in (True, False)]
    assert list(map(private_api.synchronises_norms, trainers)) == [True, False]


def test_a_wandb_logger_keeps_its_arguments():
    assert private_api.wandb_arguments(WandbLogger(id="a1"))["id"] == "a1"


def test_an_average_keeps_its_model():
    (average := WeightAveraging()).setup(plain_trainer(), ReceiverModule(STILL, Tiny), "fit")
    assert private_api.averaged_model(average).use_buffers


def test_the_key_that_names_an_instantiator():
    assert all(f'"{key}"' in getsource(saving) for key in private_api.NO_INSTANTIATOR)


def test_the_finder_shows_itself(monkeypatch):
    module, seen = ReceiverModule(STILL, Tiny), []
    monkeypatch.setattr(module, "on_train_start", lambda: seen.append(private_api.rate_finder(module.trainer)))
    trainer = plain_trainer(max_steps=1, enable_checkpointing=False, limit_val_batches=0)
    Tuner(trainer).lr_find(module, few_bursts(), num_training=2)
    trainer.fit(module, few_bursts())
    assert seen[0].early_stop_threshold == 4 and seen[1] is None


def test_the_counters_of_a_trainer_and_of_its_checkpoint():
    places = []

    class Places(Callback):
        def on_train_batch_start(self, trainer, *_):
            places.append(private_api.epoch_and_batches_done(trainer))

    options = {"limit_val_batches": 0, "enable_checkpointing": False, "callbacks": [Places()]}
    first = plain_trainer(max_steps=4, **options)
    first.fit(ReceiverModule(STILL, Tiny), few_bursts(train_bursts=6))
    first.save_checkpoint("a.ckpt")
    plain_trainer(max_steps=6, **options).fit(
        ReceiverModule(STILL, Tiny), few_bursts(train_bursts=6), ckpt_path="a.ckpt"
    )
    assert [places[index] for index in (0, 1, 3, 4)] == [(0, 0), (0, 1), (1, 0), (1, 1)] and len(places) == 6
