"""The paper's receivers estimate H on every tap, and its NMSE scores all of that estimate."""

from unfold.receivers.detection import Beliefs, Detection, decide


def with_whole_channel(beliefs: Beliefs) -> Detection:
    """The decisions, without blanking the channel of the devices that they call silent."""
    return decide(beliefs)._replace(taps=beliefs.taps, channel=beliefs.channel)
