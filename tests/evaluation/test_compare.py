import csv
import json
import re
import shutil
import statistics
import subprocess
import warnings
from pathlib import Path

import pytest
import torch

import unfold
from tests.evaluation.own import GUESS, LINK, guess
from tests.support import QUIET, ROOT, SMALL, SMALL_FLAGS, SMALL_LINK, python, write_examples
from tests.support import unfold as command
from unfold import InputError, InputWarning, Scenario
from unfold.evaluation.comparison.settings import trials_of
from unfold.evaluation.comparison.soft_outputs import confidence_counts, reliability_points, roc_points
from unfold.evaluation.comparison.tables import figure
from unfold.evaluation.entries import groups_of
from unfold.evaluation.summary import Record
from unfold.io.checkpoint import read_checkpoint
from unfold.link.bursts import Simulator
from unfold.link.tasks import TASKS
from unfold.receivers.baselines.oracles import Genie
from unfold.training import ReceiverModule

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
ODD_LABELS = ["=1+1", "a_b 5% & c", "_first", "[x] *y* | $z^$ \\input{a} #~<b>", "0.5", "λΣ ≥ é"]
SPY = (
    GUESS.replace("COUNT", "1")
    + """
class Spy(Guess):
    reads, takes_complex_alphabet, seen = "samples", True, []

    def beliefs(self, samples, codes):
        self.seen.append((samples, self.levels))
        return super().beliefs(codes[:1], codes)
"""
)
TASK = f"--tasks={json.dumps(LINK)}"


@pytest.fixture
def unrendered(monkeypatch, unrendered_sweeps):
    monkeypatch.setattr("unfold.evaluation.plots.comparison._panels", lambda *_: None)
    return unrendered_sweeps


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def logged(out="out"):
    (log,) = Path(out).glob("tasks/*/bursts.jsonl")
    return log.read_text().splitlines()


def write_runs(scales):
    """Folders of `lamp` with other weights."""
    for place, scale in enumerate(scales):
        checkpoint = read_checkpoint("lamp")
        checkpoint["state_dict"] = {key: value * scale for key, value in checkpoint["state_dict"].items()}
        Path(f"runs/mine-{place}/checkpoints").mkdir(parents=True, exist_ok=True)
        torch.save(checkpoint, f"runs/mine-{place}/checkpoints/last.ckpt")


@pytest.mark.slow
def test_a_pattern_gives_the_mean_and_the_spread_of_its_runs():
    write_runs([1, 0.5, -1])
    Path("runs/mine-0.log").touch()
    each = {f"run {place}": f"runs/mine-{place}" for place in range(3)}
    link = {"noisy": SMALL_LINK | {"snr_db": 0, "bursts": 3}}
    folders, *runs = unfold.compare({"folders": "runs/mine-*", **each}, link)
    assert (folders["runs"], folders["packets"], runs[0]["lost_spread"]) == (3, runs[0]["packets"], None)
    for metric in ("ser", "lost", "nmse_db"):
        assert folders[metric] == pytest.approx(statistics.mean(run[metric] for run in runs))
        assert folders[f"{metric}_spread"] == pytest.approx(statistics.stdev(run[metric] for run in runs))
        assert folders[f"{metric}_low"] < folders[metric] <= folders[f"{metric}_high"]
    assert folders["nmse_db_spread"] > 0
    assert folders["parameters"] == sum(weight.numel() for weight in unfold.load_model("lamp").parameters())


@pytest.mark.slow
def test_three_trainings_of_the_manuals_example_give_one_row(unrendered, refused):
    write_examples(ROOT / "docs/unfolding.md")
    fit = ["fit", "--model.kind=my_algorithm.py:Mine", *SMALL_FLAGS, *QUIET, "--data.train_bursts=4"]
    for seed in (1, 2, 3):
        command(*fit, "--trainer.max_epochs=1", f"--seed_everything={seed}", f"--run_name=mine-{seed}")
    run = ["compare", "--receivers={mine: runs/mine-*, oamp: oamp}", TASK, "--max_bursts=2", "--roc=false", "--out=out"]
    assert "--allow_import" in refused(*run)
    command(*run, "--allow_import")
    mine, oamp = table("out/table.csv")
    assert (mine["runs"], oamp["runs"], oamp["nmse_db_spread"]) == ("3", "1", "")
    model = unfold.load_model("runs/mine-1/checkpoints/last.ckpt", allow_import=True)
    assert int(mine["parameters"]) == sum(weight.numel() for weight in model.parameters())
    assert float(mine["nmse_db_spread"]) > 0 and 0 < float(mine["flops"]) < float(oamp["flops"])


