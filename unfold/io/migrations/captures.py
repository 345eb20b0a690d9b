"""Captures, codes files, recordings and results. Keys have been added to each, and none has changed its meaning."""

from dataclasses import fields
from typing import Any

from unfold.link.scenario import Scenario

CAPTURE_VERSION = 4  # 2 adds `alphabet`, 3 the true channel, and 4 `scrambler`, `test_bursts` and `written_by`
RESULT_VERSION = 1


def current_link(stored: dict[str, Any]) -> dict[str, Any]:
    """Every key of a stored scenario. One that came after the file was written is off by default."""
    return {field.name: field.default for field in fields(Scenario)} | stored
