"""The keys with which a rig file describes the frames of a direct link."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hil.common.errors import suggest
from hil.common.toml.schema import Table, normalise_choice

NumberType = Literal["float32", "float64", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
ByteOrder = Literal["little", "big"]
Byte = Annotated[int, Field(ge=0, le=255)]

MAX_DATAGRAM_BYTES = 65507

READ_GROUPS = ("voltages", "delivered", "positions", "active-powers", "currents", "losses")
WRITE_GROUPS = ("setpoints", "inputs", "power-limits")
NUMBERS = ("counter", "time", "echo", "alarm")
_WORDS = {
    "from_rig": (*NUMBERS, *READ_GROUPS, "skip", "constant"),
    "to_rig": ("counter", *WRITE_GROUPS, "skip", "constant"),
}


class FieldKeys(Table):
    """One item of `from_rig` or `to_rig`."""

    field: Annotated[str, AfterValidator(normalise_choice)]
    """What stands at this place in the frame."""
    type: NumberType | None = None
    """Its type, if not the link's; a counter or an echo is uint32 unless told."""
    byte_order: ByteOrder | None = None
    """Its byte order, if not the link's."""
    count: Annotated[int, Field(ge=1, le=65535)] | None = None
    """How many values to skip. On a group of signals, how many it must have."""
    value: int | float | None = None
    """The number in a constant. A frame from the rig that has another is dropped."""


_BY_NAME = BeforeValidator(lambda item: {"field": item} if isinstance(item, str) else item)
Fields = Annotated[list[Annotated[FieldKeys, _BY_NAME]], Field(max_length=MAX_DATAGRAM_BYTES)]


class LayoutKeys(Table):
    """The fields of a frame in each direction, packed with no padding."""

    from_rig: Fields
    """What the rig sends, in order: counter, time, echo, alarm, voltages, delivered, positions, active-powers,
    currents, losses, skip, constant."""
    to_rig: Fields
    """What we send, in order: counter, setpoints, inputs, power-limits, skip, constant."""
    type: NumberType = "float32"
    """The type of the values. Integers are rounded, and saturate."""
    byte_order: ByteOrder = "little"
    """The byte order of every field."""

    @property
    def villas(self) -> bool:
        """Whether each frame has the header of villas.binary."""
        return False

    @model_validator(mode="after")
    def _make_sense(self) -> Self:
        _check_words("from_rig", self.from_rig)
        _check_words("to_rig", self.to_rig)
        for field in (*self.from_rig, *self.to_rig):
            if field.value is not None and not _holds(kind := field.type or self.type, field.value):
                raise ValueError(f"the constant {field.value} does not fit its type, {kind}")
        if _has(self.from_rig, "echo") and not (self.villas or _has(self.to_rig, "counter")):
            raise ValueError("from_rig has an 'echo', but to_rig has no 'counter' for the rig to echo")
        return self


class UdpKeys(LayoutKeys):
    format: Literal["raw", "villas.binary"] = "raw"
    """raw is the fields alone; villas.binary has a header with the counter, then big-endian values of 4 bytes."""

    @property
    def villas(self) -> bool:
        return self.format == "villas.binary"

    @model_validator(mode="after")
    def _fit_the_format(self) -> Self:
        if not self.villas:
            return self
        fields = [*self.from_rig, *self.to_rig]
        if _has(fields, "counter"):
            raise ValueError("villas.binary has its counter in the header; leave 'counter' out")
        for kind in (self.type, *(field.type for field in fields)):
            if kind and not kind.endswith("32"):
                raise ValueError(f"villas.binary has values of 4 bytes, so it cannot carry {kind}")
        own_order = self.byte_order if "byte_order" in self.model_fields_set else None
        if "little" in (own_order, *(field.byte_order for field in fields)):
            raise ValueError("villas.binary is big-endian; leave byte_order out")
        return self


class PlainKeys(LayoutKeys):
    start_byte: Byte | None = None
    """The byte before each frame."""
    end_byte: Byte | None = None
    """The byte after each frame."""
    escape_byte: Byte | None = None
    """Put before any data byte that equals the start, end or escape byte; that byte then follows unchanged."""

    @model_validator(mode="after")
    def _can_be_framed(self) -> Self:
        if self.start_byte is None and self.end_byte is None:
            raise ValueError("give start_byte, end_byte or both: without one, no frame can be found")
        if self.escape_byte is not None and self.escape_byte in (self.start_byte, self.end_byte):
            raise ValueError("escape_byte must differ from start_byte and end_byte")
        return self


def _has(fields: list[FieldKeys], word: str) -> bool:
    return any(field.field == word for field in fields)


def _holds(kind: NumberType, value: float) -> bool:
    if kind.startswith("float"):
        return abs(value) <= float(np.finfo(kind).max)
    return value == int(value) and np.iinfo(kind).min <= value <= np.iinfo(kind).max


def _check_words(key: str, fields: list[FieldKeys]) -> None:
    words = [field.field for field in fields]
    for word, field in zip(words, fields, strict=True):
        if word not in _WORDS[key]:
            elsewhere = [other for other in _WORDS if word in _WORDS[other]]
            hint = f"; it belongs in {elsewhere[0]}" if elsewhere else suggest(word, _WORDS[key])
            raise ValueError(f"{key} has {word!r}, which is not one of {', '.join(_WORDS[key])}{hint}")
        if (word == "constant") != (field.value is not None):
            raise ValueError(f'in {key}, "constant" and value go together, as in {{ field = "constant", value = 72 }}')
        # Our counter may be needed both in a header and among the values that reach the model.
        if word not in ("skip", "constant") and (key, word) != ("to_rig", "counter") and words.count(word) > 1:
            raise ValueError(f"{key} has {word!r} twice")
        if word in NUMBERS and field.count not in (None, 1):
            raise ValueError(f"{key} gives {word!r} a count, but it is one number")
