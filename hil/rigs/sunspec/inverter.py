"""One inverter: the chain of its models, who made it, and its measurements."""

import math
from collections.abc import Sequence

from hil.common.errors import PlantError
from hil.rigs.modbus.client import ModbusClient, ModbusError, RefusedError
from hil.rigs.sunspec import models
from hil.rigs.sunspec.points import BASE_ADDRESSES, END_OF_MODELS, MARKER, Point

MAX_MODELS = 200
_LAST_ADDRESS = 0xFFFF
_LINE_PAIRS = ({"1", "2"}, {"2", "3"}, {"3", "1"})


class Inverter:
    """Finds the models when it is made. Any call may raise `PlantError`.

    Attributes:
        series: 700 or 100.
        writes: How many write requests it has been sent.
    """

    def __init__(self, client: ModbusClient, unit_id: int, der: str, timeout_s: float, series: int | None) -> None:
        self.der, self.name = der, f"inverter {der}"
        self.writes = 0
        self._client, self._unit_id, self._timeout_s = client, unit_id, timeout_s
        self._models = self._scan()
        self.series = series or (700 if self.has(704) or (self.has(701) and not self.has(123)) else 100)
        meters = sorted(filter(self.has, models.METERS), key=lambda model: model // 100 * 100 != self.series)
        if not meters:
            found = ", ".join(map(str, self._models)) or "none"
            raise PlantError(f"{self.name} has none of the models 101 to 103, 111 to 113 and 701; it has {found}")
        self._meter_model, self.meter = meters[0], models.METERS[meters[0]]
        self._first = self.read(self._meter_model, self.meter.end)
        common = self.read(models.COMMON, models.SERIAL_NUMBER.offset + models.SERIAL_NUMBER.size)
        maker, model, serial, firmware = (
            text.value(common) or "unknown"
            for text in (models.MAKER, models.MODEL, models.SERIAL_NUMBER, models.FIRMWARE)
        )
        self.description = (
            f"{self.name} at {client.address}, unit {unit_id}: {maker} {model}, serial number {serial}, "
            f"firmware {firmware}, {self.series} series"
        )

    def has(self, model: int) -> bool:
        return model in self._models

    def read(self, model: int, count: int) -> list[int]:
        """Return a model's first registers, so that values and scale factors come in one request."""
        if not self.has(model):
            return []
        address, length = self._models[model]
        return self._read(address, min(count, length + 2))

    def write(self, model: int, offset: int, registers: Sequence[int]) -> None:
        self.writes += 1
        self._client.write(self._unit_id, self._models[model][0] + offset, registers, self._timeout_s)

    def measure(self, points: Sequence[Point]) -> list[float]:
        """Return these points of the meter. With no voltage and a state other than running, all of them are NaN.

        Some inverters send a stray block of zeros, so such a block is asked for once more.
        """
        meter = self.meter
        for _ in range(2):
            model = self.read(self._meter_model, meter.end)
            live = any(point.value(model) > 0 for point in (*meter.to_neutral, *meter.line_to_line))
            if live or meter.state.value(model) in meter.running:
                return [point.value(model) for point in points]
        return [math.nan] * len(points)

    def rating(self, rating: models.Rating) -> float:
        """Return the magnitude of the first of these points that is implemented, or NaN."""
        values = (abs(point.value(self.read(model, point.end))) for model, point in rating)
        return next((value for value in values if not math.isnan(value)), math.nan)

    def rival_functions(self) -> list[str]:
        on = (
            name
            for name, model, point, bit in models.RIVAL_FUNCTIONS
            if (bits := point.value(self.read(model, point.end))) > 0 and int(bits) >> bit & 1
        )
        return list(dict.fromkeys(on))

    def voltage_points(self, nodes: Sequence[str]) -> dict[str, Point]:
        """Return the point that measures each node, for the nodes that it can measure.

        A three-phase inverter has phase 1 on its first terminal. One with fewer has its nodes in rising order.
        """
        phases = models.AC_TYPE.value(self._first) + 1 if self._meter_model == 701 else self._meter_model % 10
        points = {}
        for at, node in enumerate(sorted(nodes)):
            ends = node.rpartition(".")[2].split("-")
            if phases in (1, 2):
                terminal = at if len(nodes) == (phases if len(ends) == 1 else 1) else None
            else:
                known = _LINE_PAIRS if len(ends) > 1 else ({"1"}, {"2"}, {"3"})
                terminal = known.index({*ends}) if {*ends} in known else None
            if terminal is None:
                raise PlantError(
                    f"{self.name} has {phases:g} phase(s), which do not match the nodes {', '.join(nodes)}; "
                    "name the nodes at its terminals in its key nodes"
                )
            points[node] = (self.meter.line_to_line if len(ends) > 1 else self.meter.to_neutral)[terminal]
        return points

    def _read(self, address: int, count: int) -> list[int]:
        return self._client.read(self._unit_id, "holding", address, count, self._timeout_s)

    def _scan(self) -> dict[int, tuple[int, int]]:
        """Return the address and length of each model. Of a model that is repeated, the first counts."""
        address, found = self._base_address() + len(MARKER), dict[int, tuple[int, int]]()
        for _ in range(MAX_MODELS + 1):
            try:
                model, length = self._read(address, 2)
            except RefusedError:  # The end marker may have no length.
                break
            if model in (END_OF_MODELS, 0) or address + length + 2 >= _LAST_ADDRESS:
                break
            found.setdefault(model, (address, length))
            address += length + 2
        else:
            raise PlantError(f"{self.name}: its chain of SunSpec models does not end within the limit of {MAX_MODELS}")
        return found

    def _base_address(self) -> int:
        errors = []
        for address in BASE_ADDRESSES:
            try:
                if self._read(address, len(MARKER)) == MARKER:
                    return address
            except ModbusError as error:  # A wrong address may get an exception, or silence.
                errors.append(error)
        raise PlantError(
            f"{self.name}: found no SunSpec marker at register 40000, 0 or 50000; check address and unit_id, and that "
            f"Modbus is switched on{f' ({errors[0]})' if errors else ''}"
        )
