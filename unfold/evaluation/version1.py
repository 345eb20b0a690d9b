"""The channel of active devices alone."""

from unfold.receivers.detection import Detection, of_active_devices


def blanked(detection: Detection) -> Detection:
    taps, channel = of_active_devices(detection.taps, detection.channel, detection.active)
    return detection._replace(taps=taps, channel=channel)
