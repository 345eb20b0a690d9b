"""The C/N0 that some formats need in a spot, from scripts/messages.py. docs/figures/messages.csv has the counts."""

from typing import NamedTuple

from unfold.link.message.format import MessageFormat

CLOSED_PERCENT = 2.0  # a link is closed if it loses no more of its messages


class Threshold(NamedTuple):
    format: MessageFormat
    cn0_dbhz: float  # the lowest that was measured and closed the link


THRESHOLDS = (  # shortest first
    Threshold(MessageFormat(frames=1), 40.3),
    Threshold(MessageFormat(), 33.3),
    Threshold(MessageFormat(frames=5, code_rate=0.21), 30.8),
)


def closing(cn0_dbhz: float) -> Threshold | None:
    """The shortest format that closes a link."""
    return next((one for one in THRESHOLDS if cn0_dbhz >= one.cn0_dbhz), None)
