"""The tables that say which of an FMU's variables carries what, and in which unit."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from hil.common.name_patterns import NODE_PLACEHOLDERS, SCALES, DerPowerKeys, check_placeholders, fill, node_values
from hil.common.toml.schema import Name, Names, Positive, Table


class VariableTable(Table):
    placeholders: ClassVar[tuple[str, ...]]

    signal: Name
    """The name of the FMU's variable, with placeholders in braces."""
    unit: str

    @model_validator(mode="after")
    def _placeholders_are_known(self) -> Self:
        check_placeholders(self.signal, (*self.placeholders, "index"))
        return self

    def variable_name(self, owner: str, index: int) -> str:
        """Return the name for a node, DER or line, which is number `index` among those that the table chooses."""
        return fill(self.signal, self._values(owner) | {"index": str(index)})

    def chosen(self) -> list[str]:
        """Return the names and patterns of its nodes, DERs or lines."""
        raise NotImplementedError

    def scale(self) -> float:
        """Return the FMU's value for 1 pu of voltage, 1 kvar, 1 kW or 1 A."""
        return SCALES[self.unit]

    def _values(self, owner: str) -> dict[str, str]:
        return dict(zip(self.placeholders, (owner, owner.upper()), strict=True))


class VoltageVariables(VariableTable):
    """The FMU's inputs for voltages."""

    placeholders = NODE_PLACEHOLDERS

    nodes: Names = ["*"]
    """Nodes, buses or patterns; by default every measured node."""
    unit: Literal["pu", "V", "kV"]
    """The unit of the FMU's variable."""
    base_v: Positive | None = None
    """The volts that make 1 pu, which V and kV need."""

    @model_validator(mode="after")
    def _volts_have_a_base(self) -> Self:
        if (self.unit == "pu") == bool(self.base_v):
            raise ValueError('unit = "V" or "kV" and base_v go together')
        return self

    def chosen(self) -> list[str]:
        return self.nodes

    def scale(self) -> float:
        return (self.base_v or 1.0) / (1e3 if self.unit == "kV" else 1.0)

    def _values(self, owner: str) -> dict[str, str]:
        return node_values(owner)


class DerVariables(DerPowerKeys, VariableTable):
    placeholders = ("der", "DER")

    def chosen(self) -> list[str]:
        return self.ders


class ReactiveVariables(DerVariables):
    """The FMU's variables for a reactive power of each DER."""

    unit: Literal["var", "kvar", "Mvar", "pu"]
    """The unit of the FMU's variable."""


class ActiveVariables(DerVariables):
    """The FMU's variables for an active power of each curtailable DER."""

    unit: Literal["W", "kW", "MW", "pu"]
    """The unit of the FMU's variable."""


class CurrentVariables(VariableTable):
    """The FMU's inputs for the currents of the plan's lines."""

    placeholders = ("line", "LINE")

    lines: Names = ["*"]
    """Lines or patterns; by default all that the plan has."""
    unit: Literal["A", "kA"]
    """The unit of the FMU's variable."""

    def chosen(self) -> list[str]:
        return self.lines
