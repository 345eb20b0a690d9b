import csv
import json
import shutil

import pytest

from tests.support import LEFT_GROUP, ROOT, SMALL_FLAGS, python, reporting_its_group, unfold
from unfold.evaluation.summary import Record
from unfold.evaluation.sweep_folder import SweepFolder
from unfold.io.config import read_config

pytestmark = pytest.mark.usefixtures("unrendered_sweeps")  # `finished` is made before it, and is rendered
SWEEP = ["sweep", *SMALL_FLAGS, "--receivers=[genie,refined]", "--values=[-12,30]", "--max_bursts=9"]
SWEEP += ["--min_bursts=3", "--target_errors=10"]
RAW = """
import unfold
from unfold.link.modem import demodulate

class Raw:
    reads = "samples"

    def __init__(self, scenario):
        self.scenario, self.model = scenario, unfold.load_model("refined", **vars(scenario))

    def __call__(self, samples, codes):
        return self.model(demodulate(self.scenario, samples), codes)
"""


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def results(folder, name="results"):
    return [row | {"seconds_per_burst": float(row["seconds_per_burst"]) > 0} for row in table(folder / f"{name}.csv")]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    unfold(*SWEEP, f"--out={folder}", "--wandb")
    return folder


@pytest.mark.slow
def test_rows_stops_bounds_and_files(finished):
    noisy, clean, *others = results(finished)
    assert (noisy["stopped_by"], clean["stopped_by"], clean["bursts"]) == ("target_errors", "max_bursts", "9")
    assert 3 <= int(noisy["bursts"]) < 9
    assert (
        float(noisy["ser_low"])
        < float(noisy["ser"])
        == pytest.approx(int(noisy["ser_errors"]) / (48 * int(noisy["bursts"])), rel=1e-5)
    )
    assert int(clean["ser_errors"]) == float(clean["ser"]) == 0 < float(clean["ser_high"])
    assert others[1]["ser_active_trials"] == clean["ser_active_trials"]  # the same draws
    assert all((finished / name).stat().st_size > 5000 for name in ("ser.png", "nmse_db.pdf", "results.png"))
    assert list(finished.glob("wandb/offline-run-*/files/media/table/results*"))


@pytest.mark.slow
def test_pairs_compare_the_same_bursts(finished):
    (_, genie, _, refined), pairs = results(finished), table(finished / "pairs.csv")
    (pair,) = (row for row in pairs if (row["snr_db"], row["metric"]) == ("30", "lost"))
    assert (pair["receiver"], pair["versus"], pair["bursts"]) == ("genie", "refined", refined["bursts"])
    gap = (int(genie["lost_errors"]) - int(refined["lost_errors"])) / int(refined["packets"])
    assert float(pair["difference_low"]) < float(pair["difference"]) == pytest.approx(gap, rel=1e-5)
    assert {row["metric"] for row in pairs} == {"nmse_db", "ser", "aer", "ser_active", "lost", "missed", "false"}


@pytest.mark.slow
def test_samples_and_y_are_of_one_burst(tmp_path, unrendered_sweeps):
    (tmp_path / "raw.py").write_text(RAW)
    flags = [f"--receivers=[refined,{tmp_path}/raw.py:Raw]", "--axis=ebn0_db", "--values=[24]", "--packets=20"]
    unfold(*SWEEP, *flags, "--scenario.linewidth_hz=5", f"--out={tmp_path}")
    from_y, from_samples = results(tmp_path)
    assert (from_y["stopped_by"], from_samples["bursts"]) == ("packets", from_y["bursts"])
    assert 20 <= int(from_y["packets"]) < 26
    assert 0 < int(from_y["ser_errors"]) == int(from_samples["ser_errors"])
    assert float(from_samples["nmse_db"]) == pytest.approx(float(from_y["nmse_db"]), abs=0.05)
    assert tmp_path / "lost" in unrendered_sweeps


@pytest.mark.slow
def test_the_papers_receivers_of_the_first_release_are_measured_again_and_their_records_kept(tmp_path):
    folder = shutil.copytree(ROOT / "tests/io/formats/1/dense-sweep", tmp_path / "sweep")
    before = SweepFolder(folder).read()[1]
    flags = ["--receivers=[gmmv-amp+gamp]", "--values=[-4]", "--max_bursts=2"]
    unfold("sweep", *SMALL_FLAGS, "--scenario.on_grid=true", *flags, f"--out={folder}")
    after, (_, *kept) = (
        SweepFolder(folder).read()[1],
        map(json.loads, (folder / "superseded.jsonl").read_text().splitlines()),
    )
    assert [Record(*line[3:]) for line in kept] == before["gmmv-amp+gamp", -4] != after["gmmv-amp+gamp", -4]
    assert after["mrf-mp-gamp", -4] == before["mrf-mp-gamp", -4] != []


