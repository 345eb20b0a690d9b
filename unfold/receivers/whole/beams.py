"""Array responses, which `whole` shares with other receivers."""

from unfold.receivers.common.beams import directions, nearest_direction, plane_wave, shrink

__all__ = ["directions", "nearest_direction", "plane_wave", "shrink"]
