"""The folders of sweeps and comparisons. Their logs need no change, since new fields of a record come last."""

from dataclasses import asdict
from typing import Any

from unfold.link.scenario import Scenario

SWEEP_VERSION = 5


def current_sweep(settings: dict[str, Any]) -> dict[str, Any]:
    """A folder's settings. Keys that were added since it was begun have their defaults."""
    return {"split": "test"} | settings | {"scenario": asdict(Scenario()) | settings["scenario"]}


def names_of_labels(settings: dict[str, Any]) -> dict[str, str]:
    """Format 4 logged a labelled receiver under its label, and kept its name after its digest."""
    marks = {label: mark.partition(" of ")[2] for label, mark in settings.get("weights", {}).items()}
    return {label: name for label, name in marks.items() if name}


def current_curves(curves: dict[str, Any], grid: str) -> dict[str, Any]:
    """The curves of scripts/convergence.py by grid. Format 1 held only those of the scenario's own `grid`."""
    return {grid: curves} if any(isinstance(value, list) for value in curves.values()) else curves
