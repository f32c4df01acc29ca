"""Name patterns such as "V_{bus}_{letter}", and units, with which a rig file or a plan maps signals."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, Self

from pydantic import model_validator

from hil.common.errors import suggest
from hil.common.toml.schema import Names, Positive, Table

NODE_PLACEHOLDERS = ("node", "bus", "BUS", "phase", "letter", "LETTER")
# How many of each unit make a kvar, a kW or an ampere.
SCALES = {"var": 1e3, "kvar": 1.0, "Mvar": 1e-3, "W": 1e3, "kW": 1.0, "MW": 1e-3, "A": 1.0, "kA": 1e-3}

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


class DerPowerKeys(Table):
    """The keys that choose DERs, and give the unit and the sign in which a rig or an FMU has their power."""

    ders: Names = ["*"]
    """DERs or patterns; by default all."""
    unit: str
    base_kva: Positive | None = None
    """The power that makes 1 pu."""
    positive: Literal["injection", "absorption"] = "injection"
    """What a positive value of the signal means."""

    @model_validator(mode="after")
    def _per_unit_has_a_base(self) -> Self:
        if (self.unit == "pu") != bool(self.base_kva):
            raise ValueError('unit = "pu" and base_kva go together')
        return self

    def scale(self) -> float:
        """Return the signal's value for an injection of 1 kvar or 1 kW."""
        scale = 1 / self.base_kva if self.base_kva else SCALES[self.unit]
        return scale if self.positive == "injection" else -scale


def check_placeholders(pattern: str, placeholders: Sequence[str]) -> None:
    for word in _PLACEHOLDER.findall(pattern):
        if word not in placeholders:
            known = ", ".join(f"{{{each}}}" for each in placeholders) or "its placeholders, as it has none"
            raise ValueError(f"signal has {{{word}}}, which is none of {known}{suggest(word, placeholders)}")


def fill(pattern: str, values: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: values[found[1]], pattern)


def node_values(node: str) -> dict[str, str]:
    """Return what each placeholder stands for at a node."""
    bus, _, phase = node.partition(".")
    letter = phase.translate(str.maketrans("123", "abc", "-"))
    return dict(zip(NODE_PLACEHOLDERS, (node, bus, bus.upper(), phase, letter, letter.upper()), strict=True))
