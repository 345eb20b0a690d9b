"""The C/N0 that some formats need in a spot, from scripts/messages.py. docs/figures/messages.csv has the counts."""

from unfold.link.message.format import MessageFormat

CLOSED_PERCENT = 2.0  # a link is closed if it loses no more of its messages
TYPICAL_EBN0_DB = 10.0  # what the measured formats need, to within 2 dB
THRESHOLDS = {  # the lowest that was measured and closed the link, in dB-Hz. Shortest first, for each spacing
    MessageFormat(frames=1): 40.3,
    MessageFormat(): 33.3,
    MessageFormat(frames=5, code_rate=0.21): 30.8,
    MessageFormat(frames=1, spacing_hz=15e3): 37.3,
    MessageFormat(frames=1, spacing_hz=7500): 33.3,
    MessageFormat(frames=1, spacing_hz=3750): 31.3,
}
