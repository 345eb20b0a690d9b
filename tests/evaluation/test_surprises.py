"""A sweep never gives stale results, ignores a setting or loses work in silence."""

import errno
import json
import re
import warnings
from pathlib import Path

import pytest

import unfold
from tests.evaluation.own import GUESS, LINK, guess
from tests.support import SMALL, SMALL_FLAGS, SMALL_LINK, SMALL_SIZES
from tests.support import unfold as command
from unfold import InputError, InputWarning
from unfold.evaluation.sweep_settings import sweep_of
from unfold.io.files import locked

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
UNSWEPT = {key: value for key, value in SMALL_LINK.items() if key != "snr_db"}
CHANNEL = """
import numpy as np
class Mine:
    def __init__(self, scenario): pass
    def draw(self, rng, count):
        return dict(gain=np.full((count, 1), 1.0 + 0j), delay_s=np.full((count, 1), 2e-5),
                    doppler_hz=rng.uniform(-4e3, 4e3, count), cosines=rng.uniform(-0.6, 0.6, (count, 2)))
"""


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("unfold.evaluation.plots.sweep.plot_sweep", lambda *_: [])
    monkeypatch.setattr("unfold.evaluation.plots.comparison.plot_comparison", lambda *_: [])


def sweep(receiver, link=None, **options):
    return unfold.sweep([receiver], [10], scenario=UNSWEPT | (link or {}), **{"max_bursts": 2, "out": "out"} | options)


def compare(receiver, link=None, **options):
    return unfold.compare(
        [receiver], {"own": LINK["small"] | (link or {})}, **{"max_bursts": 2, "out": "out"} | options
    )


