"""The tables of a rig file that say which of the rig's signals carries what, and in which unit."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, model_validator

from hil.common.errors import suggest
from hil.common.name_patterns import NODE_PLACEHOLDERS, SCALES, DerPowerKeys, check_placeholders, fill, node_values
from hil.common.signals import (
    ACTIVE_POWER,
    CLOSED,
    CURRENT,
    DELIVERED,
    DELIVERED_POWER,
    ENABLE,
    LOAD_SCALE,
    LOSSES,
    ONLINE,
    POWER_LIMIT,
    SETPOINT,
    SOURCE,
    VOLTAGE,
    WHOLE_FEEDER,
    signal,
)
from hil.common.toml.schema import Name, Names, NotNegative, Positive, Table
from hil.rigs.signal_map.mapping import SignalMapping


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("should not be 0")
    return scale


class SignalTable(Table):
    placeholders: ClassVar[tuple[str, ...]] = ()

    signal: Names = []
    """The rig's name, with placeholders in braces. Links without names need none."""
    link: Name | None = None
    """The name of the link that carries these signals, if the rig has several."""

    @model_validator(mode="after")
    def _placeholders_are_known(self) -> Self:
        if len(self.signal) > 1 and not isinstance(self, InputSignals):
            raise ValueError("signal should be one name")
        for pattern in self.signal:
            check_placeholders(pattern, self.placeholders)
        return self

    def chosen_from_plan(self) -> list[str]:
        """Return the names and patterns with which it chooses among the plan's DERs, lines or inputs."""
        return []

    def _named(self, plan_name: str, values: Mapping[str, str]) -> list[str]:
        return [fill(pattern, values) for pattern in self.signal] or [plan_name]


class VoltageSignals(SignalTable):
    placeholders = NODE_PLACEHOLDERS

    nodes: Names = ["*"]
    unit: Literal["pu", "V", "kV"]
    base_v: Positive | None = None
    """The volts that make 1 pu; by default the feeder model's for each node."""

    def mapping(self, node: str, model_base_v: float) -> SignalMapping:
        base_v = self.base_v or model_base_v
        (name,) = self._named(signal(VOLTAGE, node), node_values(node))
        return SignalMapping(name, {"pu": 1.0, "V": base_v, "kV": base_v / 1e3}[self.unit])


class DerSignals(DerPowerKeys, SignalTable):
    placeholders = ("der", "DER")
    quantity: ClassVar[str]

    def chosen_from_plan(self) -> list[str]:
        return self.ders

    def mapping(self, der: str) -> SignalMapping:
        (name,) = self._named(signal(self.quantity, der), {"der": der, "DER": der.upper()})
        return SignalMapping(name, self.scale(), safe=self._safe())

    def _safe(self) -> float | None:
        return None


class DeliveredSignals(DerSignals):
    quantity = DELIVERED

    unit: Literal["var", "kvar", "Mvar", "pu"]


class SetpointSignals(DeliveredSignals):
    quantity = SETPOINT

    safe_kvar: float = 0.0
    """Where the DER is left, however the run ends. Positive is injection, whatever the rig's sign."""

    def _safe(self) -> float:
        return self.safe_kvar


class ActivePowerSignals(DerSignals):
    quantity = DELIVERED_POWER

    unit: Literal["W", "kW", "MW", "pu"]


class PowerLimitSignals(ActivePowerSignals):
    quantity = POWER_LIMIT

    safe_kw: NotNegative = 0.0
    """The limit at which the DER is left, however the run ends. By default it is left with no active power."""

    def _safe(self) -> float:
        return self.safe_kw


class CurrentSignals(SignalTable):
    placeholders = ("line", "LINE")

    lines: Names = ["*"]
    """Lines or patterns; a pattern stands for lines of the plan."""
    unit: Literal["A", "kA"]
    trip_max_a: Positive | None = None
    """A current above this, in amperes whatever the unit, ends the run; by default none does."""

    def chosen_from_plan(self) -> list[str]:
        return self.lines

    def mapping(self, line: str) -> SignalMapping:
        (name,) = self._named(signal(CURRENT, line), {"line": line, "LINE": line.upper()})
        return SignalMapping(name, SCALES[self.unit])


class LossesSignal(SignalTable):
    unit: Literal["W", "kW", "MW"]

    def mapping(self) -> SignalMapping:
        return SignalMapping(self._named(signal(LOSSES, WHOLE_FEEDER), {})[0], SCALES[self.unit])


class PositionSignals(SignalTable):
    placeholders = ("kind", "name", "NAME")

    devices: Names = ["*"]
    """Taps and capacitors, as in "tap:reg1a"."""

    def mapping(self, device: str) -> SignalMapping:
        kind, _, name = device.partition(":")
        return SignalMapping(self._named(device, {"kind": kind, "name": name, "NAME": name.upper()})[0])


class InputSignals(SignalTable):
    """The contactor, source or SCADA input that serves an event or a profile. `signal` may list several."""

    placeholders = ("name", "NAME")

    serves: Name
    """load_scale, source_pu, closed:LINE, online:DER or p_kw:DER; `*` stands for those that the plan changes.

    controller_enable is 1 while a controller on the rig is to act, and 0 at all other times.
    """
    scale: Annotated[float, AfterValidator(_not_zero)] = 1.0
    """The rig's value is the plan's times this, plus `offset`."""
    offset: float = 0.0
    restore: bool = True
    """Whether the end of a run puts it back as the feeder model has it."""

    @model_validator(mode="after")
    def _serves_an_input(self) -> Self:
        quantity, colon, _ = self.serves.partition(":")
        if quantity not in ((CLOSED, ONLINE, ACTIVE_POWER) if colon else (LOAD_SCALE, SOURCE, ENABLE)):
            known = (LOAD_SCALE, SOURCE, f"{CLOSED}:LINE", f"{ONLINE}:DER", f"{ACTIVE_POWER}:DER", ENABLE)
            raise ValueError(
                f"serves {self.serves!r}, which is none of {', '.join(known)}{suggest(self.serves, known)}"
            )
        if self.serves == ENABLE and not self.restore:
            raise ValueError("restore = false would leave the controller enabled after the run")
        return self

    def chosen_from_plan(self) -> list[str]:
        return [self.serves]

    def mappings(self, plan_name: str, base: float) -> list[SignalMapping]:
        owner = plan_name.partition(":")[2]
        names = self._named(plan_name, {"name": owner, "NAME": owner.upper()})
        return [SignalMapping(name, self.scale, self.offset, base if self.restore else None) for name in names]
