"""Captures as training data."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from lightning import Trainer

from tests.support import SMALL, SMALL_FLAGS, TINY_RECEIVER, logged, unfold, weights
from tests.training.tiny import Tiny
from unfold.errors import InputError
from unfold.io.captures.capture import write_capture
from unfold.link.bursts import Bursts, SampledBursts, Simulator, stack
from unfold.link.modem import demodulate
from unfold.link.scenario import Scenario
from unfold.training.captures import FILES_HELD, CaptureDataset, captured_link
from unfold.training.data import CaptureDataModule
from unfold.training.module import ReceiverModule


def arrays(seed, indices):
    samples, codes, truth = stack([Simulator(SMALL, seed).sampled(index) for index in indices])
    return {"samples": samples.numpy(), "codes": codes.numpy(), "true_symbols": truth.symbols.numpy()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """21 bursts in seven files of three formats, with two codebooks."""
    path, written = tmp_path_factory.mktemp("labelled"), []
    for index, suffix in enumerate(["npz", "mat", "sigmf-meta", "npz", "npz", "npz", "npz"]):
        written.append(arrays(int(index == 3), range(3 * index, 3 * index + 3)))
        write_capture(path / f"{index}.{suffix}", written[-1], SMALL)
    return path, written


@pytest.mark.parametrize("reads", ["y", "samples"])
def test_each_burst_comes_once_with_its_own_codes_and_labels(reads, folder, monkeypatch):
    path, written = folder
    data = CaptureDataModule(SMALL, [path, f"{path}/[03].npz"], held_out=0.25)
    data.serve(reads)
    loads, read = [], CaptureDataset._read
    monkeypatch.setattr(CaptureDataset, "_read", lambda self, source: loads.append(source) or read(self, source))
    training = list(data.train_dataloader())
    assert len(loads) == len(set(loads))
    assert len(data.captured.held) == FILES_HELD
    validation, expected = list(data.val_dataloader()), {}
    for one in written:
        signals = torch.from_numpy(one["samples"])
        for signal, symbols in zip(
            demodulate(SMALL, signals) if reads == "y" else signals, one["true_symbols"], strict=True
        ):
            expected[signal.numpy().tobytes()] = one["codes"], symbols
    for batch in training + validation:
        assert type(batch) is (Bursts if reads == "y" else SampledBursts)
        assert batch.truth.response.shape[1] == 0
        for signal, symbols in zip(batch[0], batch.truth.symbols, strict=True):
            np.testing.assert_equal((batch.codes.numpy(), symbols.numpy()), expected.pop(signal.numpy().tobytes()))
    assert not expected
    assert sum(len(batch[0]) for batch in validation) == 5


def test_epochs_have_the_same_bursts_in_another_order(folder):
    data = CaptureDataModule(SMALL, folder[0])
    data.serve("y")
    sampler = data.train_dataloader().sampler
    first = [place for batch in sampler for place in batch]
    sampler.set_epoch(1)
    second = [place for batch in sampler for place in batch]
    assert first != second and sorted(first) == sorted(second)


@pytest.mark.slow
def test_a_receiver_trains_without_a_true_channel(folder):
    link = replace(Scenario(), **captured_link(folder[0], Scenario()))
    assert link.prefix == SMALL.prefix
    module = ReceiverModule(link, kind="refined", start_from="refined")
    before = torch.cat([value.detach().flatten() for value in module.parameters()])
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "num_sanity_val_steps": 0}
    trainer = Trainer(max_epochs=1, limit_train_batches=2, limit_val_batches=1, accelerator="cpu", **quiet)
    trainer.fit(module, datamodule=CaptureDataModule(link, folder[0]))
    assert trainer.callback_metrics["val/loss"].isfinite()
    assert not torch.cat([value.flatten() for value in module.parameters()]).equal(before)


def serve(tmp_path, reads="y", link=SMALL, **contents):
    scipy.io.savemat(tmp_path / "a.mat", {key: value for key, value in contents.items() if value is not None})
    data = CaptureDataModule(link, tmp_path / "a.mat")
    data.serve(reads)
    return data


def test_labels_as_doubles_follow_the_file_s_own_alphabet(tmp_path):
    one = arrays(0, range(3))
    theirs = np.array([3, 0, 1, 2, -1.0])[one["true_symbols"]]
    data = serve(tmp_path, **one | {"true_symbols": theirs, "alphabet": [20, 30, 40, 10]})
    np.testing.assert_array_equal(data.captured.load(0).symbols, one["true_symbols"])


LABELS = {
    "from 0 to 4: it seems to be counted from 1": lambda s: s + 1,
    "from -1 to 4: it seems to be counted from 1": lambda s: s + (s >= 0),
    "mark silence by 0": lambda s: s.clip(0),
    "alphabet has 4 levels": lambda s: s * 3,
    "the levels themselves": lambda s: s * 0.365,
    "NaN": lambda s: np.where(s < 0, np.nan, s),
    "runs from 0 to 255": lambda s: s.astype("u1"),
    r"expected shape \[3, 6, 8\], found \[2, 6, 8\]": lambda s: s[:2],
    "silent in only some": lambda s: np.where(np.arange(8) == 7, -1, s),
    "no packet": lambda s: 0 * s - 1,
}


@pytest.mark.parametrize("cause", LABELS)
def test_labels_that_do_not_fit(cause, tmp_path):
    one = arrays(0, range(3))
    with pytest.raises(InputError, match=cause):
        serve(tmp_path, **one | {"true_symbols": LABELS[cause](one["true_symbols"])})


class Blind(Tiny):
    def losses(self, samples, codes, truth):
        assert truth is None
        return {"residual": (samples.abs().mean() * self.sharpness).square().log()}


def test_a_receiver_whose_losses_need_no_truth_trains_on_samples_alone(tmp_path, monkeypatch, capsys, refused):
    monkeypatch.chdir(tmp_path)
    np.savez("labelled.npz", **(one := arrays(0, range(5))))
    np.savez("raw.npz", samples=one["samples"], codes=one["codes"])
    fit = ["fit", *SMALL_FLAGS, TINY_RECEIVER[0], "--trainer.max_epochs=1", "--data.captures=raw.npz"]
    unfold(*fit, f"--model.kind={__name__}:Blind", "--run_name=a")
    before, after = logged("runs/a", "val/loss")
    assert after < before and weights("runs/a")["receiver.sharpness"] < 8
    assert (
        capsys.readouterr().out
        == f"Validation on 1 held-out bursts, before -> after: loss {before:.3g} -> {after:.3g}.\n"
    )
    assert "have no labels, but the losses of Tiny need them" in refused(*fit)
    assert "raw.npz: has no labels" in refused(*fit, "--data.captures=*.npz")


def test_a_tasks_test_bursts_are_for_testing_alone(tmp_path, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    unfold("simulate", *SMALL_FLAGS, "--seed=0", "--bursts=2", "--out=task.npz")
    flags = ["--model.kind=lamp", "--data.captures=task.npz"]
    assert "task.npz: holds the test bursts of a task" in refused("fit", *flags)
    assert not (tmp_path / "runs").exists()
    unfold("test", *flags, "--model.args={layers: 1}")


def test_captures_that_do_not_fit_the_receiver(tmp_path, folder):
    one = arrays(0, range(2))
    with pytest.raises(InputError, match=r"a\.mat: this model reads raw `samples`"):
        serve(
            tmp_path,
            "samples",
            **one | {"samples": None, "y": demodulate(SMALL, torch.from_numpy(one["samples"])).numpy()},
        )
    with pytest.raises(InputError, match=r"give --scenario\.alphabet"):
        serve(tmp_path, **one, alphabet=[1, 2, 3, 9])
    with pytest.raises(InputError, match="one is held out"):
        serve(tmp_path, **arrays(0, range(1)))
    with pytest.raises(InputError, match="its prefix is 24"):
        CaptureDataModule(replace(SMALL, prefix=32), folder[0]).serve("y")
    with pytest.raises(InputError, match="no such file"):
        CaptureDataModule(SMALL, f"{tmp_path}/*.npz")