def lines(name):
    return [line for path in Path("out").rglob(name) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("run", [sweep, compare])
def test_a_changed_data_file_is_noticed_and_the_old_records_are_kept(run):
    Path("mine.py").write_text(GUESS.replace("COUNT", "0").replace("float(count)", "float(open('count').read())"))
    Path("count").write_text("0")
    (before,), log = run("mine.py:Guess"), lines("bursts.jsonl")
    Path("mine.py").write_text(Path("mine.py").read_text() + "# a comment")
    run("mine.py:Guess")
    assert (lines("bursts.jsonl"), lines("superseded.jsonl")) == (log, [])
    Path("count").write_text("6")
    with pytest.warns(InputWarning, match="mine.py:Guess: measured again, because a stored burst"):
        (after,) = run("mine.py:Guess")
    assert (before["missed"], after["missed"], lines("superseded.jsonl")[1:]) == (1, 0, log)


@pytest.mark.parametrize("run", [sweep, compare])
def test_an_edited_channel_is_noticed_even_where_there_were_no_errors(run):
    Path("air.py").write_text(CHANNEL)
    link = {"channel": "air.py:Mine", "ebn0_db": 26}
    options = {"axis": "frames"} if run is sweep else {}
    with warnings.catch_warnings(action="ignore"):  # that snr_db has no effect
        (before,) = run("genie", link, **options)
    Path("air.py").write_text(CHANNEL.replace("1.0 + 0j", "0.95 + 0j"))
    with pytest.warns(InputWarning) as said:
        (after,) = run("genie", link, **options)
    assert "measured again" in str(said[-1].message)
    assert before["ser"] == after["ser"] == 0 and before["information"] > after["information"]


def test_a_change_that_shows_only_in_the_worst_burst_is_noticed():
    model, genie = unfold.plugins.load_class(guess(0))(SMALL), unfold.plugins.load_class(guess(6))(SMALL)
    y, _, truth = unfold.simulate(SMALL, 12, seed=2)
    worst = int(truth.active.sum(1).argmax())
    assert worst > 1
    sweep(lambda signal, codes: model(signal, codes), max_bursts=12, seed=2)
    with pytest.warns(InputWarning, match="measured again"):
        sweep(
            lambda signal, codes: (genie if signal.equal(y[worst, None]) else model)(signal, codes),
            max_bursts=12,
            seed=2,
        )


def test_an_edit_during_a_run_mixes_no_results():
    def editor(y, codes):
        guess(6, "mine.py")
        return model(y, codes)

    model = unfold.plugins.load_class(guess(0))(SMALL)
    rows = unfold.sweep([guess(0, "mine.py"), editor], [1, 2], scenario=UNSWEPT, max_bursts=2)
    assert [row["missed"] for row in rows[:2]] == [1, 1]
    rows = unfold.compare([guess(0, "mine.py"), editor], dict.fromkeys("ab", LINK["small"]), max_bursts=2)
    assert [row["missed"] for row in rows[::2]] == [1, 1]


def test_a_sweep_takes_more_or_fewer_bursts_and_other_bursts_only_on_request():
    assert [sweep(guess(1), max_bursts=count)[0]["bursts"] for count in (2, 4, 3)] == [2, 4, 3]
    assert len(log := lines("bursts.jsonl")) == 4
    with pytest.raises(InputError, match=r"other settings \(seed"):
        sweep(guess(1), seed=1)
    with pytest.warns(InputWarning, match="the bursts have changed"):
        sweep(guess(1), seed=1, overwrite=True)
    settings, *kept = lines("superseded.jsonl")
    assert (json.loads(settings)["seed"], kept) == (0, log)


@pytest.mark.parametrize(
    ("run", "other", "name"),
    [(sweep, compare, "results.csv"), (sweep, compare, "settings.json"), (compare, sweep, "table.tex")],
)
def test_foreign_files_and_a_second_writer_are_refused(run, other, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    with pytest.raises(InputError, match=f"holds {name}, which this command did not write"):
        run(guess(1))
    with locked(Path("out")), pytest.raises(InputError, match="another command is writing"):
        run(guess(1), overwrite=True)
    assert Path("out", name).read_text() == "mine"
    run(guess(1), overwrite=True)
    assert run(guess(1))[0]["bursts"] == 2
    with pytest.raises(InputError, match="did not write"):
        other(guess(1))


@pytest.mark.parametrize("run", [sweep, compare])
def test_saturated_bursts_are_reported(run):
    model = unfold.plugins.load_class(guess(1))(SMALL)
    with pytest.warns(InputWarning, match="2 of 2 bursts filled the slots"):
        (row,) = run(lambda y, codes: model(y, codes)._replace(saturated=y.new_ones(1).bool()))
    assert row["saturated_bursts"] == 2


@pytest.mark.parametrize(
    ("settings", "link", "named"),
    [
        ({"max_bursts_for": {"gene": 2, "genie": 3}}, {}, ["max_bursts_for.gene"]),
        ({}, {"snr_db": 2, "altitude_km": 500}, ["scenario.altitude_km", "scenario.snr_db"]),
        ({"axis": "senders"}, {"activity": 0.5}, ["scenario.activity"]),
        ({"axis": "clock_ppm", "values": [0, 1]}, {"carrier_hz": 1e9}, []),
        ({"packets": 9, "max_bursts_for": {"genie": 501}, "seed": 1}, {"frames": 4}, []),
    ],
)
def test_a_setting_with_no_effect_is_named(settings, link, named):
    with warnings.catch_warnings(record=True, action="always") as said:
        sweep_of({"values": [1]} | settings, link, ["genie"])
    assert [str(one.message).split()[0] for one in said] == named


def test_a_flag_at_its_default_overrides_a_capture():
    command("simulate", *SMALL_FLAGS, "--bursts=1", "--out=set.npz")
    run = ["sweep", "--captures=set.npz", "--receivers=[genie]"]
    command(*run, "--scenario.snr_db=2", "--out=two")
    assert Path("two/results.csv").read_text().splitlines()[1].startswith("genie,2,")


@pytest.mark.parametrize("run", [["sweep", "--values=[10]"], ["compare", f"--tasks={json.dumps(LINK)}"]])
def test_a_full_disk_is_one_line_and_the_run_resumes(run, monkeypatch, refused):
    run, real_open, appended = [*run, *SMALL_FLAGS, "--receivers=[genie]", "--max_bursts=4", "--out=out"], Path.open, []

    def open_on_a_small_disk(path, mode="r", *more, **options):
        if mode == "a" and appended.append(path) is None and len(appended) == 3:
            path.write_text(path.read_text() + '["genie", 1')
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", open_on_a_small_disk)
    message = refused(*run)
    assert "No space left on device" in message and message.count("\n") == 1
    command(*run)
    assert [json.loads(line)[2] for line in appended[0].read_text().splitlines()] == [0, 1, 2, 3]
    assert len(appended) == 5


def test_exactly_so_many_devices_send_and_a_task_gives_the_link():
    rows = unfold.sweep({"nobody": guess(0)}, [0, 2, 6], axis="senders", scenario=SMALL_SIZES, max_bursts=3)
    assert [(row["receiver"], row["senders"], row["packets"]) for row in rows] == [
        ("nobody", n, 3 * n) for n in (0, 2, 6)
    ]
    chosen = sweep_of({"values": [3, 5], "axis": "senders"}, {"frames": 8}, ["whole"], "set3-crowded")
    few, more = (chosen.source(value).transmission(1).active for value in chosen.values)
    assert (chosen.scenario.frames, chosen.scenario.ebn0_db, int((few & more).sum())) == (8, 12.5, 3)


def test_a_sweep_takes_groups_and_arguments():
    receivers = {"both": [guess(0), guess(6)], "all": {"model": guess(0), "args": {"count": 6}}}
    both, everybody = unfold.sweep(receivers, [10], scenario=UNSWEPT, max_bursts=2, out="out")
    assert (both["runs"], both["missed"], both["missed_spread"]) == (2, 0.5, pytest.approx(0.5**0.5))
    assert (everybody["missed"], everybody["missed_spread"]) == (0, None)


@pytest.mark.parametrize("run", [sweep, compare])
def test_a_log_gets_lines_with_the_time_left(run, monkeypatch, capsys):
    monkeypatch.setattr("unfold.io.progress.LOG_INTERVAL_S", 0)
    run(guess(1))
    assert re.search(r"^1 of 2 bursts in \S+, \S+ left$", capsys.readouterr().err, re.M)
