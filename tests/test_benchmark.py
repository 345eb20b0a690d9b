"""The counts and ratios of scripts/benchmark.py. Nothing here is timed."""

from importlib import import_module

import pytest
import torch

from tests.support import ROOT


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return lambda name: import_module(f"bench.{name}")


def test_the_sides_alternate_and_the_ratio_is_that_of_the_totals(bench):
    measure, order = bench("measure"), []

    def side(name, seconds):
        return lambda number: order.append(name) or measure.Timed(seconds[number])

    runs = measure.in_turns([side("this", [1, 3]), side("baseline", [4, 6])], range(2))
    assert order == ["this", "baseline", "baseline", "this"]
    assert measure.speed_up(*runs) == "2.50 (2.00 to 4.00)"
    assert measure.speed_up(runs[0]) == ""


def test_a_late_a_false_and_a_repeated_row_are_wrong(bench):
    sent, heard = [("a", 1.0), ("b", 2.0)], [("a", 1.0), ("a", 1.01), ("b", 2.5), ("c", 2.0)]
    assert bench("recordings").score(sent, heard, 0.1) == (2, 1, 3)


def test_reading_a_value_and_indexing_by_a_mask_are_syncs(bench):
    x = torch.ones(3)
    with bench("jobs").CallCounter() as counter:
        float(x[x > 0][: x.shape[0]].sum())
    assert (counter.calls, counter.syncs) == (5, 2)


@pytest.mark.slow
def test_the_baseline_runs_its_own_code(bench, monkeypatch, tmp_path):
    package = tmp_path / "other/unfold"
    (package / "compile").mkdir(parents=True)
    (package / "compile/allocator.py").write_text("def keep_freed_memory(): pass", "utf-8")
    monkeypatch.setenv("BASELINE", str(package.parent))
    with pytest.raises(SystemExit, match="must be a checkout"), bench("measure").checkouts(tmp_path):
        pass
    (package / "__init__.py").touch()
    with bench("measure").checkouts(tmp_path) as sides:
        folders = [side(eval, "__import__('unfold').__path__[0]") for side in sides]
    assert folders == [str(ROOT / "unfold"), str(package)]
