"""A record as COMTRADE (IEEE C37.111-1999) with 16-bit binary data, which readers of the 2013 revision open too."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from hil.common.errors import InputError
from hil.common.signals import Floats
from hil.record import Cause, Record, causes_by_tick
from hil.results.export import exported_columns, names_by_column
from hil.results.utc import Microseconds, describe_utc, require_dates, utc_us

LEFT_OUT = "COMTRADE holds 16 bits a value, and leaves out the timing columns and the controller's diagnostics"

_FULL_SCALE, _MISSING = 2**15 - 1, -(2**15)
_LAST_STAMP = 2**31 - 1  # The field has no sign, but not every reader may treat it so.
_NAME_BYTES = 64
_UNITS = {"pu": "pu", "kvar": "kvar", "kw": "kW", "a": "A"}
_STATUS = ("tick missed", "tick skipped")


@dataclass(frozen=True)
class _Channels:
    """The analog channels. A value is `step` times the stored number, plus `offset`."""

    columns: tuple[str, ...]
    names: tuple[str, ...]
    step: Floats
    offset: Floats


@dataclass(frozen=True)
class _Times:
    """A time for each tick that was due, skipped ones included. `rate_hz` is 0 where they are not evenly spaced."""

    start_us: int
    since_us: Microseconds
    rate_hz: float

    @property
    def unit_us(self) -> int:
        """What a stamp counts. In microseconds, it would overflow after 35 minutes."""
        return int(10 ** math.ceil(math.log10(max(int(self.since_us[-1]) / _LAST_STAMP, 1))))


def comtrade_paths(path: Path) -> tuple[Path, ...]:
    """Return the configuration, data and header files, which readers find by their common stem."""
    suffixes = (".cfg", ".dat", ".hdr")
    stem = path.stem if path.suffix.lower() in suffixes else path.name
    return tuple(path.parent / (stem + (each.upper() if path.suffix == ".CFG" else each)) for each in suffixes)


def require_samples(record: Record) -> None:
    if not record.rows:
        raise InputError(f"{record.path.parent}: has no tick, and a COMTRADE file needs at least one sample")


def write_comtrade(record: Record, cfg: Path, dat: Path, hdr: Path, *, frequency_hz: float, utc: bool = False) -> None:
    """With `utc`, each sample is placed at its own wall-clock time, and otherwise at its plan time."""
    require_samples(record)
    channels, times = _channels(record), _times(record, utc)
    with dat.open("wb") as file:
        file.writelines(_samples(record, channels, times))
    for path, lines in (
        (cfg, _configuration(record, channels, times, frequency_hz)),
        (hdr, _header(record, channels, times, frequency_hz)),
    ):
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", newline="\r\n")


def _values(record: Record, columns: Sequence[str]) -> Iterator[tuple[Microseconds, Floats]]:
    for chunk in record.chunks(*columns):
        values = np.column_stack([chunk[name] for name in columns])
        yield chunk["tick"], np.where(np.isfinite(values), values, np.nan)


def _channels(record: Record) -> _Channels:
    """Spread each channel's own range over the 16 bits. Whole numbers that fit, such as taps, are stored as such."""
    labels, named = record.header.labels(), names_by_column(record)
    columns = tuple(column for column in exported_columns(record) if column in labels and column != "health")
    names = tuple(name for column in columns for name in named[column])
    low, high, whole = np.full(len(names), np.nan), np.full(len(names), np.nan), np.ones(len(names), bool)
    for _, values in _values(record, columns):
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
        whole &= (np.isnan(values) | ((values == np.rint(values)) & (np.abs(values) <= _FULL_SCALE))).all(axis=0)
    step = (high / 2 - low / 2) / _FULL_SCALE
    return _Channels(columns, names, np.where(whole | ~(step > 0), 1.0, step), np.where(whole, 0.0, low / 2 + high / 2))


def _times(record: Record, utc: bool) -> _Times:
    ticks, period_s = record.column("tick"), record.header.period_s
    due = np.arange(len(causes_by_tick(record)))
    plan_us = np.rint(due * period_s * 1e6).astype(np.int64)
    starts_us = utc_us(record) - plan_us[ticks]  # When tick 0 was, to judge by each row.
    late_us = record.column("late_us")[0]
    require_dates(record, starts_us[0] + np.array([-late_us, len(due) * period_s * 1e6]))
    if not utc:
        return _Times(int(starts_us[0]) - round(late_us), plan_us, 1 / period_s)
    since_us = plan_us + np.rint(np.interp(due, ticks, starts_us - starts_us[0])).astype(np.int64)
    # Stamps may not run backwards, even if the PC's clock was set back.
    return _Times(int(starts_us[0]), np.maximum.accumulate(since_us), 0.0)


