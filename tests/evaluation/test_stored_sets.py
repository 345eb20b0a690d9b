"""A sweep on a stored set is the sweep on the bursts that were stored."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from tests.support import SMALL, SMALL_FLAGS
from tests.support import unfold as command
from unfold.commands.detect import table
from unfold.evaluation.summary import Record, compare_records, summarise_records

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("unfold.evaluation.plots.sweep.plot_sweep", lambda *_: [])


def results(folder):
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_stored_channel_is_the_truths():
    command("simulate", *SMALL_FLAGS, "--bursts=3", "--seed=0", "--out=set.npz")
    stored, truth = np.load("set.npz"), unfold.simulate(SMALL, 3, seed=0).truth
    taps = stored["true_taps"]
    signature = np.take_along_axis(stored["true_signature"], taps[..., None] // SMALL.delay_bins, 1)
    channel = stored["true_response"][..., None] * signature[:, :, None, None]
    np.testing.assert_allclose(channel, truth.channel(torch.from_numpy(taps)), atol=1e-6)
    assert np.square(abs(stored["true_response"])).sum() == pytest.approx(float(truth.response.abs().square().sum()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["set.npz", "set.mat", "set.sigmf-meta"])
def test_it_gives_the_simulators_rows(name):
    link, receivers = [*SMALL_FLAGS, "--scenario.physical=true", "--scenario.ebn0_db=17"], "--receivers=[refined,genie]"
    command("simulate", *link, "--bursts=4", "--seed=0", f"--out={name}")
    command("sweep", f"--captures={name}", receivers, "--axis=ebn0_db", "--out=stored")
    command("sweep", *link, receivers, "--axis=ebn0_db", "--values=[17]", "--max_bursts=4", "--out=drawn")
    for stored, drawn in zip(results("stored"), results("drawn"), strict=True):
        assert stored["stopped_by"] == "end of file"
        assert int(stored["ser_errors"]) == int(drawn["ser_errors"]) > 0
        assert (float(stored["ebn0_db"]), stored["bursts"]) == (17, "4")
        assert float(stored["nmse_db"]) == pytest.approx(float(drawn["nmse_db"]), abs=0.01)


@pytest.mark.slow
def test_files_are_points_and_a_changed_one_is_measured_again(capsys):
    for snr_db in (0, 5):
        command("simulate", *SMALL_FLAGS, f"--scenario.snr_db={snr_db}", "--bursts=2", f"--out={snr_db}.npz")
    run = ["sweep", "--captures=[5.npz,0.npz]", "--receivers=[genie]", "--out=a"]
    command(*run)
    assert [float(row["snr_db"]) for row in results("a")] == [5, 0]
    command("simulate", *SMALL_FLAGS, "--scenario.snr_db=0", "--bursts=2", "--seed=2", "--out=0.npz")
    command(*run)
    assert "genie: measured again, because the bursts have changed" in capsys.readouterr().err


def test_a_set_of_labels_alone_has_no_nmse_and_no_genie(refused):
    y, codes, truth = unfold.simulate(SMALL, 2)
    np.savez("mine.npz", y=y, codes=codes, true_symbols=truth.symbols)
    run = ["sweep", *SMALL_FLAGS[:-1], "--captures=mine.npz", "--out=a"]
    assert "true paths" in refused(*run, "--receivers=[genie]")
    assert "simulate --samples" in refused(*run, "--receivers=[whole]")
    assert "each file is one point" in refused(*run, "--receivers=[refined]", "--values=[1]")
    command(*run, "--receivers=[refined]")
    (row,) = results("a")
    assert (row["capture"], row["nmse_db"], row["ser_trials"]) == ("0", "nan", "96")


@pytest.mark.parametrize(("nmse", "missed", "absent"), [(1.0, 0, True), (math.nan, 2, True), (1.0, 2, False)])
def test_an_nmse_that_was_not_estimated_is_absent(nmse, missed, absent):
    """One that found nobody has estimated a channel of zeros."""
    records, others = [Record(2, missed, 0, 0, nmse, 0.0)] * 3, [Record(2, 0, 0, 0, 0.1, 0.0)] * 3
    assert math.isnan(summarise_records(records, SMALL)["nmse_db"]) == absent
    assert ("nmse_db" not in [row["metric"] for row in compare_records(records, others, SMALL)]) == absent


def test_detect_shows_no_gain_or_tap_without_a_channel():
    y, codes, _ = unfold.simulate(SMALL, 2)
    found = unfold.detect(y, codes, unfold.load_model("unrolled", **vars(SMALL)))
    text = table(found._replace(taps=torch.full_like(found.taps, -1), channel=0 * found.channel))
    assert "gain_db" in table(found) and "gain_db" not in text
