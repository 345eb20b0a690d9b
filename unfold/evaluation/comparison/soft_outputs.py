"""How good a receiver's soft outputs are: the ROC of its activity logits, and the reliability of its confidence."""

import numpy as np
from scipy import stats

from unfold.evaluation.summary import Row, Runs

ROC_POINTS = 60  # evenly spaced in the logarithm of the false alarms
CONFIDENCE_EDGES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.99)  # narrow at the top, where most packets are
SURE, LIKELY = 0.99, 0.5


def confidence_counts(runs: Runs) -> Row:
    """How many of the `sure` packets are wrong, and how many of the right packets are `likely`."""
    right, wrong = _noted(runs, "right"), _noted(runs, "wrong")
    counts = {"sure_packets": (right > SURE).sum() + (wrong > SURE).sum(), "sure_wrong": (wrong > SURE).sum()}
    counts |= {"right_packets": len(right), "right_likely": (right > LIKELY).sum()}
    return {key: float(count) / len(runs) for key, count in counts.items()} if len(right) + len(wrong) else {}


def roc_points(runs: Runs) -> list[Row]:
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


def reliability_points(runs: Runs) -> list[Row]:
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


def _noted(runs: Runs, key: str) -> np.ndarray:
    return np.sort([value for records in runs for record in records for value in (record.notes or {}).get(key, ())])
