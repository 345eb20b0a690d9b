"""The pictures' axes, and the line that ends a fit."""

import math
import re

import pytest

from unfold.training.figures import plot_constants, plot_curves
from unfold.training.summary import Summary

SERIES = [[0.8144, 0.8147], [0.031, 0.034], [0.2, 0.2], [0.11, 0.0105], [0.5, 1e-5], [0.02, 0.001, 0], [-30, 0.5, 400]]


def shown(axis):
    low, high = axis.get_view_interval()
    labels = axis.get_major_formatter().format_ticks(ticks := axis.get_majorticklocs())
    return [
        label.replace("\N{MINUS SIGN}", "-") for tick, label in zip(ticks, labels, strict=True) if low <= tick <= high
    ]


@pytest.mark.parametrize("values", SERIES, ids=str)
def test_every_axis_has_several_plain_labels(values):
    history = [{"step": step, "val/ser": value, "val/loss": value} for step, value in enumerate(values)]
    for axes in (*plot_curves(history, "val").axes, *plot_constants({"a": dict(enumerate(values))}).axes):
        labels = shown(axes.yaxis)
        assert len(set(labels)) == len(labels) >= 3
        assert all(re.fullmatch(r"-?\d+(\.\d{1,5})?", label) for label in labels), labels
        assert all(label.isdigit() for label in shown(axes.xaxis))
        assert not axes.yaxis.get_major_formatter().get_offset()


def validation(errors, nmse_db, spread=0.1):
    ratios = [10 ** (nmse_db / 10) * (1 + spread * (-1) ** index) for index in range(len(errors))]
    rows = {"errors": errors, "packet_errors": [min(count, 1) for count in errors], "nmse": ratios}
    return rows | {"sent": 64 * len(errors), "nmse_db": nmse_db, "lost": 0.1, "loss": 1.0}


def line(before, after):
    summary = Summary("")
    summary.first, summary.latest = before, after
    return summary.line()


FEW, MANY = [0, 0, 0, 1] * 10, [9, 7, 8, 6] * 10


@pytest.mark.parametrize(
    ("before", "after", "lead"),
    [
        (validation(FEW, -14.6), validation(FEW, -18), "NMSE improved by 3.4 dB. "),
        (validation(FEW, -14.6), validation(FEW, -12), "NMSE worsened by 2.6 dB. "),
        (validation(MANY, -9), validation(FEW, -9), "Active SER fell by 97%; the packet error rate fell by 75%. "),
        (validation(FEW, math.nan), validation(MANY, math.nan), "Active SER rose; "),
        (validation(FEW, -9), validation(FEW, -9.2, -0.9), "No statistically significant change. "),
        (
            validation([0, 0], -9),
            validation([0, 0], -12, -0.9),
            "NMSE improved by 3.0 dB, but there are too few bursts",
        ),
    ],
)
def test_the_line_leads_with_what_moved(before, after, lead):
    assert line(before, after).startswith(lead)
    assert ("NMSE" in line(before, after)) == math.isfinite(after["nmse_db"])


def test_a_run_of_an_earlier_release_kept_no_nmse_by_burst():
    before = {key: value for key, value in validation(FEW, -9).items() if key not in ("nmse", "packet_errors")}
    assert line(before, validation(FEW, -12)).startswith("NMSE improved by 3.0 dB. ")


def test_an_interval_has_no_exponent():
    assert "0.156 [0, 1] -> 0.0000" in line(validation([20, 0], -9), validation([1, 0], -9) | {"sent": 10**5})
