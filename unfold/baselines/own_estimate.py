"""The paper's receivers estimate H on every tap, and its NMSE scores all of that estimate."""

from unfold.core.detection import Beliefs, Detection, decide


def with_whole_channel(beliefs: Beliefs) -> Detection:
    """The decisions, without blanking the channel of the devices that they call silent."""
    return decide(beliefs)._replace(taps=beliefs.taps, channel=beliefs.channel)


def blanked(detection: Detection) -> Detection:
    """The channel of the active devices alone, which sweep folders of the first format score."""
    devices = detection.taps.clamp(min=0) // detection.symbols.shape[-1]
    used = (detection.taps >= 0) & detection.active.gather(1, devices)
    return detection._replace(
        taps=detection.taps.where(used, -1), channel=detection.channel * used[..., None, None, None]
    )
