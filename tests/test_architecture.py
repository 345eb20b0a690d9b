"""Imports point one way, and commands load only what they need."""

import ast

import pytest

from tests.support import ROOT, python

ORDER = [
    {"errors", "runtime"},
    {"link"},
    {"receiver"},
    {"detector"},
    {"baselines", "models"},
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
        level = LEVEL[path.relative_to(ROOT / "unfold").parts[0].removesuffix(".py")]
        for package, *inner in (name.split(".") for name in imports(path)):
            if package == "unfold" and inner:
                assert LEVEL[inner[0]] <= level, f"{path} imports {inner}"
            if level <= LEVEL["baselines"]:
                assert package not in ("lightning", "wandb", "torchmetrics", "pathlib"), path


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
