"""`fit` on labelled captures."""

import re

import pytest
import torch

from tests.support import ON_CPU, QUIET, SMALL, SMALL_FLAGS, logged, unfold, weights
from unfold import load_model, simulate
from unfold.receivers.detection import decide
from unfold.receivers.mp_gamp.memo import Memo

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


@pytest.fixture(scope="module")
def adapt(tmp_path_factory):
    path = tmp_path_factory.mktemp("captures") / "a.npz"
    link = ["--scenario.alphabet=[1,2,4]", "--scenario.backoff_db=2", "--scenario.snr_db=20"]
    unfold("simulate", *SMALL_FLAGS, *link, "--bursts=40", f"--out={path}")
    return ["fit", "--config=conf/adapt.yaml", f"--data.captures={path}", "--data.held_out=0.4"]


@pytest.mark.slow
def test_it_takes_the_captures_link_and_reports_the_gain(adapt, capsys):
    unfold(*adapt, "--trainer.max_epochs=6", "--trainer.check_val_every_n_epoch=6", "--run_name=a")
    line = capsys.readouterr().out.splitlines()[-1]
    before, after = map(float, re.search(r"16 held-out bursts.*SER (\S+) \[.*?\] -> (\S+) \[", line).groups())
    assert after < before / 2 and line.startswith("Active SER fell by") and "NMSE" not in line
    assert logged("runs/a", "val/ser_active") == pytest.approx([before, after], rel=0.01)
    scenario = load_model("runs/a/checkpoints/last.ckpt").scenario
    assert (scenario.delay_bins, scenario.antennas, scenario.prefix) == (8, 6, 24)
    assert scenario.levels == pytest.approx([level / 7**0.5 for level in (1, 2, 4)])


@pytest.mark.slow
def test_it_resumes_exactly_within_an_epoch(adapt):
    unfold(*adapt, *QUIET, ON_CPU, "--trainer.max_steps=8", "--run_name=whole")
    unfold(*adapt, *QUIET, ON_CPU, "--trainer.max_steps=3", "--run_name=part")
    unfold("fit", "--ckpt_path=runs/part/checkpoints/last.ckpt", *QUIET, "--trainer.max_steps=8", "--run_name=rest")
    torch.testing.assert_close(weights("runs/rest"), weights("runs/whole"), atol=0, rtol=0)


@pytest.mark.slow
def test_settings_that_captures_would_ignore_are_refused(adapt, refused):
    assert "data.captures" in refused(*adapt, "--data.snr_db=[0,5]")
    assert "data.captures" in refused("fit", "--data.codes=a.npz")


def test_kept_estimates_give_the_same_decisions_and_are_computed_once():
    model, (y, codes, _), calls = load_model("unrolled", **vars(SMALL)), simulate(SMALL, 4), []
    memo = Memo(lambda *burst: calls.append(1) or model.network(*burst))
    for order in ([0, 1, 2, 3], [2, 0]):
        kept, fresh = (model.beliefs_of(network(y[order], codes)) for network in (memo, model.network))
        torch.testing.assert_close(decide(kept)[:3], decide(fresh)[:3], atol=1e-3, rtol=0)
    assert len(calls) == 4
