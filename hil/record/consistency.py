"""Whether the parts of a record fit together. A killed run has no digest, so damage to it would otherwise go unseen."""

import math

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fallback_plant.geometry import Geometry
from hil.common.plan_context import MAX_TICKS
from hil.common.signals import bus_of
from hil.record.format import Cause, Header, schema_for

_LATER_COLUMNS = ("utc_us",)  # The first release did not write these.


def require_sound_header(header: Header, schema: pa.Schema) -> None:
    """Raises `ValueError`."""
    if not (0 <= header.ticks <= MAX_TICKS and header.period_s > 0 and math.isfinite(header.period_s * header.ticks)):
        raise ValueError(f"its header gives {header.ticks} ticks of {header.period_s:g} s")
    lengths = {
        "v_target_pu": len(header.nodes),
        "weights": len(header.nodes),
        "p_max_kw": len(header.optional.curtailable),
        "max_a": len(header.optional.lines),
    }
    for name, length in lengths.items():
        if len(getattr(header, name)) != length:
            raise ValueError(f"its header has {len(getattr(header, name))} values of {name}, and needs {length}")
    if not set(header.optional.curtailable) <= set(header.ders):
        raise ValueError("its header has a curtailable DER that is not among its DERs")
    if not all(isinstance(header.provenance.get(key, {}), dict) for key in ("host", "versions", "file_hashes")):
        raise ValueError("its header does not say in the usual form where the run was made")
    _require_columns(header, schema)


def without_unsound_geometry(header: Header) -> Header:
    """Only the map needs the geometry, so a fault in it is no reason to refuse a run's evidence."""
    if not header.geometry or (_is_graph(header.geometry) and _is_on_feeder(header, header.geometry)):
        return header
    note = "there is no map, because the feeder that is stored with the run does not fit its nodes and DERs"
    return header.model_copy(update={"geometry": None, "notes": (*header.notes, note)})


def _require_columns(header: Header, schema: pa.Schema) -> None:
    stored = dict(zip(schema.names, schema.types, strict=True))
    for column in schema_for(header.model_copy(update={"geometry": None, "plan": {}, "provenance": {}})):
        is_optional = column.name in _LATER_COLUMNS and not header.stamps_utc
        if stored.pop(column.name, column.type if is_optional else None) != column.type:
            raise ValueError(f"its column {column.name} is missing, or does not fit its header")
    if len(set(schema.names)) < len(schema.names):
        raise ValueError("it has a column twice")


def require_sound_rows(header: Header, ticks: NDArray[np.int64], causes: NDArray[np.int64], tick_before: int) -> None:
    """Raises `ValueError`."""
    if not (tick_before < ticks[0] and ticks[-1] < header.ticks and (ticks[1:] > ticks[:-1]).all()):
        raise ValueError(f"its ticks do not rise within the {header.ticks} of its header")
    if not min(Cause) <= causes.min() <= causes.max() <= max(Cause):
        raise ValueError("a tick has an unknown cause of a miss")


def _is_graph(geometry: Geometry) -> bool:
    ends = (bus for segment in geometry.segments for bus in (segment.start, segment.end))
    return (
        0 < len(geometry.buses) == len(geometry.points)
        and all(0 <= bus < len(geometry.buses) for bus in (*ends, *geometry.sources, *geometry.devices.values()))
        and all(0 <= segment.length_km < math.inf for segment in geometry.segments)
    )


def _is_on_feeder(header: Header, geometry: Geometry) -> bool:
    nodes = (*header.nodes, *(node for own in header.der_nodes for node in own))
    return (
        {bus_of(node).lower() for node in nodes} <= set(geometry.buses)
        and len(header.ders) == len(header.der_nodes) == len(header.plan.get("der", ()))
        and all(header.der_nodes)
        and set(header.devices) <= geometry.devices.keys()
    )
