"""A sweep never gives stale results, ignores a setting or loses work in silence."""

import errno
import json
import sys
import warnings
from pathlib import Path

import pytest
import torch

import unfold
from tests.evaluation.own import GUESS, LINK, guess
from tests.support import SMALL, SMALL_FLAGS, SMALL_LINK, SMALL_SIZES
from tests.support import unfold as command
from unfold import InputError, InputWarning
from unfold.evaluation import lineup
from unfold.evaluation.sweep_settings import sweep_of
from unfold.io.checkpoint import read_checkpoint
from unfold.plugins import FILE_PREFIX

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
def no_plots_and_no_imports_left(monkeypatch):
    monkeypatch.setattr("unfold.evaluation.plots.sweep.plot_sweep", lambda *_: [])
    monkeypatch.setattr("unfold.evaluation.plots.comparison.plot_comparison", lambda *_: [])
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    for name in ("own_helper", "own_package", "own_package.base", "own_package.receiver"):
        sys.modules.pop(name, None)


def sweep(receiver, **link):
    return unfold.sweep([receiver], [10], scenario=UNSWEPT | link, max_bursts=2, out="out")


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


PLAIN, HELPED = GUESS.replace("COUNT", "1"), {"own_helper.py": "COUNT = 1\n"}
LATE = GUESS.replace("COUNT", "1").replace("        logits =", "        import own_helper\n        logits =")
PACKAGE = {"own_package/__init__.py": "", "own_package/base.py": PLAIN}
PACKAGE["own_package/receiver.py"] = "from . import base\nclass Guess(base.Guess): pass\n"
EDITS = {
    "its file": ({"mine.py": PLAIN}, "mine.py:Guess", "mine.py"),
    "a helper": ({"mine.py": f"from own_helper import COUNT\n{GUESS}", **HELPED}, "mine.py:Guess", "own_helper.py"),
    "by name": (
        {"mine.py": f"COUNT = __import__('own_helper').COUNT\n{GUESS}", **HELPED},
        "mine.py:Guess",
        "own_helper.py",
    ),
    "a late import": ({"mine.py": LATE, **HELPED}, "mine.py:Guess", "own_helper.py"),
    "a base in a package": (PACKAGE, "own_package.receiver:Guess", "own_package/base.py"),
}


@pytest.mark.parametrize("case", EDITS)
def test_edited_code_does_not_resume_but_a_new_comment_does(case):
    files, name, edited = EDITS[case]
    write(files)
    rows, log = sweep(name), Path("out/bursts.jsonl").read_text()
    write({edited: f"# a comment\n{files[edited]}"})
    assert sweep(name)[0]["seconds_per_burst"] == rows[0]["seconds_per_burst"]
    write({edited: f"{files[edited]}\nCOUNT = 2\n"})
    with pytest.raises(InputError, match=f"because {name} or something that it loads has changed"):
        sweep(name)
    assert Path("out/bursts.jsonl").read_text() == log


def test_results_of_a_module_that_python_still_holds_are_not_kept():
    files, name, helper = EDITS["a helper"]
    write(files)
    unfold.compare([name], LINK, "out")
    write({helper: "COUNT = 3 + 3\n"})
    with pytest.warns(InputWarning) as said:
        assert unfold.compare([name], LINK, "out")[0]["missed"] > 0
    assert "own_helper.py: was edited after Python imported it" in str(said[0].message)
    for module in [key for key in sys.modules if key.startswith(("own_helper", FILE_PREFIX))]:  # as a restart would
        del sys.modules[module]
    lineup._IMPORTED.clear()
    with pytest.warns(InputWarning, match="are run again"):
        assert unfold.compare([name], LINK, "out")[0]["missed"] == 0


def test_an_edit_during_a_run_mixes_no_results():
    def editor(y, codes):
        guess(6, "mine.py")
        return model(y, codes)

    model = unfold.plugins.load_class(guess(0))(SMALL)
    rows = unfold.sweep([guess(0, "mine.py"), editor], [1, 2], scenario=UNSWEPT, max_bursts=2)
    assert [row["missed"] for row in rows[:2]] == [1, 1]
    with pytest.raises(InputError, match="changed during this run"):
        unfold.compare([guess(0, "mine.py"), editor], LINK, max_bursts=2)


def test_a_sweep_leaves_a_comparisons_folder_alone():
    unfold.compare([guess(1)], LINK, "out", max_bursts=1)
    with pytest.raises(InputError, match="holds a comparison"):
        sweep("genie")


def test_weights_that_a_class_loads_are_its_code_too():
    write({"mine.py": GUESS.replace("COUNT", "None").replace("torch.tensor(float(count))", "torch.load('count.pt')")})
    torch.save(torch.tensor(1.0), "count.pt")
    sweep("mine.py:Guess")
    torch.save(torch.tensor(2.0), "count.pt")
    with pytest.raises(InputError, match="has changed"):
        sweep("mine.py:Guess")


