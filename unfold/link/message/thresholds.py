"""The C/N0 that some formats need in a spot, from scripts/messages.py. docs/figures/messages.csv has the counts."""

from dataclasses import replace
from typing import NamedTuple

from unfold.link.message.format import MessageFormat

CLOSED_PERCENT = 2.0  # a link is closed if it loses no more of its messages
TYPICAL_EBN0_DB = 10.0  # what the measured formats need, to within 2 dB


class Threshold(NamedTuple):
    format: MessageFormat
    cn0_dbhz: float  # the lowest that was measured and closed the link


THRESHOLDS = (  # shortest first, for each spacing
    Threshold(MessageFormat(frames=1), 40.3),
    Threshold(MessageFormat(), 33.3),
    Threshold(MessageFormat(frames=5, code_rate=0.21), 30.8),
    Threshold(MessageFormat(frames=1, spacing_hz=15e3), 37.3),
    Threshold(MessageFormat(frames=1, spacing_hz=7500), 33.3),
    Threshold(MessageFormat(frames=1, spacing_hz=3750), 31.3),
)


def threshold_of(format: MessageFormat) -> float | None:
    """None if it was not measured."""
    return next((one.cn0_dbhz for one in THRESHOLDS if one.format == replace(format, network=0)), None)
