"""The date and time of a recording's samples."""

from bisect import bisect_right
from datetime import UTC, datetime, timedelta
from itertools import accumulate

from unfold.errors import InputError
from unfold.io.recordings.source import Recording, Segment

NOW = "now"


def as_utc(text: str) -> datetime:
    """ISO 8601. A time without a zone is UTC, as in SigMF."""
    time = datetime.fromisoformat(str.upper(text))
    if not 1 < time.year < 9999:  # a recorder without a clock; no row's time could be reckoned from it
        raise ValueError(text)
    return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)


def start_of(text: str) -> datetime:
    """The value of --start_time."""
    try:
        return datetime.now(UTC) if text.strip().lower() == NOW else as_utc(text.strip())
    except ValueError as error:
        raise InputError(f"start_time must be `{NOW}` or like 2030-01-31T12:00:00Z, found {text!r}") from error


class Clock:
    """Each segment counts from its own date. One without it follows its neighbour, and any lost samples.

    A `start` that the user gives moves all of them alike, so that the gaps between segments stay.
    """

    def __init__(self, recording: Recording, rate_hz: float, start: datetime | None = None) -> None:
        segments = recording.segments or (Segment(0, 0),)
        self.firsts_s, self.origins = [one.start / rate_hz for one in segments], list[datetime]()
        lost = [timedelta(seconds=count / rate_hz) for count in accumulate(one.lost for one in segments)]
        dated = [  # the time of sample 0, by each segment that has a date
            one.utc and one.utc - timedelta(seconds=one.start / rate_hz) - gap
            for one, gap in zip(segments, lost, strict=True)
        ]
        if origin := next(filter(None, dated), start):
            shift = (start or origin) - origin
            for own, gap in zip(dated, lost, strict=True):
                origin = own or origin
                self.origins.append(origin + shift + gap)

    def utc(self, time_s: float) -> str | None:
        """In ISO 8601, to the microsecond. None if no date is known."""
        if not self.origins:
            return None
        # A row at a segment's first sample may be timed a little before it.
        origin = self.origins[max(bisect_right(self.firsts_s, time_s + 1e-4) - 1, 0)]
        return (origin + timedelta(seconds=time_s)).isoformat(timespec="microseconds").replace("+00:00", "Z")
