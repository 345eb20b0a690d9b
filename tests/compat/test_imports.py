"""What a program could import from a release still imports, and is today's object."""

import pickle
from importlib import import_module
from pathlib import Path

import pytest

import unfold
from unfold.compat.imports import OldPaths
from unfold.compat.moved import MOVED, RENAMED

RELEASED = Path(__file__).with_name("released_names.txt").read_text(encoding="utf-8").split()


def test_every_released_module_and_documented_name_imports():
    assert len(RELEASED) > 400
    for entry in RELEASED:
        module, _, name = entry.partition(":")
        assert getattr(import_module(module), name or "__name__")


def test_every_row_gives_todays_objects():
    for old, row in MOVED.items():
        before, now = import_module(f"unfold.{old}"), import_module(f"unfold.{row.module}")
        assert before.__name__ == f"unfold.{old}"
        for name in before.__all__:
            elsewhere, _, today = row.renamed.get(name, name).rpartition(":")
            value = getattr(import_module(f"unfold.{elsewhere}") if elsewhere else now, today)
            assert getattr(before, name) is value or hasattr(value, "__spec__")


def test_a_module_that_stayed_answers_to_the_names_that_it_lost():
    for path, names in RENAMED.items():
        module = import_module(f"unfold.{path}")
        assert all(getattr(module, name) and name not in vars(module) for name in names), path
        assert not hasattr(module, "absent")
    assert pickle.loads(b"cunfold.whole.layer\nFit\n.").__name__ == "TrackFit"


def test_a_folder_that_holds_only_a_cache_does_not_hide_an_old_package(tmp_path):
    (tmp_path / "whole/__pycache__").mkdir(parents=True)
    assert OldPaths().find_spec("unfold.whole", [str(tmp_path)]).loader_state.module == "receivers.whole"


def test_every_form_of_import_works():
    scope = {}
    exec("from unfold.whole import grid\nfrom unfold.link.sky import *\nimport unfold.core.detection", scope)
    assert scope["grid"].Codebook.__name__ == "CodeTables"
    assert scope["Sky"].__name__ == "Traffic"
    assert scope["unfold"].core.detection.Detection is unfold.Detection


def test_a_pickle_finds_its_class_by_the_old_path():
    assert pickle.loads(b"cunfold.core.detection\nDetection\n.") is unfold.Detection


@pytest.mark.parametrize("name", ["unfold.absent", "unfold.core.absent", "unfold.io.absent"])
def test_a_path_that_never_existed_is_not_found(name):
    with pytest.raises(ModuleNotFoundError, match=name):
        import_module(name)
