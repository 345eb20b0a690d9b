"""Imports point one way, and commands load only what they need."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT, python

PACKAGE = ROOT / "unfold"
OWN_FOLDERS = {f"receivers.{name}" for name in ("mp_gamp", "refined")}
ORDER = [  # each imports only from its own row and those before it
    {"errors", "numerics"},
    {"link", "plugins"},
    {"compile"},
    {"nn"},
    {"dsp"},
    {"sensing"},
    {f"receivers.{name}" for name in ("__init__", "bits", "confidence", "detection", "interface", "losses", "sizes")},
    {"receivers.packets"},
    {"receivers.readouts"},
    {"receivers.stages", "receivers.engine", "receivers.unfolded"},
    OWN_FOLDERS,
    {"parts"},
    {"receivers.textbook", "receivers.soft_ic", "receivers.whole"},
    {"receivers.baselines", "receivers.registry"},
    {"io"},
    {"listening"},
    {"detecting", "evaluation"},
    {"training"},
    {"api"},
    {"commands"},
    {"cli", "__main__", "__init__"},
]
LEVEL = {name: level for level, names in enumerate(ORDER) for name in names}


def part_of(names):
    return next(part for count in (3, 2, 1) if (part := ".".join(names[:count])) in LEVEL)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from [node.module] if isinstance(node, ast.ImportFrom) else (alias.name for alias in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = part_of(path.relative_to(PACKAGE).with_suffix("").parts)
        for package, *inner in (name.split(".") for name in imports(path)):
            if package == "unfold" and inner:
                other = part_of(inner)
                assert LEVEL[other] <= LEVEL[own], f"{path} imports {other}"
                assert own not in OWN_FOLDERS or other not in OWN_FOLDERS - {own}, f"{path} imports {other}"
            if LEVEL[own] < LEVEL["io"] and own not in ("plugins", "compile"):
                assert package not in ("lightning", "wandb", "torchmetrics", "pathlib"), path


def test_training_and_its_command_have_no_cycle():
    paths = [*(PACKAGE / "training").glob("[!_]*.py"), *(PACKAGE / "commands").glob("train*.py")]
    graph = {f"unfold.{path.parent.name}.{path.stem}": set(imports(path)) for path in paths}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("unfold.training.dashboard") < order.index("unfold.training.module")


def test_signal_processing_has_no_weights():
    for path in (PACKAGE / "dsp").rglob("*.py"):
        assert not re.search(r"nn\.Module|Parameter|unfold\.nn", path.read_text(encoding="utf-8")), path


def test_the_examples_of_receivers_import_only_public_names():
    folder = PACKAGE / "receivers"
    modules = {name for path in [*folder.glob("textbook/*.py"), folder / "soft_ic.py"] for name in imports(path)}
    assert {name for name in modules if name.startswith("unfold")} == {"unfold.parts"}


def test_callers_know_no_receiver_by_its_class():
    callers = [path for part in ("training", "commands", "io", "api") for path in (PACKAGE / part).rglob("*.py")]
    for path in [*callers, PACKAGE / "evaluation/sweep.py"]:
        pattern = r"[A-Z]\w+Receiver\b|MrfMpGamp|Genie|(isinstance|getattr)\(\S*receiver|spec.kind"
        assert not re.search(pattern, path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize(
    ("commands", "absent"),
    [
        ([["--help"]], {"torch", "numpy"}),
        (
            [["simulate", "--out=a.npz", "--bursts=1"], ["detect", "a.npz", "--out=b.npz"]],
            {"lightning", "wandb", "matplotlib"},
        ),
    ],
)
@pytest.mark.slow
def test_commands_import_no_more_than_they_need(commands, absent, tmp_path):
    program = f"import sys; from unfold.cli import main; assert not any(map(main, {commands})); print(*sys.modules)"
    assert not absent & set(python("-c", program, cwd=tmp_path).splitlines()[-1].split())
