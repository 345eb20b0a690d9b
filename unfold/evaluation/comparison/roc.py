"""The receiver operating characteristic (ROC) of activity detection: misses against false alarms, at any threshold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from unfold.evaluation.summary import Record
from unfold.evaluation.under_test import ReceiverUnderTest
from unfold.link.bursts import Truth

POINTS = 60  # of a curve, evenly spaced in the logarithm of the false alarms
LARGEST_LOGIT = 1e30  # JSON has no infinity


def activity_notes(tested: ReceiverUnderTest, inputs: tuple[Tensor, Tensor], _: Any, truth: Truth) -> dict[str, Any]:
    """The activity logits of the devices that sent, and of the silent ones. Empty if the receiver has no `beliefs`."""
    try:
        logits = tested.receiver.beliefs(*inputs).activity_logits.cpu().double()
    except NotImplementedError:
        return {}
    logits = logits.nan_to_num(-LARGEST_LOGIT, LARGEST_LOGIT, -LARGEST_LOGIT)
    sides = {"sent": logits[truth.active], "silent": logits[~truth.active]}
    return {key: [float(f"{value:.5g}") for value in side.tolist()] for key, side in sides.items()}


def roc_points(runs: Sequence[Sequence[Record]]) -> list[dict[str, Any]]:
    """A device counts as found if its logit is above the threshold. A group has the mean rates of its runs."""
    notes = [record.notes for records in runs for record in records if record.notes]
    sent, silent = (np.sort([value for one in notes for value in one[key]]) for key in ("sent", "silent"))
    if not (len(sent) and len(silent)):
        return []
    allowed = np.geomspace(1, len(silent), POINTS).round().astype(int)
    return [
        {
            "threshold": float(threshold),
            "false_alarm": float((silent > threshold).mean()),
            "missed": float((sent <= threshold).mean()),
            "silent_trials": len(silent) // len(runs),
            "sent_trials": len(sent) // len(runs),
        }
        for threshold in np.unique(silent[-allowed])[::-1]
    ]
