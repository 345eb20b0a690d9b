"""The date and time of a recording's samples."""

from bisect import bisect_right
from datetime import UTC, datetime, timedelta
from itertools import accumulate

from unfold.errors import InputError, warn
from unfold.io.recordings.source import Recording

NOW = "now"


def as_utc(text: str) -> datetime:
    """ISO 8601. A time without a zone is UTC, as in SigMF."""
    time = datetime.fromisoformat(str.upper(text))
    return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)


def start_of(text: str) -> datetime:
    """The value of --start_time."""
    try:
        return datetime.now(UTC) if text.strip().lower() == NOW else as_utc(text.strip())
    except (ValueError, OverflowError) as error:
        raise InputError(f"start_time must be `{NOW}` or like 2030-01-31T12:00:00Z, found {text!r}") from error


class Clock:
    """Each segment counts from its own `core:datetime`. One without it follows its neighbour, and any lost samples.

    A `start` that the user gives moves all of them alike, so that the gaps between segments stay.
    """

    def __init__(self, recording: Recording, rate_hz: float, start: datetime | None = None) -> None:
        stamps = recording.stamps
        self.firsts_s = [stamp.start / rate_hz for stamp in stamps]
        lost = [timedelta(seconds=count / rate_hz) for count in accumulate(stamp.lost for stamp in stamps)]
        origins: dict[int, datetime] = {}  # the time of sample 0, by each segment that has a date
        for index, stamp in enumerate(stamps):
            try:
                if stamp.datetime is not None:
                    origins[index] = as_utc(stamp.datetime) - timedelta(seconds=self.firsts_s[index]) - lost[index]
            except (ValueError, TypeError, OverflowError):
                warn(f"{recording.name}: core:datetime {stamp.datetime!r} is not in ISO 8601, and is ignored")
        self.origins: list[datetime] = []
        if origin := next(iter(origins.values()), start):
            shift = (start or origin) - origin
            for index in range(len(stamps)):
                origin = origins.get(index, origin)
                self.origins.append(origin + shift + lost[index])

    @property
    def known(self) -> bool:
        return bool(self.origins)

    def utc(self, time_s: float) -> str | None:
        """In ISO 8601, to the microsecond."""
        if not self.known:
            return None
        # A row at a segment's first sample may be timed a little before it.
        origin = self.origins[max(bisect_right(self.firsts_s, time_s + 1e-4) - 1, 0)]
        try:
            return (origin + timedelta(seconds=time_s)).isoformat(timespec="microseconds").replace("+00:00", "Z")
        except OverflowError:
            return None
