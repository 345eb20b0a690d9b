"""The site's sources are in order. `make docs` builds them, and runs the tutorial."""

import ast
import json
import re

import unfold
import unfold.parts
import unfold.training
from tests.support import ROOT

DOCS = ROOT / "docs"
PUBLIC = {module.__name__: module.__all__ for module in (unfold, unfold.parts, unfold.training)}
CELLS = json.loads((DOCS / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
CODE_CELLS = [cell for cell in CELLS if cell["cell_type"] == "code"]


def names_from_unfold(source):
    """The dotted names that a cell imports from the package, or reads from `unfold`."""
    for node in ast.walk(ast.parse(re.sub(r"^%.*", "", source, flags=re.M))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_the_tutorial_uses_public_names_only():
    used = {name for cell in CODE_CELLS for name in names_from_unfold("".join(cell["source"]))}
    used = {name for name in used if re.fullmatch(r"unfold(\.\w+)+", name)}
    public = {f"{module}.{name}" for module, names in PUBLIC.items() for name in names}
    assert {"unfold.simulate", "unfold.parts.UnfoldedReceiver", "unfold.training.ReceiverModule"} <= used
    assert not used - public


def test_the_tutorial_is_stored_as_one_clean_run_with_its_pictures():
    assert [cell["execution_count"] for cell in CODE_CELLS] == list(range(1, len(CODE_CELLS) + 1)), (
        "run `make tutorial`"
    )
    for cell in CODE_CELLS:
        pictures = [output for output in cell["outputs"] if "image/png" in output.get("data", {})]
        assert len(pictures) == "".join(cell["source"]).count("plt.show()")
        assert not [output for output in cell["outputs"] if output.get("name") == "stderr" or "traceback" in output]


def test_the_tutorial_starts_no_process():
    assert not [cell["id"] for cell in CODE_CELLS if re.search(r"subprocess|^!", "".join(cell["source"]), re.M)]


def test_every_page_is_in_the_table_of_contents():
    contents, reference = DOCS / "index.md", DOCS / "reference/index.md"
    listed = [DOCS / file for file in re.findall(r"^- \[.+?\]\((.+?)\)", contents.read_text(encoding="utf-8"), re.M)]
    toctree = reference.read_text(encoding="utf-8").partition("{toctree}")[2]
    listed += [reference.with_stem(name) for name in re.findall(r"^\w+$", toctree, re.M)]
    pages = [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *DOCS.rglob("*.md"), *DOCS.rglob("*.ipynb")]
    pages = [page for page in pages if not {"_build", ".ipynb_checkpoints"} & {*page.relative_to(ROOT).parts}]
    assert sorted(page.resolve() for page in [contents, *listed]) == sorted(page.resolve() for page in pages)


def test_the_reference_covers_every_public_module():
    pages = "".join(page.read_text(encoding="utf-8") for page in (DOCS / "reference").glob("*.md"))
    assert sorted(re.findall(r"public-names:: (\S+)", pages)) == sorted(PUBLIC)
