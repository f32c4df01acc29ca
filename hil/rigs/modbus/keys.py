"""The keys with which a rig file describes a register map."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hil.common.toml.schema import Table
from hil.rigs.modbus.frames import MAX_READ, RegisterTable

RegisterType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
WordOrder = Literal["high-first", "low-first"]
UnitId = Annotated[int, Field(ge=0, le=255)]

MAX_RANGES = 10_000  # In each direction.

# The fields that are one number, with their types if the rig file gives none.
NUMBER_TYPES: dict[str, RegisterType] = {"counter": "uint16", "echo": "uint16", "alarm": "uint16", "time": "float32"}


class RangeKeys(Table):
    """Values of one type at evenly spaced addresses."""

    field: str
    address: Annotated[int, Field(ge=0, le=65535)] | None = None
    """The first register, counted from 0 as on the wire. By default it follows the range before."""
    count: Annotated[int, Field(ge=1, le=65536)] | None = None
    """How many signals of the group it holds; by default all that remain."""
    step: Annotated[int, Field(ge=1, le=65535)] | None = None
    """The registers from the start of one value to the start of the next; by default they follow without a gap."""
    type: RegisterType | None = None
    """Its type, if not the link's. Unless told, time is float32, and a counter, an echo and an alarm are uint16."""
    word_order: WordOrder | None = None
    """Its word order, if not the link's."""
    scale: float = 1.0
    """The signal, in the unit of its own table, is the number in the registers times this, plus `offset`."""
    offset: float = 0.0
    unit_id: UnitId | None = None
    """The device that holds it, if not the link's."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale should not be 0")
        if self.field in NUMBER_TYPES and self.count not in (None, 1):
            raise ValueError(f"gives {self.field!r} a count, but it is one number")
        if self.field in ("counter", "echo") and (self.scale, self.offset) != (1, 0):
            raise ValueError(f"{self.field!r} is a whole number, and takes no scale or offset")
        return self


class ReadRange(RangeKeys):
    """One item of `from_rig`."""

    field: Literal[
        "counter", "time", "echo", "alarm", "voltages", "delivered", "positions", "active-powers", "currents", "losses"
    ]
    """What these registers hold."""
    table: RegisterTable | None = None
    """Its table, if not the link's."""
    missing: int | None = None
    """The number with which the device says that it has no reading, such as 65535 or -32768."""


class WriteRange(RangeKeys):
    """One item of `to_rig`, in the holding registers."""

    field: Literal["counter", "setpoints", "inputs", "power-limits"]
    """What these registers take."""


_BY_NAME = BeforeValidator(lambda item: {"field": item} if isinstance(item, str) else item)


class MapKeys(Table):
    """The registers of both directions."""

    from_rig: Annotated[list[Annotated[ReadRange, _BY_NAME]], Field(max_length=MAX_RANGES)] = []
    """The ranges of registers that are read."""
    to_rig: Annotated[list[Annotated[WriteRange, _BY_NAME]], Field(max_length=MAX_RANGES)] = []
    """The ranges of holding registers that are written, in every tick."""
    unit_id: UnitId = 1
    """The device's unit id, which some manuals call its slave address."""
    table: RegisterTable = "input"
    """Where readings are: input registers are read by function 4, and holding registers by function 3."""
    type: RegisterType = "float32"
    """The type of the signals. Integers are rounded, and saturate."""
    word_order: WordOrder = "high-first"
    """Which register of a 32-bit or 64-bit value has the lowest address."""
    max_gap: Annotated[int, Field(ge=0, le=MAX_READ)] = 0
    """How many unmapped registers a read may span to save a request. Many devices refuse to read any."""
    max_registers: Annotated[int, Field(ge=4, le=MAX_READ)] = MAX_READ
    """The most registers in one request, for a device that takes fewer than Modbus allows."""

    @model_validator(mode="after")
    def _numbers_make_sense(self) -> Self:
        read: list[str] = [each.field for each in self.from_rig]
        written: list[str] = [each.field for each in self.to_rig]
        for key, fields in (("from_rig", read), ("to_rig", written)):
            if twice := [word for word in NUMBER_TYPES if fields.count(word) > 1]:
                raise ValueError(f"{key} has {twice[0]!r} twice")
        if "echo" in read and "counter" not in written:
            raise ValueError("from_rig has an 'echo', but to_rig has no 'counter' for the rig to echo")
        if not (read or written):
            raise ValueError("needs a register map: give from_rig, to_rig or both")
        return self