@pytest.mark.slow
def test_some_points_get_more_bursts(tmp_path):
    unfold(*SWEEP, "--max_bursts_for={refined: 1}", "--more_at=[30]", "--more_bursts=2", f"--out={tmp_path}")
    *_, genie, few, more = results(tmp_path)
    assert [(row["bursts"], row["stopped_by"]) for row in (few, more, genie)] == [(n, "max_bursts") for n in "129"]


@pytest.mark.slow
def test_resumes_after_a_kill(finished, tmp_path, monkeypatch):
    append, calls = SweepFolder.append, []

    def dying_append(folder, *arguments):
        calls.append(arguments)
        if len(calls) == 12:
            folder.log.write_text(folder.log.read_text() + '["refined", 30')
            raise SystemExit
        append(folder, *arguments)

    monkeypatch.setattr(SweepFolder, "append", dying_append)
    with pytest.raises(SystemExit):
        unfold(*SWEEP, f"--out={tmp_path}")
    unfold(*SWEEP, f"--out={tmp_path}")
    assert results(tmp_path) == results(finished)
    assert len(calls) == sum(int(row["bursts"]) for row in results(finished)) + 1


@pytest.mark.heavy
def test_two_processes_give_the_same_rows_and_leave_their_group(finished, tmp_path):
    said = python(reporting_its_group(tmp_path), *SWEEP, f"--out={tmp_path}", "--devices=2", "--strategy=ddp")
    assert results(tmp_path) == results(finished)
    assert said.count(LEFT_GROUP) == 2


@pytest.mark.parametrize("flag", ["seed=1", "scenario.on_grid=true"])
@pytest.mark.slow
def test_refuses_a_folder_of_other_settings(flag, finished, refused):
    before = (finished / "results.csv").read_bytes()
    assert flag.split("=")[0] in refused(*SWEEP, f"--out={finished}", f"--{flag}")
    assert (finished / "results.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--receivers=[nobody]"], "mrf-mp-gamp"),
        (["--receivers=[gmmv-amp+gamp]"], "on_grid"),
        (["--axis=frames", "--values=[1.5]"], "scenario.frames"),
        (["--axis=colour"], "axis"),
        (["--more_at=[30]"], "more_bursts"),
        (["--more_at=[3]", "--more_bursts=4", "--max_bursts_for={genie: 2}"], "among the values"),
        (["--values=[1,1]"], "values"),
        (["--axis=strangers", "--values=[0.5]"], "scenario.strangers"),
        (["--scenario.ebn0_db=10"], "snr_db would change nothing"),
        (["--packets=9", "--scenario.activity=0"], "packets cannot be reached"),
        (["--scenario.alphabet=[[0,1],[1,0]]"], "genie: Genie cannot decode a complex alphabet"),
        (["--receivers=[oracle-lmmse]", "--axis=linewidth_hz", "--values=[0,2]"], "phase noise"),
    ],
)
def test_bad_settings_write_nothing(flags, cause, tmp_path, refused):
    assert cause in refused(*SWEEP, f"--out={tmp_path}/out", *flags)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_checkpoint_by_path_along_frames(tiny_run, tmp_path):
    flags = [f"--receivers=[{tiny_run}/checkpoints/last.ckpt]", "--axis=frames", "--values=[2,12]", "--max_bursts=4"]
    unfold(*SWEEP, *flags, f"--out={tmp_path}")
    few, many = results(tmp_path)
    assert (few["frames"], many["frames"]) == ("2", "12")
    assert float(many["nmse_db"]) < float(few["nmse_db"])


def test_a_receiver_with_wrong_shapes_is_refused(tmp_path, refused):
    (tmp_path / "own.py").write_text("def Flat(scenario):\n    return lambda y, codes: [y.new_zeros(1, 1).real] * 5\n")
    assert "active should have shape [1, 6]" in refused(
        *SWEEP, f"--receivers=[{tmp_path}/own.py:Flat]", f"--out={tmp_path}/out"
    )


FIGURES = sorted(path for path in (ROOT / "conf/figures").glob("*-grid.yaml") if not path.stem.startswith("twelve-"))


@pytest.mark.parametrize("path", FIGURES, ids=lambda path: path.stem)
def test_committed_figures_are_whole(path):
    config = read_config(path)
    rows = results(ROOT / "docs/figures", path.stem)
    for row in rows:
        named = float(row[config["axis"]]) in config.get("more_at", ())
        assert int(row["bursts"]) >= (60 if named else 20)
    assert {(row["receiver"], float(row[config["axis"]])) for row in rows if row["stopped_by"] != "unfinished"} == {
        (name, value) for name in config["receivers"] for value in config["values"]
    }