@pytest.mark.slow
def test_equal_runs_are_named_and_do_not_narrow_the_interval():
    write_runs([1, 1])
    receivers = {"both": "runs/*/checkpoints/*.ckpt@untrained", "one": "lamp@untrained"}
    with pytest.warns(InputWarning, match="mine-0.* and .*mine-1.* give identical outputs"):
        both, one = unfold.compare(receivers, LINK, max_bursts=2)
    assert [both[key] for key in ("runs", "ser_high", "nmse_db")] == [2, one["ser_high"], pytest.approx(one["nmse_db"])]


@pytest.mark.slow
def test_an_operator_passes_through_a_pattern_and_a_loaded_model():
    write_runs([1])
    receivers = {"pattern": "runs/mine-*@paths", "loaded": unfold.load_model("lamp@paths"), "named": "lamp@paths"}
    *rows, taps = (row["nmse_db"] for row in unfold.compare(receivers | {"taps": "lamp"}, LINK, max_bursts=1))
    assert rows == [rows[0]] * 3 and rows[0] != taps


def test_rates_pairs_and_the_roc_are_those_of_the_bursts(unrendered):
    nobody, everybody, genie = unfold.compare([guess(0), guess(6), "genie"], LINK, "out")
    active = unfold.simulate(SMALL, 6, seed=0).truth.active
    assert (nobody["lost"], nobody["packets"], everybody["missed"], nobody["nmse_db"]) == (1, active.sum(), 0, None)
    assert everybody["false"] == pytest.approx(float((~active).sum()) / 6)
    assert genie["lost"] == genie["lost_low"] == float(table("out/table.csv")[2]["lost"]) == 0 < genie["lost_high"]
    pair = next(row for row in table("out/pairs.csv") if row["metric"] == "missed")
    assert (pair["receiver"], pair["versus"], pair["difference"]) == (guess(0), guess(6), "1")
    point = next(row for row in table("out/roc.csv") if (row["receiver"], row["threshold"]) == (guess(6), "2.5"))
    assert float(point["missed"]) == pytest.approx(float(active[:, 3:].sum() / active.sum()), abs=1e-5)
    assert float(point["false_alarm"]) == pytest.approx(float((~active[:, :3]).sum() / (~active).sum()), abs=1e-5)
    assert {Path("out/roc"), Path("out/lost_against_flops"), Path("out/lost_against_ms_per_burst")} <= set(unrendered)


def test_soft_outputs():
    notes = {"sent": [1, 3, 5], "silent": [0, 2], "right": [0.5, 0.995, 0.999], "wrong": [0.45]}
    runs = [[Record(3, 0, 0, 0, 0.0, 0.0, notes=notes)]] * 2
    assert [(one["false_alarm"], one["missed"], one["sent_trials"]) for one in roc_points(runs)] == [
        (0, 1 / 3, 3),
        (0.5, 0, 3),
    ]
    points = [(one["confidence"], one["right"], one["packets"]) for one in reliability_points(runs)]
    assert points == [(pytest.approx(0.475), 0.5, 2), (pytest.approx(0.997), 1, 2)]
    assert confidence_counts(runs) == {"sure_packets": 2, "sure_wrong": 0, "right_packets": 3, "right_likely": 2}


def test_a_folder_takes_more_receivers_and_bursts_and_reruns_only_what_changed(unrendered):
    first, second = guess(1, "first.py"), guess(2)
    unfold.compare([first], LINK, "out", max_bursts=2)
    before = logged()
    unfold.compare([second], LINK, "out")
    rows = unfold.compare([first, second], LINK, "out")
    assert (logged()[:2], len(logged())) == (before, 12)
    assert [row["bursts"] for row in unfold.compare([first, second], LINK, "out", max_bursts=3)] == [3, 3]
    kept = [line for line in logged() if second in line]
    guess(2, "first.py")
    with pytest.warns(InputWarning, match=r"first\.py:Guess: measured again"):
        changed, same = unfold.compare([first, second], LINK, "out")
    assert changed["false"] == same["false"] != rows[0]["false"]
    assert logged()[:6] == kept
    with pytest.warns(InputWarning, match="redo asks"):
        unfold.compare([first, second], LINK, "out", redo=[second])
    assert len(logged()) == 12 and not set(kept) & set(logged())


