"""A run's timing in Chrome's trace-event format, which Perfetto opens. Times are microseconds from tick 0."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.record import Cause, Record

FORMAT = 1

Event = dict[str, Any]

# A track for each part, so that a tick that overruns cannot overlap the next one's lateness.
_TRACKS = {"late": 1, "link": 2, "compute": 3, "misses": 4, "plan": 5}
_COLUMNS = ("tick", "cause", "late_us", "link_us", "compute_us", "age_us", "plant_t_s")


def require_timing(record: Record) -> None:
    if record.header.mode == "fast":
        raise InputError(f"{record.path.parent}: ran with --fast, on simulated time, so it has no timing to trace")


def write_trace(record: Record, path: Path) -> None:
    require_timing(record)
    with path.open("w", encoding="utf-8") as file:
        file.write('{"traceEvents":[')
        for count, event in enumerate(_events(record)):
            file.write(("," if count else "") + "\n" + json.dumps({"pid": 1} | event, allow_nan=False))
        file.write(f'\n],"displayTimeUnit":"ms","otherData":{{"format":{FORMAT}}}}}\n')


def _events(record: Record) -> Iterator[Event]:
    header = record.header
    yield {"ph": "M", "name": "process_name", "args": {"name": header.plan.get("name", "run")}}
    for name, track in _TRACKS.items():
        yield {"ph": "M", "name": "thread_name", "tid": track, "args": {"name": name}}
    period_us = header.period_s * 1e6
    expected, blamed, offset_us = 0, Cause.HOST, math.nan
    for chunk in record.chunks(*_COLUMNS):
        rows = zip(*(chunk[name].tolist() for name in _COLUMNS), strict=True)
        for tick, cause, late_us, link_us, compute_us, age_us, plant_t_s in rows:
            yield from _skipped(range(expected, tick), blamed, period_us)
            expected, blamed = tick + 1, Cause(cause or Cause.HOST)
            at_us = due_us = tick * period_us
            for name, took_us in (("late", late_us), ("link", link_us), ("compute", compute_us)):
                span = {"ts": round(at_us, 3), "dur": round(max(took_us, 0), 3)}
                yield {"ph": "X", "name": name, "tid": _TRACKS[name], **span, "args": {"tick": tick}}
                at_us += took_us
            if cause:
                yield _instant("misses", f"missed: {blamed.name.lower()}", due_us, {"tick": tick})
            ahead_us = plant_t_s * 1e6 - due_us
            offset_us = ahead_us if math.isnan(offset_us) else offset_us
            for name, value in (("reading age", age_us), ("plant clock ahead", ahead_us - offset_us)):
                if math.isfinite(value):
                    yield {"ph": "C", "name": name, "ts": round(due_us, 3), "args": {"us": round(value, 3)}}
    if record.ending.how == "completed":
        yield from _skipped(range(expected, header.ticks), blamed, period_us)
        expected = header.ticks
    for event in header.plan.get("event", ()):
        for key, name in (("at_s", event["kind"]), ("until_s", f"{event['kind']} ends")):
            if event.get(key, math.inf) * 1e6 <= expected * period_us:
                yield _instant("plan", name, event[key] * 1e6, event)


def _skipped(ticks: range, cause: Cause, period_us: float) -> Iterator[Event]:
    return (_instant("misses", f"skipped: {cause.name.lower()}", tick * period_us, {"tick": tick}) for tick in ticks)


def _instant(track: str, name: str, at_us: float, args: Event) -> Event:
    return {"ph": "i", "s": "t", "name": name, "tid": _TRACKS[track], "ts": round(at_us, 3), "args": args}
