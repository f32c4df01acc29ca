"""The wall-clock time of a record's ticks, in microseconds of UTC since 1970, and what that time means."""

from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from hil.common.errors import InputError
from hil.record import Record

Microseconds = NDArray[np.int64]

_LATEST_US = np.datetime64("3000", "us").astype(np.int64)


def utc_us(record: Record) -> Microseconds:
    """Return the time of each row."""
    require_dates(record, times_us := _stamped_or_estimated_us(record))
    return times_us


def require_dates(record: Record, times_us: NDArray[np.int64 | np.float64]) -> None:
    """Refuse times that only a damaged record can have."""
    if not ((times_us >= 0) & (times_us < _LATEST_US)).all():
        raise InputError(f"{record.path}: has a tick whose time in UTC is not between 1970 and 3000")


def _stamped_or_estimated_us(record: Record) -> Microseconds:
    if record.header.stamps_utc:
        return record.column("utc_us").astype(np.int64)
    try:
        started = datetime.fromisoformat(record.header.provenance["started"])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{record.path}: does not say when the run started, so it has no time in UTC") from None
    since_us: Microseconds = np.rint(record.column("t_s") * 1e6 + record.column("late_us")).astype(np.int64)
    return round(started.timestamp() * 1e6) + since_us


def describe_utc(record: Record) -> str:
    if record.header.stamps_utc:
        return "UTC is the clock of the PC that ran the plan, read as each tick began"
    if record.header.mode == "fast":
        return "the run used --fast, so UTC is nominal: the second in which it was started, plus simulated time"
    return (
        "the record holds no time for its ticks, so UTC is an estimate: it counts from the second in which the run was "
        "started, which is before tick 0 by as long as the plant took to start, and takes plan time for wall-clock time"
    )


def as_iso(times_us: Microseconds) -> list[str]:
    """Return the times as in `2025-03-01T12:00:00.100000Z`."""
    return [str(text) for text in np.datetime_as_string(times_us.astype("datetime64[us]"), timezone="UTC")]
