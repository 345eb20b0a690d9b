"""The directives that generate the reference: `public-names` from a module's `__all__`, and `commands` from --help."""

import io
import os
import re
from contextlib import redirect_stdout, suppress
from importlib import import_module
from typing import Any
from unittest.mock import patch

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from unfold.cli import COMMANDS, main

HELP_COLUMNS = "100"  # what fits the page's width on a desktop


class PublicNames(SphinxDirective):
    """Every name in a module's `__all__`. A name that `unfold` has too is only linked. Use it within `eval-rst`."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        module, top = import_module(self.arguments[0]), import_module("unfold")
        lines = [f".. py:module:: {module.__name__}", ""]
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):  # functions first
            value = getattr(module, name)
            if module is not top and name in top.__all__ and value is getattr(top, name):
                lines += [f".. py:class:: {name}", "", f"   The same class as :py:class:`unfold.{name}`.", ""]
            elif isinstance(value, type):
                lines += [*class_directive(name, value), ""]
            else:
                lines += [f".. autofunction:: {name}", ""]
        return self.parse_text_to_nodes("\n".join(lines))


def class_directive(name: str, value: type) -> list[str]:
    lines = [f".. {'autoexception' if issubclass(value, Exception) else 'autoclass'}:: {name}", "   :members:"]
    if fields := getattr(value, "_fields", None):  # the class's own docstring describes them
        return [*lines, f"   :exclude-members: {', '.join(fields)}"]
    return lines if value.__base__ is object else [*lines, "   :show-inheritance:"]


def drop_generated_text(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Python writes a docstring for the constructor of a named tuple, which says nothing new."""
    if lines and lines[0].startswith("Create new instance of "):
        lines.clear()


class Commands(SphinxDirective):
    """A section for every command, with the text that its --help prints."""

    def run(self) -> list[nodes.Node]:
        sections: list[nodes.Node] = []
        for name, (_, summary) in COMMANDS.items():
            usage, _, options = help_of(name).partition("\n\n")
            section = nodes.section(names=[f"unfold {name}"])
            section += nodes.title(text=f"unfold {name}")
            section += nodes.paragraph(text=f"{summary[0].upper()}{summary[1:]}.")
            section += nodes.raw(text="<details><summary>Usage summary</summary>", format="html")
            section += nodes.literal_block(usage, usage)
            section += nodes.raw(text="</details>", format="html")
            section += nodes.literal_block(options, options)
            self.state.document.note_implicit_target(section)
            sections.append(section)
        return sections


def help_of(command: str) -> str:
    printed = io.StringIO()
    with patch.dict(os.environ, COLUMNS=HELP_COLUMNS, NO_COLOR="1"), redirect_stdout(printed), suppress(SystemExit):
        main([command, "--help"])
    if "usage:" not in printed.getvalue():
        raise RuntimeError(f"`unfold {command} --help` printed no help")
    return re.sub(".\b", "", printed.getvalue())  # apply backspaces, as a terminal does


def setup(app: Sphinx) -> None:
    app.add_directive("public-names", PublicNames)
    app.add_directive("commands", Commands)
    app.connect("autodoc-process-docstring", drop_generated_text)
