"""A window that slides along a recording, in memory that is allocated once."""

from torch import Tensor


class SlidingWindow:
    """Holds the samples that a receiver is working on. It may subtract from them what it has decoded."""

    def __init__(self, memory: Tensor, first: int = 0) -> None:
        """`memory` [capacity, Na] may have either axis contiguous, whichever suits the receiver."""
        self.memory, self.length = memory, 0
        self.first = first  # the place of its first sample in the recording

    def __len__(self) -> int:
        return self.length

    @property
    def samples(self) -> Tensor:
        """[time, Na]"""
        return self.memory[: self.length]

    def append(self, signal: Tensor, count: int) -> None:
        """Add `count` samples: a signal [Na, time], and then zeros."""
        added = self.memory[self.length : self.length + count]
        added[: signal.shape[1]], added[signal.shape[1] :] = signal.T, 0
        self.length += count

    def advance(self, count: int) -> None:
        """Drop the oldest samples."""
        self.first, self.length = self.first + count, self.length - count
        for first in range(0, self.length, count):  # in parts that do not overlap
            stop = min(first + count, self.length)
            self.memory[first:stop] = self.memory[first + count : stop + count]
