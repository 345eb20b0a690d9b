"""Stored files still open. Never rewrite a folder in formats/: add one for a new version.

The folder release-COMMIT holds what the commands of that release wrote. Its export lacks only torch's debug records.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

from tests.support import unfold, weights
from unfold import Scenario, load_model
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.sweep_folder import SweepFolder
from unfold.io.captures.codebook import read_codes
from unfold.io.checkpoint import read_checkpoint
from unfold.io.config import read_config
from unfold.io.own_link import simulator_for
from unfold.io.recordings.recording import open_recording
from unfold.link.traffic import Traffic
from unfold.training import ReceiverModule


def holding(name):
    """Run a test in a copy of each version's folder that holds this file."""
    folders = sorted(path.parent for path in Path(__file__).parent.glob(f"formats/*/{name}"))
    assert folders
    return pytest.mark.parametrize("stored", folders, ids=lambda path: path.name, indirect=True)


@pytest.fixture(autouse=True)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    # Figures are still built from the stored state. Rendering them would take most of the time.
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Image.new("L", (1, 1)).save(path, "PNG"))


@holding("result.npz")
def test_a_capture_and_a_checkpoint_give_the_stored_result():
    unfold("detect", "capture.npz", "--model=model.ckpt", "--out=again.npz")
    old, new = np.load("result.npz"), np.load("again.npz")
    assert old["active"].any()
    assert set(old) <= set(new)
    np.testing.assert_array_equal(new["symbols"], old["symbols"])
    np.testing.assert_allclose(new["channel"].sum(1), old["channel"].sum(1), atol=0.02)


@holding("config.yaml")
@pytest.mark.heavy
def test_a_checkpoint_resumes_with_its_config():
    unfold("fit", "--config=config.yaml", "--ckpt_path=model.ckpt", "--trainer.max_epochs=2", "--run_name=again")
    assert Path("runs/again/checkpoints/last.ckpt").is_file()


@holding("model.ckpt")
@pytest.mark.heavy
def test_a_checkpoint_resumes_alone():
    stored = read_checkpoint("model.ckpt")
    unfold("fit", "--ckpt_path=model.ckpt", "--trainer.max_epochs=2", "--trainer.logger=false", "--run_name=again")
    resumed = read_checkpoint("runs/again/checkpoints/last.ckpt")
    data, trainer = (stored["unfold"]["settings"][key] for key in ("data", "trainer"))
    steps = 2 * data["train_bursts"] // (data["batch_size"] * trainer.get("accumulate_grad_batches", 1))
    assert stored["global_step"] < resumed["global_step"] == steps


