"""The docs' examples run, and what the docs point to exists."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from tests.support import EXTENDING, ROOT, examples, unfold

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/figures/*.md")])
SHORT_FIT = [*(f"--data.{split}_bursts=2" for split in ("train", "validation", "test")), "--trainer.max_epochs=1"]


def run_commands(text):
    """Run the lines that call this project's commands, and return how many did."""
    lines = [
        shlex.split(line.replace("python scripts/train.py", "unfold"), comments=True) for line in text.splitlines()
    ]
    commands = [words[1:] for words in lines if words[:1] == ["unfold"]]
    for command in commands:
        unfold(*command, *SHORT_FIT * (command[0] in ("fit", "validate", "test")))
    return len(commands)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != EXTENDING], ids=lambda page: page.stem
)
@pytest.mark.heavy
def test_examples_run(page, tmp_path, monkeypatch, unrendered_sweeps):
    monkeypatch.chdir(tmp_path)
    ran = 0
    for language, text in examples(page):
        if language == "sh":
            ran += run_commands(text)
        else:
            named = re.match(r"# (\w+\.py)\n", text)
            path = Path(named[1] if named else "example.py")
            path.write_text(text, encoding="utf-8")
            runpy.run_path(str(path))
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor


def test_the_map_names_real_code():
    places = re.findall(r"`([\w/]+\.py):(\w+)`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    assert len(places) > 15
    for file, name in places:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "unfold" / file).read_text(encoding="utf-8"), re.M), name