def test_a_receiver_that_cannot_do_a_task_has_a_reason(unrendered):
    Path("rigid.py").write_text("def Rigid(scenario):\n    return lambda y, codes: y.view(5)\n")
    link = {"complex": LINK["small"] | {"alphabet": "learned", "bursts": 1}}
    with pytest.warns(InputWarning, match="rigid.py:Rigid on complex failed with RuntimeError"):
        genie, rigid, able = unfold.compare(["genie", "rigid.py:Rigid", "whole-genie"], link, "out")
    assert "complex alphabet" in genie["reason"] and "RuntimeError" in rigid["reason"]
    assert (genie["lost"], table("out/table.csv")[0]["lost"], able["reason"], able["bursts"]) == (None, "", None, 1)
    assert "complex alphabet" in Path("out/table.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_loaded_model_is_built_for_the_link_unless_it_was_changed():
    model, changed = unfold.load_model("lamp").train(), unfold.load_model("lamp", **SMALL_LINK | {"max_doppler_hz": 0})
    changed.layers = changed.layers[:-1]
    with pytest.warns(InputWarning, match="runs as it is, although it was built for a link with another max_doppler"):
        loaded, named, shorter = unfold.compare({"a": model, "b": "lamp", "c": changed}, LINK, max_bursts=2)
    assert loaded["nmse_db"] == named["nmse_db"] != shorter["nmse_db"]
    assert shorter["parameters"] < loaded["parameters"] and model.training


def test_a_failure_at_any_burst_costs_one_row_and_is_tried_again(unrendered):
    needs_a_file = GUESS.replace("COUNT", "1").replace("        logits =", "        HERE\n        logits =")
    Path("first.py").write_text(needs_a_file.replace("HERE", "open('table.bin').close()"))
    fifth = unfold.simulate(SMALL, 5, seed=0).y[4:]
    model = unfold.plugins.load_class(guess(1))(SMALL)
    receivers = {"late": lambda y, codes: 1 / 0 if torch.equal(y, fifth) else model(y, codes), "able": guess(1)}
    with pytest.warns(InputWarning, match="failed with"):
        late, able, first = unfold.compare(receivers | {"first": "first.py:Guess"}, LINK, "out")
    assert ("ZeroDivisionError" in late["reason"], late["lost"], able["bursts"]) == (True, None, 6)
    with pytest.warns(InputWarning, match="failed with FileNotFoundError"):
        unfold.compare(["first.py:Guess"], LINK, "out")
    Path("table.bin").touch()
    assert first["lost"] is None and unfold.compare(["first.py:Guess"], LINK, "out")[0]["lost"] == able["lost"]


def test_objects_of_one_class_are_numbered_and_a_function_has_the_weights_that_it_uses():
    one, other = (unfold.plugins.load_class(guess(count))(SMALL) for count in (0, 6))
    rows = unfold.compare([one, other, lambda y, codes: other(y, codes)], {"own": SMALL}, max_bursts=2)
    assert [(row["receiver"], row["missed"], row["parameters"]) for row in rows] == [
        ("Guess", 1, 1),
        ("Guess 2", 0, 1),
        ("<lambda>", 0, 1),
    ]


def test_the_epochs_of_one_training_are_not_seeds():
    for name in ("a/checkpoints/last", "a/checkpoints/best", "b/checkpoints/last"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "checkpoints/lamp.ckpt", f"{name}.ckpt")
    with pytest.warns(InputWarning, match="mine: 2 of its runs are checkpoints of a,"):
        groups_of({"mine": "*/checkpoints/*.ckpt"})
    with warnings.catch_warnings(action="error"):
        assert len(groups_of({"mine": Path().glob("*/checkpoints/last.ckpt")})["mine"]) == 2


@pytest.mark.parametrize(("spread", "text"), [(0, "0"), (0.013, "0.01"), (0.26, "0.3"), (12.34, "12.3")])
def test_only_runs_that_agree_show_no_spread(spread, text):
    assert figure({"x": 2, "x_spread": spread, "x_low": 1, "x_high": 3}, "x") == f"2.0 ± {text} [1.0, 3.0]"


def test_a_changed_confidence_is_measured_again(unrendered):
    model = unfold.plugins.load_class(guess(6))(SMALL)
    receivers = [
        lambda y, codes, sure=sure: model(y, codes)._replace(confidence=torch.full((1, 6), sure)) for sure in (0.5, 1.0)
    ]
    (before,) = unfold.compare(receivers[0], LINK, "out")
    with pytest.warns(InputWarning, match="measured again"):
        (after,) = unfold.compare(receivers[1], LINK, "out")
    assert (before["sure_wrong"], after["sure_wrong"]) == (0, 36)


def test_a_changed_object_is_measured_again(unrendered):
    model = unfold.plugins.load_class(guess(0))(SMALL)
    (before,) = unfold.compare({"mine": model}, LINK, "out")
    model.count.data += 6
    with pytest.warns(InputWarning, match="measured again"):
        (after,) = unfold.compare({"mine": model}, LINK, "out")
    assert (before["missed"], after["missed"]) == (1, 0)


def test_only_the_standard_bursts_go_by_a_tasks_name():
    (spot,) = trials_of(["spot"], {"snr_db": 2.0}, max_bursts=10**6)
    assert (spot.name, spot.scenario, spot.bursts) == ("spot", TASKS["spot"].scenario, TASKS["spot"].bursts)
    assert torch.equal(spot.sweep().source(40).burst(0).y, unfold.simulate(spot.scenario, seed=0).y)
    (tuning,) = trials_of(["spot"], {"snr_db": 60.0}, "validation")
    assert tuning.name == "spot (snr_db=60, validation)"
    assert not torch.equal(tuning.sweep().source(40).codes, spot.sweep().source(40).codes)
    with pytest.raises(InputError, match="a standard task cannot be changed"):
        trials_of({"spot": {"snr_db": 60}}, {})
    with pytest.warns(InputWarning, match="scenario.snr_db has no effect"):
        trials_of(["set3"], {"snr_db": 60})


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--tasks=[paper,set4]", "'set4' is not a task"),
        ("--tasks={mine: {snr: 3}}", "the scenario has no key snr"),
        ("--tasks={mine: {senders: 41}}", "senders must be between 0 and 40"),
        ("--receivers={mine: runs/mine-*}", "runs/mine-*: matches no checkpoint"),
        ("--receivers=[genie,nobody]", "nobody: no such file"),
        ("--receivers=[genie,nobody.py:Mine]", "nobody.py: no such file"),
        ("--receivers=[lamp@pahts]", "a suffix after @ must be one of"),
        ("--receivers=[genie,genie]", "none twice"),
        ("--receivers={a: genie, a: lamp}", "is given twice"),
        ("--receivers={a:genie}", "a space after each colon"),
        ("--receivers={a: runs/[12]}", "is not valid YAML"),
        ("--receivers={&a: genie}", "a label was read as None"),
        ("--tasks={a: spot, a: paper}", "is given twice"),
        ("--receivers={a: {model: oamp, args: {depth: 3}}}", "found depth"),
        ("--receivers={a: {model: oamp, layers: 3}}", "must have the form"),
        ("--receivers=[.]", "is not a run's folder"),
        ("--redo=[oamp]", "redo names oamp"),
        ("--redo=oamp", "redo names oamp, but"),
        ("--max_bursts=0", "max_bursts"),
    ],
)
def test_bad_input_is_refused_by_name_and_writes_nothing(flag, cause, refused):
    flags = [flag] if flag.startswith("--receivers") else ["--receivers=[genie]", flag]
    assert cause in refused("compare", "--out=out", *flags)
    assert not Path("out").exists()