@holding("sweep")
def test_a_sweep_folder_keeps_its_records_and_takes_another_burst():
    (before,) = SweepFolder(Path("sweep")).read()[1].values()
    unfold("sweep", "--receivers=[genie]", "--values=[-5]", "--max_bursts=4", "--out=sweep")
    (after,) = SweepFolder(Path("sweep")).read()[1].values()
    assert (after[:3], len(after)) == (before, 4)
    with Path("sweep/results.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["bursts"], row["aer"], int(row["ser_errors"])) == ("4", "0", 6 + after[3].symbol_errors)


@holding("air.sigmf-meta")
def test_a_recording_opens_and_its_seed_draws_it_again():
    recording, scenario = open_recording(Path("air.sigmf-meta")), read_codes(Path("air.codes.npz")).scenario
    traffic = Traffic(scenario, 0.006, 500, recording.rate_hz, recording.notes["offset_hz"])
    np.testing.assert_allclose(next(recording.blocks(10**4)), next(traffic.blocks()) / traffic.peak(), atol=0.015)
    payloads = [line.split(",")[2] for line in Path("air.truth.csv").read_text().splitlines()[1:]]
    assert payloads == [packet.payload for packet in traffic.packets()] != []


@holding("labelled.npz")
def test_a_labelled_capture_decodes_to_its_labels():
    unfold("detect", "labelled.npz", "--out=again.npz")
    labels, result = np.load("labelled.npz")["true_symbols"], np.load("again.npz")
    assert (labels.max(), result["probabilities"].shape[-1]) == (1, 2)
    np.testing.assert_array_equal(result["symbols"], labels)


@holding("paths.npz")
def test_a_stored_set_keeps_its_channel_and_its_channel_file_draws_it_again():
    stored = StoredSet(Path("capture.npz"), {})
    drawn = simulator_for(read_codes(Path("capture.npz")).scenario).burst(0)
    np.testing.assert_allclose(stored.burst(0).y, drawn.y, atol=1e-4)
    np.testing.assert_allclose(stored.burst(0).truth.response, drawn.truth.response, atol=1e-5)
    assert drawn.truth.response.any()


@holding("model.pt")
@pytest.mark.filterwarnings("ignore:.*torch.jit.load")
def test_an_export_decodes_its_capture():
    capture, about = np.load("capture.npz"), {"unfold.json": ""}
    model = torch.jit.load("model.pt", _extra_files=about)
    with torch.jit.optimized_execution(False):
        symbols = model(*(torch.view_as_real(torch.from_numpy(capture[key])) for key in ("y", "codes")))[1]
    np.testing.assert_array_equal(symbols, np.load("result.npz")["symbols"])
    assert Scenario(**json.loads(about["unfold.json"])["scenario"]) == load_model("model.ckpt").scenario


@holding("model.pt")
@pytest.mark.slow
def test_a_config_repeats_its_run_and_a_checkpoint_keeps_its_bursts():
    """These runs have the seed 7, which did not yet choose the training bursts."""
    quiet = ["--trainer.logger=false", "--trainer.limit_val_batches=0"]
    unfold("fit", "--config=config.yaml", *quiet, "--run_name=again")
    torch.testing.assert_close(weights("runs/again"), read_checkpoint("model.ckpt")["state_dict"], atol=2e-3, rtol=0)
    for source, seed_of_bursts in (("--ckpt_path=model.ckpt", 0), ("--config=config.yaml --seed_everything=8", 8)):
        unfold("fit", *source.split(), *quiet, "--trainer.max_epochs=1", f"--run_name=seed-{seed_of_bursts}")
        config = read_config(Path(f"runs/seed-{seed_of_bursts}/config.yaml"))
        own = config["data"]["train_seed"]  # the first release stored no seed in a checkpoint, so it needs none
        assert (config["seed_everything"] if own is None else own) == seed_of_bursts


@holding("message.sigmf-meta")
@pytest.mark.slow
def test_a_recorded_message_decodes():
    unfold("listen", "message.sigmf-meta", "--messages", "--format.frames=1", "--out=rows.csv")
    assert b"stored".hex() in Path("rows.csv").read_text()


@holding("codes.npz")
def test_learned_codes_are_the_same_in_the_checkpoint_and_in_their_file():
    module = ReceiverModule.load_from_checkpoint("model.ckpt")
    torch.testing.assert_close(module.codebook(), read_codes(Path("codes.npz")).codes)
    assert (module.freeze_patterns, module.loss_weights) == ("layers.0", {"symbols": 5})


@holding("whole.ckpt")
@pytest.mark.parametrize("name", ["whole.ckpt", "soft-ic.ckpt", "paths.ckpt"])
@pytest.mark.slow
def test_a_run_whose_weights_have_moved_resumes_at_its_rate_with_new_moments(name):
    quiet, before = ["--trainer.logger=false", "--trainer.limit_val_batches=0"], read_checkpoint(name)
    unfold("fit", f"--ckpt_path={name}", "--trainer.max_epochs=2", *quiet, "--run_name=again")
    after = read_checkpoint("runs/again")
    (old,), (new,) = before["optimizer_states"], after["optimizer_states"]
    assert (after["global_step"], {int(one["step"]) for one in new["state"].values()}) == (2, {1})
    assert new["param_groups"][0]["lr"] == pytest.approx(0.8 * old["param_groups"][0]["lr"])
    torch.testing.assert_close(dict(after["state_dict"]), before["state_dict"], atol=0.03, rtol=0)
    loaded = ReceiverModule.load_from_checkpoint(name).state_dict()
    torch.testing.assert_close(dict(loaded), before["state_dict"], atol=0, rtol=0)
