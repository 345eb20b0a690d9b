"""How good a receiver's soft outputs are: the ROC of its activity logits, and the reliability of its confidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor

from unfold.evaluation.summary import Record
from unfold.evaluation.under_test import ReceiverUnderTest
from unfold.link.bursts import Truth

ROC_POINTS = 60  # evenly spaced in the logarithm of the false alarms
LARGEST_LOGIT = 1e30  # JSON has no infinity
CONFIDENCE_EDGES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.99)  # narrow at the top, where most packets are


def soft_notes(
    tested: ReceiverUnderTest, inputs: tuple[Tensor, Tensor], detection: Any, truth: Truth, roc: bool
) -> dict[str, list[float]]:
    """The confidence of `right` and `wrong` packets, and the logits of devices that `sent` or were `silent`."""
    notes = {}
    if (confidence := getattr(detection, "confidence", None)) is not None and not tested.reveal:
        found, right = detection.active.cpu(), (detection.symbols.cpu() == truth.symbols).all(-1)
        notes = {"right": confidence.cpu()[found & right], "wrong": confidence.cpu()[found & ~right]}
    if roc:
        try:
            logits = tested.receiver.beliefs(*inputs).activity_logits.cpu().double()
            logits = logits.nan_to_num(-LARGEST_LOGIT, LARGEST_LOGIT, -LARGEST_LOGIT)
            notes |= {"sent": logits[truth.active], "silent": logits[~truth.active]}
        except NotImplementedError:  # it has only decisions
            notes |= dict.fromkeys(("sent", "silent"), Tensor())
    return {key: [float(f"{value:.6g}") for value in values.tolist()] for key, values in notes.items()}


def roc_points(runs: Sequence[Sequence[Record]]) -> list[dict[str, Any]]:
    """A device counts as found if its logit is above the threshold. A group has the mean rates of its runs."""
    sent, silent = _noted(runs, "sent"), _noted(runs, "silent")
    if not (len(sent) and len(silent)):
        return []
    allowed = np.geomspace(1, len(silent), ROC_POINTS).round().astype(int)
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


def reliability_points(runs: Sequence[Sequence[Record]]) -> list[dict[str, Any]]:
    """The share of reported packets that are right, by confidence. Wilson's interval takes packets as trials."""
    right, wrong = _noted(runs, "right"), _noted(runs, "wrong")
    confidence, points = np.concatenate([right, wrong]), []
    is_right, place = np.arange(len(confidence)) < len(right), np.digitize(confidence, CONFIDENCE_EDGES)
    for chosen in (place == index for index in np.unique(place)):
        share, packets = float(is_right[chosen].mean()), max(int(chosen.sum()) // len(runs), 1)
        low, high = stats.binomtest(round(share * packets), packets).proportion_ci(method="wilson")
        point = {"right": share, "right_low": float(low), "right_high": float(high), "packets": packets}
        points.append({"confidence": float(confidence[chosen].mean())} | point)
    return points


def _noted(runs: Sequence[Sequence[Record]], key: str) -> np.ndarray:
    return np.sort([value for records in runs for record in records for value in (record.notes or {}).get(key, ())])
