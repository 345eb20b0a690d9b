"""Makes README.md the front page, with the sidebar that docs/index.md lists. Both files stay plain Markdown."""

import posixpath
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

CONTENTS = "docs/index.md"


def toctree(entries: list[str], caption: str | None = None) -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def add_sidebar(app: Sphinx, docname: str, source: list[str]) -> None:
    """Each heading of the contents is a group, and each list item that starts with a link is a page."""
    if docname != app.config.root_doc:
        return
    app.env.note_dependency(CONTENTS)
    source[0] += toctree(["Overview <self>", CONTENTS])
    for group in re.split(r"^## ", Path(app.srcdir, CONTENTS).read_text(encoding="utf-8"), flags=re.M)[1:]:
        links = re.findall(r"^- \[(.+?)\]\((.+?)\)", group, re.M)
        entries = [f"{title} <{posixpath.normpath(f'docs/{file}')}>" for title, file in links]
        source[0] += toctree(entries, caption=group.partition("\n")[0])


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copyfile(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", write_index)