@pytest.fixture
def odd_table(monkeypatch):
    monkeypatch.setattr(
        "unfold.evaluation.plots.comparison.COSTS", {"flops": "Operations"}
    )  # the others are drawn alike
    receivers = dict.fromkeys(ODD_LABELS, guess(2)) | {"group": [guess(1), guess(3)], "un_able": "gmmv-published"}
    tasks = dict.fromkeys(("=a_b", "c&d"), LINK["small"] | {"bursts": 2})
    command("compare", f"--receivers={json.dumps(receivers)}", f"--tasks={json.dumps(tasks)}", "--out=out")


@pytest.mark.slow
def test_labels_stay_text_in_every_file(odd_table):
    assert [row["receiver"] for row in table("out/table.csv")][:6] == ["'=1+1", *ODD_LABELS[1:]]
    for path in Path("out").rglob("*.csv"):
        assert not [cell for row in table(path) for cell in row.values() if cell.startswith("=")], path
    markdown, latex = (Path(f"out/table.{end}").read_text(encoding="utf-8") for end in ("md", "tex"))
    markdown, latex = (re.sub(" +", " ", text) for text in (markdown, latex))
    assert "\n| 0.5 |" in markdown
    assert r"| a\_b 5% \& c |" in markdown and r"\*y\* \| \$z^\$ \\input{a}" in markdown
    assert "\n a\\_b 5\\% \\& c & " in latex and "\n {[}x] " in latex and r"\input" not in latex
    assert r"$\lambda$$\Sigma$ $\ge$ é & " in latex
    assert all(Path(f"out/{name}").stat().st_size > 5000 for name in ("roc.png", "lost_against_flops.pdf"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.slow
def test_the_latex_compiles(unrendered, odd_table):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs the LaTeX package booktabs")
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{out/table}\end{document}"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.slow
def test_it_logs_to_wandb(unrendered, monkeypatch):
    monkeypatch.setattr("unfold.evaluation.plots.comparison.plot_comparison", lambda *_: [])
    command("compare", "--receivers=genie", TASK, "--out=out", "--wandb")
    (path,) = Path("out").glob("wandb/offline-run-*/files/media/table/results*")
    assert json.loads(path.read_text())["data"][0][:3] == ["small", "genie", 1]


@pytest.mark.heavy
def test_two_processes_give_the_same_rows_even_when_asked_to_spawn(unrendered):
    flags = ["compare", f"--receivers=[genie,gmmv-published,{guess(2)}]", TASK]
    command(*flags, "--max_bursts=3", "--out=two")  # so that the processes share the replay too
    python("-m", "unfold", *flags, "--out=two", "--devices=2", "--strategy=ddp_spawn", cwd=Path.cwd())
    command(*flags, "--out=one")
    one, two = ([row | {"ms_per_burst": ""} for row in table(f"{out}/table.csv")] for out in ("one", "two"))
    assert one == two and not list(Path("two").rglob("superseded.jsonl"))


@pytest.mark.parametrize("version", "45")
def test_a_stored_comparison_takes_another_burst(version, unrendered):
    shutil.copytree(ROOT / f"tests/io/formats/{version}/compare", "out")
    before = [Record(*json.loads(line)[3:]) for line in logged()]
    (row,) = unfold.compare(["genie"], ["spot"], "out", max_bursts=4)
    assert [Record(*json.loads(line)[3:]) for line in logged()][:3] == before
    assert (row["bursts"], row["information"] is None) == (4, version == "4") and row["flops"] > 0


def test_each_burst_is_decoded_once_for_the_table_and_the_roc(unrendered):
    model, calls = unfold.plugins.load_class(guess(1))(SMALL), []
    unfold.compare([lambda y, codes: calls.append(y) or model(y, codes)], LINK, "out")
    assert len(calls) == 6 + 2  # the operations are counted on two
    assert table("out/roc.csv")


def test_only_a_name_that_says_so_is_told_the_truth_and_a_task_may_have_its_own_genie():
    tasks = {"one": LINK["small"] | {"receivers": {"genie": Genie}}, "two": LINK["small"]}
    with pytest.warns(InputWarning, match="failed with AttributeError"):
        rows = unfold.compare({"cheat": Genie}, tasks, max_bursts=2)
    assert [(row["receiver"], row["missed"]) for row in rows] == [("cheat", None), ("genie", 0), ("cheat", None)]
    assert 0.9 < rows[1]["information"] <= rows[1]["information_high"] <= 1


def test_a_run_sends_with_the_alphabet_and_the_codes_that_it_learned(unrendered):
    Path("mine.py").write_text(SPY)
    link = SMALL_LINK | {"snr_db": 2, "ebn0_db": 20}
    module = ReceiverModule(Scenario(**link), "mine.py:Spy", learn_alphabet=True, learn_codes=True)
    with warnings.catch_warnings(action="ignore"):  # that snr_db has no effect
        learned, plain = unfold.compare({"mine": module, "plain": "mine.py:Spy"}, {"own": link | {"bursts": 1}}, "out")
    own = Simulator(module.trained_spec().scenario).with_codes(module.codebook().detach()).sampled(0).samples
    *_, (seen, levels), (other, _) = type(module.receiver).seen
    torch.testing.assert_close((seen, levels), (own, module.alphabet().detach()))
    assert (learned["transmitter"], plain["transmitter"]) == ("own alphabet and codes", None) and not seen.equal(other)
    assert "mine (own alphabet and codes)" in Path("out/table.md").read_text(encoding="utf-8")
