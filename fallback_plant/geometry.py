"""Where a feeder's buses are and what joins them, for a map. None of it bears on the power flow."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .commands import CoordinateFile, Model
from .engine import each
from .files import decode_text
from .syntax import parameters, statements

Point = tuple[float, float]

# By the engine's numbers: mi, kft, km, m, ft, in, cm and mm. Its 0 stands for no unit.
_KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), start=1))
_MAX_FILE_BYTES = 50_000_000
_MAX_COORDINATE = 1e15  # Beyond any place on Earth, in any unit.


class Segment(NamedTuple):
    """A line, or another element between two buses, which are given by their positions in `Geometry.buses`."""

    start: int
    end: int
    phases: int
    length_km: float
    closed: bool  # At the start of a run.
    line: str  # Its name, if it is a line.


@dataclass(frozen=True)
class Geometry:
    """A feeder as a graph. Records store it, so a new field needs a default.

    Attributes:
        points: each bus's coordinates, or None where the model gives none.
        sources: the bus of each voltage source.
        devices: the bus of each regulator tap and controlled capacitor, by the plant's name for it.
        notes: sentences on what was assumed or could not be read.
    """

    buses: tuple[str, ...]
    points: tuple[Point | None, ...]
    segments: tuple[Segment, ...]
    sources: tuple[int, ...]
    devices: dict[str, int]
    notes: tuple[str, ...] = ()


def read_geometry(dss: Any, model: Model, devices: tuple[str, ...]) -> Geometry:
    """Read an engine that has `model` loaded."""
    index = {name.lower(): at for at, name in enumerate(dss.Circuit.AllBusNames())}

    def ends() -> list[int]:
        """The different buses of the active element."""
        names = dict.fromkeys(name.partition(".")[0].lower() for name in dss.CktElement.BusNames())
        return [index[name] for name in names if name in index]

    def bus_of(device: str) -> int:
        kind, _, name = device.partition(":")
        dss.Circuit.SetActiveElement(f"{'transformer' if kind == 'tap' else kind}.{name}")
        return ends()[-1] if ends() else 0

    lengths_km, notes = _line_lengths(dss)
    segments = []
    element = dss.CktElement
    for _ in each(dss.PDElements):
        kind, _, name = element.Name().lower().partition(".")
        line, buses = name if kind == "line" else "", ends()
        closed = not buses[1:] or not (element.IsOpen(1, 0) or element.IsOpen(2, 0))
        phases, length_km = int(element.NumPhases()), lengths_km.get(line, 0.0)
        segments += [Segment(buses[0], end, phases, length_km, closed, line) for end in buses[1:]]
    sources = tuple(bus for _ in each(dss.Vsources) for bus in ends()[:1])
    points = _read_points(model, notes)
    placed = {device: bus_of(device) for device in devices}
    return Geometry(tuple(index), tuple(map(points.get, index)), tuple(segments), sources, placed, tuple(notes))


def _line_lengths(dss: Any) -> tuple[dict[str, float], list[str]]:
    """Each line's length in km, and a note if some had no unit. A line without one has that of its line code."""
    code_units = {code.Name().lower(): int(code.Units()) for code in each(dss.LineCodes)}
    lengths_km, unknown = {}, 0
    for line in each(dss.Lines):
        if not line.IsSwitch() and math.isfinite(length := abs(line.Length())):
            unit = int(line.Units()) or code_units.get(line.LineCode().lower(), 0)
            unknown += unit not in _KM_PER_UNIT
            lengths_km[line.Name().lower()] = round(length * _KM_PER_UNIT.get(unit, 1.0), 6)
    note = f"The length of {unknown} of the {len(lengths_km)} lines has no unit, and is taken to be in km."
    return lengths_km, [note] if unknown else []


def _read_points(model: Model, notes: list[str]) -> dict[str, Point]:
    """Gather the coordinates by bus. A later one replaces an earlier, and a row that gives none is passed over."""
    points: dict[str, Point] = {}
    left_bytes = _MAX_FILE_BYTES
    for source in model.coordinates:
        if isinstance(source, CoordinateFile):
            try:
                if source.path is None:
                    raise OSError("there is no such file")
                if (size_bytes := source.path.stat().st_size) > left_bytes:
                    raise OSError(f"the files of coordinates have more than {_MAX_FILE_BYTES:,} bytes")
                left_bytes -= size_bytes
                points |= _points_in_file(source.path, latitude_first=source.latitude_first)
            except OSError as error:
                notes.append(f'The coordinates in "{source.name}" are left out: {error.strerror or error}.')
        else:
            points |= _points([source])
    return points


def _points_in_file(path: Path, *, latitude_first: bool) -> dict[str, Point]:
    rows = [_cells(text) for _, text in statements(decode_text(path.read_bytes()))]
    if not (points := dict(_points(rows))):
        raise OSError("no row has a bus and two numbers")
    if not latitude_first:
        return points
    # A degree of longitude is shorter than one of latitude, except at the equator.
    shrink = math.cos(math.radians(sum(latitude / len(points) for latitude, _ in points.values())))
    return {bus: (longitude * shrink, latitude) for bus, (latitude, longitude) in points.items()}


def _cells(row: str) -> tuple[str, ...]:
    # A spreadsheet that writes decimal commas puts semicolons between its cells.
    if ";" in re.split("!|//", row)[0]:
        row = row.replace(",", ".").replace(";", ",")
    return tuple(parameter.value for parameter in parameters(row))


def _points(rows: list[tuple[str, ...]]) -> Iterator[tuple[str, Point]]:
    for row in rows:
        with suppress(ValueError):
            bus, x, y = row[:3]
            if math.hypot(float(x), float(y)) < _MAX_COORDINATE:
                yield bus.partition(".")[0].lower(), (float(x), float(y))
