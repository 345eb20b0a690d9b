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


def validation(errors, nmse_db, spread=0.1, packets=4):
    ratios = [10 ** (nmse_db / 10) * (1 + spread * (-1) ** index) for index in range(len(errors))]
    rows = {"active_symbol_errors": errors, "lost_packets": [min(count, packets) for count in errors], "nmse": ratios}
    sent = {"active_devices": [packets] * len(errors), "active_symbols": [16 * packets] * len(errors)}
    return rows | sent | {"bursts": len(errors), "nmse_db": nmse_db, "lost": 0.1, "loss": 1.0}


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
        (validation(MANY, -9), validation(FEW, -9), "Active SER fell by 97%; the packet error rate fell by 94%. "),
        (
            validation([500, 620, 39, 580], -9, packets=40),
            validation([2, 3, 2, 3], -9, packets=40),
            "Active SER fell by 99%; the packet error rate fell by 94%. ",
        ),
        (validation([1, 1], -9), validation([1, 0], -9), "Active SER fell by 50%, but there are too few bursts"),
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


def test_an_interval_has_no_exponent():
    assert "-> 0.0000" in line(validation([20, 0], -9), validation([1, 0], -9, packets=10**4))


def test_the_curves_show_the_training_loss_and_its_terms():
    history = [{"step": 0, "val/loss": 3.0}, {"step": 5, "val/loss": 2.0, "train/loss": 2.5, "train/loss_mine": 0.5}]
    lines = {axes.get_title(): [line.get_label() for line in axes.lines] for axes in plot_curves(history, "val").axes}
    assert lines == {"loss": ["val/loss", "train/loss"], "terms of the training loss": ["train/loss_mine"]}