def _samples(record: Record, channels: _Channels, times: _Times) -> Iterator[bytes]:
    """A skipped tick gets a sample too, with every value missing, so that the later ones keep their times."""
    layout = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("analog", "<i2", (len(channels.names),)), ("bits", "<u2")])
    missed = causes_by_tick(record) != Cause.NONE
    first, rows_left = 0, record.rows
    for ticks, values in _values(record, channels.columns):
        rows_left -= len(ticks)
        end = int(ticks[-1]) + 1 if rows_left else len(missed)
        due = np.arange(first, end)
        samples = np.empty(len(due), layout)
        samples["number"] = due + 1
        samples["stamp"] = np.rint(times.since_us[due] / times.unit_us)
        samples["analog"] = _MISSING
        stored = np.rint((values - channels.offset) / channels.step).clip(-_FULL_SCALE, _FULL_SCALE)
        samples["analog"][ticks - first] = np.nan_to_num(stored, nan=_MISSING)
        samples["bits"] = missed[due] + 2 * ~np.isin(due, ticks)
        yield samples.tobytes()
        first = end


def _configuration(record: Record, channels: _Channels, times: _Times, frequency_hz: float) -> Iterator[str]:
    plan, count, samples = record.header.plan, len(channels.names), len(times.since_us)
    yield f"{_field(plan.get('name', 'run'))},feeder-hil,1999"
    yield f"{count + len(_STATUS)},{count}A,{len(_STATUS)}D"
    for at, (name, label) in enumerate(zip(channels.names, _labels(channels.names), strict=True)):
        quantity, _, owner = name.partition(":")
        unit = _UNITS.get(quantity.rpartition("_")[2], "NONE")
        scale = f"{channels.step[at]:.17G},{channels.offset[at]:.17G}"
        yield f"{at + 1},{label},,{_field(owner)},{unit},{scale},0,{-_FULL_SCALE},{_FULL_SCALE},1,1,P"
    for number, name in enumerate(_STATUS, 1):
        yield f"{number},{name},,,0"
    yield f"{frequency_hz:g}"
    yield "1" if times.rate_hz else "0"
    yield f"{times.rate_hz:.17G},{samples}"
    # The trigger, at which viewers put their cursor, is the first event of the plan that the run reached.
    due_s = record.times_s(np.arange(samples))
    events = (int(np.searchsorted(due_s, event["at_s"])) for event in plan.get("event", ()))
    trigger = min((tick for tick in events if tick < samples), default=0)
    for since_us in (0, int(times.since_us[trigger])):
        yield f"{datetime(1970, 1, 1) + timedelta(microseconds=times.start_us + since_us):%d/%m/%Y,%H:%M:%S.%f}"
    yield "BINARY"
    yield str(times.unit_us)


def _header(record: Record, channels: _Channels, times: _Times, frequency_hz: float) -> Iterator[str]:
    """Say, for a person, what the configuration file has no field for."""
    yield f"A run of feeder-hil on the plant {record.header.plant!r}, with the ending {record.ending.how!r}."
    if record.change:
        yield f"Warning: {record.change}."
    elif record.digest:
        yield f"The digest of its record is {record.digest.record}."
    yield "The channels are RMS values, powers and settings, one sample a tick. They are not waveforms."
    yield f"The line frequency of {frequency_hz:g} Hz is a setting of the export. It was not measured."
    yield f"Dates are in UTC. Note: {describe_utc(record)}."
    yield f"The time of a sample is its {'plan time' if times.rate_hz else 'wall-clock time'}, counted from tick 0."
    yield "A reading that did not arrive is marked as missing, and so is every value of a skipped tick."
    yield f"{LEFT_OUT}."
    for name, label in zip(channels.names, _labels(channels.names), strict=True):
        if label != name:
            yield f"The channel {label!r} is the column {name!r}."


def _labels(names: Sequence[str]) -> Iterator[str]:
    """Yield a name for each channel. One that had to change ends in the channel's number, so that it stays unique."""
    for number, name in enumerate(names, 1):
        mark = f" #{number}"
        yield name if _field(name) == name else _field(name, _NAME_BYTES - len(mark)) + mark


def _field(text: str, most_bytes: int = _NAME_BYTES) -> str:
    """The format has no quoting, so a comma or a line break would shift every later field."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text).replace(",", ";")
    return plain.encode()[:most_bytes].decode(errors="ignore").strip()
