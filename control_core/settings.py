"""Settings that carry their own range and meaning, so that both are written once."""

import math
import operator
from dataclasses import field, fields
from typing import Any, TypeVar

T = TypeVar("T")

_BOUNDS = {
    "gt": (operator.gt, "above"),
    "ge": (operator.ge, "at least"),
    "lt": (operator.lt, "below"),
    "le": (operator.le, "at most"),
}


def setting(default: T, description: str, **bounds: float) -> T:
    """Declare a field of a settings dataclass. `bounds` takes `gt`, `ge`, `lt` and `le`."""
    return field(default=default, metadata={"description": description, **bounds})


def check_bounds(settings: Any) -> None:
    """Raise `ValueError` naming every field of a settings dataclass that is out of its bounds."""
    faults = [
        f"{spec.name} must be {words} {spec.metadata[bound]}, not {value}"
        for spec in fields(settings)
        if (value := getattr(settings, spec.name)) is not None
        for bound, (holds, words) in _BOUNDS.items()
        if bound in spec.metadata and not (math.isfinite(value) and holds(value, spec.metadata[bound]))
    ]
    if faults:
        raise ValueError("; ".join(faults))
