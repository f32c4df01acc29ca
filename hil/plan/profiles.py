"""A profile: a series of multipliers from a file, interpolated to the tick."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fallback_plant import decode_text
from hil.errors import InputError, suggest
from hil.files.reading import read_bytes
from hil.files.schema import Name, NotNegative, Positive, Table
from hil.signals import Floats

MAX_PROFILE_BYTES = 256 * 2**20


class Profile(Table):
    file: Name
    """A CSV file."""
    column: Name | None = None
    """The header of the column to use; needed when there are several."""
    step_s: Positive = 1.0
    """Time between rows."""
    scale: float = 1.0
    """Multiplies every value."""
    start_s: NotNegative = 0.0
    """The time within the profile at which the run starts."""


@dataclass(frozen=True)
class Series:
    t_s: Floats
    values: Floats

    def at(self, t_s: Floats) -> Floats:
        return np.interp(t_s, self.t_s, self.values)


def load_series(profile: Profile, last_t_s: float) -> Series:
    """Read a profile whose `file` is absolute, on the run's own time axis."""
    path = Path(profile.file)
    lines = decode_text(read_bytes(path, MAX_PROFILE_BYTES)).splitlines()
    rows = [(number, row) for number, row in enumerate(csv.reader(lines), 1) if row]
    column = 0
    if rows and (profile.column or math.isnan(_number(rows[0][1][0]))):
        header = [cell.strip() for cell in rows.pop(0)[1]]
        if profile.column and profile.column not in header:
            raise InputError(f"{path}: has no column {profile.column!r}{suggest(profile.column, header)}")
        column = header.index(profile.column) if profile.column else 0
    if not profile.column and any(len(row) > 1 for _, row in rows):
        raise InputError(f"{path}: has several columns; name one with `column`")
    values = np.array([_number(row[column]) if column < len(row) else math.nan for _, row in rows])
    if not np.isfinite(values).all():
        raise InputError(f"{path}: row {rows[int(np.argmin(np.isfinite(values)))][0]}: is not a number")
    t_s = np.arange(len(values)) * profile.step_s - profile.start_s
    if not rows or t_s[-1] < last_t_s:
        raise InputError(f"{path}: ends before the run does, at {last_t_s:g} s")
    return Series(t_s, values * profile.scale)


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
