"""The tuner, which `whole` shares with other receivers."""

from unfold.receivers.common.resampling import Tuner, reblocked

__all__ = ["Tuner", "reblocked"]
