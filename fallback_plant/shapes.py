"""Spot the commands that define a model's time series.

We never play them, and on a large model they are most of the bytes, often in files that were not passed on.
They bear on a single power flow in one way only: a shape with `UseActual` sets the power of its loads.
"""

from .syntax import parameters

_FLAT = {"loadshape": "npts=1 mult=[1]", "tshape": "npts=1 temp=[25]", "priceshape": "npts=1 price=[0]"}


def is_shape(element: str) -> bool:
    """Whether `element`, as in "LoadShape.summer", is a time series."""
    return element.partition(".")[0].lower() in _FLAT


def flat_properties(element: str) -> str:
    """What makes a shape of a single point."""
    return _FLAT[element.partition(".")[0].lower()]


def may_set_powers(properties: str) -> bool:
    """Whether these properties of a shape could turn `UseActual` on, by name, by position or through a variable."""
    return any(
        parameter.value.lower().startswith(("y", "t", "@")) and parameter.name.rpartition(".")[2][:1] in ("u", "")
        for parameter in parameters(properties)
    )
