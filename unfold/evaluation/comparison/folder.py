"""A task's folder: a sweep of one point, to which receivers and bursts can be added, and the receivers' costs."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from unfold.errors import warn
from unfold.evaluation.comparison.cost import Cost
from unfold.evaluation.sweep_folder import SweepFolder, write_json
from unfold.evaluation.under_test import FAILED
from unfold.io.files import reading, require_version

COSTS_VERSION = 1
MARKS = ("weights", "code")


class TaskFolder(SweepFolder):
    """It keeps the records of receivers that are left out now. One whose weights or code have changed runs again."""

    def costs(self, conditions: Any, measure: Callable[[], Mapping[str, Cost]], again: bool) -> dict[str, Cost]:
        """The stored costs if they were measured under these conditions. Otherwise all are measured anew, together."""
        path, conditions = self.path / "costs.json", json.loads(json.dumps(conditions))
        if path.exists() and not again:
            with reading(path, "the costs of a comparison"):
                stored = json.loads(path.read_text(encoding="utf-8"))
                require_version(stored["format_version"], COSTS_VERSION)
                failed = any(cost["reason"].startswith(FAILED) for cost in stored["costs"].values())
                if stored["conditions"] == conditions and not failed:  # the cause of a failure may be gone
                    return {name: Cost(**cost) for name, cost in stored["costs"].items()}
        costs = dict(measure())
        fields = {name: cost._asdict() for name, cost in costs.items()}
        write_json(path, {"format_version": COSTS_VERSION, "conditions": conditions, "costs": fields})
        return costs

    def _reconcile(self, stored: dict[str, Any], asked: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        self._require_same(stored, asked, free=("receivers", "max_bursts", "min_bursts", "weights", "files"))
        changed = [name for key in MARKS for name, mark in asked[key].items() if stored[key].get(name, mark) != mark]
        if stored["files"] != asked["files"] or asked["scenario"]["channel"] in changed:
            warn(f"{self.path}: the channel or the codes have changed, so every receiver is run again")
            changed = stored["receivers"]
        elif changed:
            warn(f"{', '.join(dict.fromkeys(changed))}: the weights or the code have changed, so they are run again")
        merged = asked | {key: stored[key] | asked[key] for key in MARKS} | {"package": stored["package"]}
        return merged | {"receivers": list(dict.fromkeys(stored["receivers"] + asked["receivers"]))}, changed
