"""Keeps a number such as 1.3e-4 on one line. A browser would break the line at its minus sign."""

import re

from docutils import nodes
from sphinx.application import Sphinx

NUMBER = re.compile(r"(\d[\d.]*e-\d+)")


def mark_numbers(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    for text in list(doctree.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph) and len(parts := NUMBER.split(str(text))) > 1:
            marked = [
                nodes.inline(text=part, classes=["number"]) if NUMBER.fullmatch(part) else nodes.Text(part)
                for part in parts
            ]
            text.parent.replace(text, marked)


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", mark_numbers)
