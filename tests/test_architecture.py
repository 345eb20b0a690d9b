"""Imports point one way, and commands load only what they need."""

import ast
import re

import pytest

from tests.support import ROOT, python

RECEIVERS = {"unrolled", "refined", "whole"}
ORDER = [
    {"errors", "runtime", "numerics"},
    {"link", "plugins", "kernels", "inductor"},
    {"core"},
    RECEIVERS,
    {"baselines", "models", "parts", "stream"},
    {"io"},
    {"evaluation", "api"},
    {"training", "commands"},
    {"cli", "__main__", "__init__"},
]
LEVEL = {name: level for level, names in enumerate(ORDER) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from [node.module] if isinstance(node, ast.ImportFrom) else (alias.name for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "unfold").rglob("*.py"):
        own = path.relative_to(ROOT / "unfold").parts[0].removesuffix(".py")
        level = LEVEL[own]
        for package, *inner in (name.split(".") for name in imports(path)):
            if package == "unfold" and inner:
                assert LEVEL[inner[0]] <= level, f"{path} imports {inner}"
                assert own not in RECEIVERS or inner[0] not in RECEIVERS - {own}, f"{path} imports {inner}"
            if level <= LEVEL["baselines"] and own not in ("plugins", "kernels"):
                assert package not in ("lightning", "wandb", "torchmetrics", "pathlib"), path


def test_callers_know_no_receiver_by_its_class():
    for part in ("training", "commands", "io", "api.py", "evaluation/sweep.py"):
        for path in [*(ROOT / "unfold").glob(f"{part}/*.py"), *(ROOT / "unfold").glob(f"{part}*")]:
            text = "" if path.is_dir() else path.read_text(encoding="utf-8")
            assert not re.search(
                r"[A-Z]\w+Receiver\b|MrfMpGamp|Genie|(isinstance|getattr)\(\S*receiver|spec.kind", text
            ), path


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
def test_commands_import_no_more_than_they_need(commands, absent, tmp_path):
    program = f"import sys; from unfold.cli import main; assert not any(map(main, {commands})); print(*sys.modules)"
    assert not absent & set(python("-c", program, cwd=tmp_path).splitlines()[-1].split())
