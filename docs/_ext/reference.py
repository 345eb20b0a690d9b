"""The directives that generate the reference: from `__all__`, from the public signatures, and from --help."""

import inspect
import io
import os
import re
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from importlib import import_module
from typing import Any, get_args, get_type_hints
from unittest.mock import patch

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from unfold.cli import COMMANDS, main

HELP_COLUMNS = "100"  # what fits the page's width on a desktop
MODULES = [import_module(name) for name in ("unfold", "unfold.parts", "unfold.training")]
PUBLIC = {getattr(module, name) for module in MODULES for name in module.__all__}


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


class OtherTypes(SphinxDirective):
    """Every class of the package that a public signature names, and that is in no `__all__`."""

    def run(self) -> list[nodes.Node]:
        named = {kind for value in PUBLIC for kind in types_in_signatures(value)} - PUBLIC
        lines = []
        for kind in sorted(named, key=lambda kind: kind.__name__):
            lines += [f".. py:currentmodule:: {kind.__module__}", "", f".. autoclass:: {kind.__name__}", ""]
        return self.parse_text_to_nodes("\n".join(lines))


def types_in_signatures(value: Any) -> Iterator[type]:
    members = vars(value).items() if isinstance(value, type) else ()
    methods = [(name, getattr(member, "fget", member)) for name, member in members]
    shown = [method for name, method in methods if name == "__init__" or (name[0] != "_" and method.__doc__)]
    hints = [hint for each in (value, *filter(inspect.isfunction, shown)) for hint in get_type_hints(each).values()]
    while hints:
        hints += get_args(hint := hints.pop())
        if isinstance(hint, type) and hint.__module__.startswith("unfold."):
            yield hint


def class_directive(name: str, value: type) -> list[str]:
    lines = [f".. {'autoexception' if issubclass(value, Exception) else 'autoclass'}:: {name}", "   :members:"]
    if fields := getattr(value, "_fields", None):  # the class's own docstring describes them
        return [*lines, f"   :exclude-members: {', '.join(fields)}"]
    base = next(kind for kind in value.__mro__[1:] if kind in PUBLIC or not kind.__module__.startswith("unfold."))
    if base is not value.__base__:  # the bases in between have no entry, so their methods are shown here
        return [*lines, f"   :inherited-members: {', '.join(kind.__name__ for kind in base.__mro__)}"]
    return lines if base is object else [*lines, "   :show-inheritance:"]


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
        main([command, "--help=all" if COMMANDS[command][0] == "train" else "--help"])
    if "usage:" not in printed.getvalue():
        raise RuntimeError(f"`unfold {command} --help` printed no help")
    return re.sub(".\b", "", printed.getvalue())  # apply backspaces, as a terminal does


def setup(app: Sphinx) -> None:
    app.add_directive("public-names", PublicNames)
    app.add_directive("other-types", OtherTypes)
    app.add_directive("commands", Commands)
    app.connect("autodoc-process-docstring", drop_generated_text)