def test_the_class_of_a_checkpoint_is_its_code_too():
    checkpoint = read_checkpoint("lamp") | {"state_dict": {"receiver.count": torch.tensor(1.0)}}
    checkpoint["unfold"]["spec"] |= {"kind": guess(1, "mine.py"), "args": {}}
    torch.save(checkpoint, "mine.ckpt")
    settings = {"scenario": UNSWEPT, "max_bursts": 1, "out": "out", "allow_import": True}
    unfold.sweep(["mine.ckpt"], [10], **settings)
    guess(2, "mine.py")
    with pytest.raises(InputError, match=r"mine\.ckpt or something that it loads"):
        unfold.sweep(["mine.ckpt"], [10], **settings)


def test_an_edited_channel_stops_a_sweep_and_reruns_a_comparison():
    write({"air.py": CHANNEL})
    link = {"own": UNSWEPT | {"channel": "air.py:Mine", "ebn0_db": 22, "bursts": 2}}
    sweep("genie", channel="air.py:Mine")
    (before,) = unfold.compare(["genie"], link, "table")
    write({"air.py": CHANNEL.replace("1.0 + 0j", "0.6 + 0j")})
    with pytest.raises(InputError, match=r"air\.py:Mine"):
        sweep("genie", channel="air.py:Mine")
    with pytest.warns(InputWarning, match="the channel or the codes have changed"):
        assert unfold.compare(["genie"], link, "table")[0]["ser"] > before["ser"]


def test_a_folder_with_no_digests_resumes_with_a_warning_and_is_guarded_from_then_on():
    sweep(name := guess(1, "mine.py"))
    path = Path("out/settings.json")
    old = {key: value for key, value in json.loads(path.read_text()).items() if key not in ("code", "package")}
    path.write_text(json.dumps(old | {"format_version": 3}))
    with (
        pytest.warns(InputWarning, match="leo-unfold's own code has changed"),
        pytest.warns(InputWarning, match="did not record the code of mine.py:Guess"),
    ):
        sweep(name)
    guess(2, "mine.py")
    with pytest.raises(InputError, match="has changed"):
        sweep(name)


def test_a_change_of_the_package_is_named(monkeypatch):
    sweep("genie")
    monkeypatch.setattr("unfold.evaluation.sweep_folder.package_digest", lambda: "another")
    with pytest.warns(InputWarning, match="leo-unfold's own code has changed"):
        sweep("genie")


@pytest.mark.parametrize(
    ("settings", "link", "named"),
    [
        ({"packets": 9, "max_bursts": 500, "min_bursts": 3}, {}, ["max_bursts", "min_bursts"]),
        ({"max_bursts": 20, "target_errors": 5}, {}, ["target_errors"]),
        ({"max_bursts": 20, "min_bursts": 30}, {}, ["min_bursts"]),
        ({"max_bursts_for": {"gene": 2, "genie": 501}}, {}, ["max_bursts_for.genie", "max_bursts_for.gene"]),
        ({"max_bursts_for": {"genie": 2}, "more_at": [1], "more_bursts": 600}, {}, ["more_bursts"]),
        ({}, {"snr_db": 2, "altitude_km": 500}, ["scenario.altitude_km", "scenario.snr_db"]),
        ({"axis": "senders"}, {"activity": 0.5}, ["scenario.activity"]),
        ({"axis": "fm_width_hz"}, {}, ["axis"]),
        ({"axis": "clock_ppm", "values": [0, 1]}, {"carrier_hz": 1e9}, []),
        ({"packets": 9, "max_bursts_for": {"genie": 501}, "seed": 1}, {"frames": 4}, []),
    ],
)
def test_a_setting_with_no_effect_is_named(settings, link, named):
    with warnings.catch_warnings(record=True, action="always") as said:
        sweep_of({"receivers": ["genie"], "values": [1]} | settings, link)
    assert [str(one.message).split()[0] for one in said] == named


def test_a_flag_at_its_default_overrides_a_capture(capsys, refused):
    command("simulate", *SMALL_FLAGS, "--bursts=1", "--out=set.npz")
    run = ["sweep", "--captures=set.npz", "--receivers=[genie]"]
    command(*run, "--scenario.snr_db=2", "--seed=0", "--out=two")
    assert Path("two/results.csv").read_text().splitlines()[1].startswith("genie,2,")
    assert "seed has no effect" in capsys.readouterr().err
    command(*run, "--scenario.delay_bins=16", "--out=stored")
    assert "scenario.delay_bins has no effect" in capsys.readouterr().err
    assert "other settings (overrides" in refused(*run, "--scenario.max_doppler_hz=41000", "--out=stored")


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
    chosen = sweep_of({"receivers": ["whole"], "values": [3, 5], "axis": "senders"}, {"frames": 8}, "set3-crowded")
    few, more = (chosen.source(value).transmission(1).active for value in chosen.values)
    assert (chosen.scenario.frames, chosen.scenario.ebn0_db, int((few & more).sum())) == (8, 12.5, 3)
