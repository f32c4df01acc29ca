"""What a record holds: a header in the schema's metadata, a row a tick, and then empty batches.

These carry the ending, of which a later one replaces an earlier, and at last the digest of all that came before.
"""

from enum import IntEnum
from typing import Any, Literal, NamedTuple

import pyarrow as pa
from pydantic import BaseModel

from fallback_plant.geometry import Geometry
from hil.common.signals import CLOSED, DEAD_BELOW_PU, NO_VALUES, Floats, OptionalSignals
from hil.record.model_check import ModelCheck
from hil.record.outages import Outage

FORMAT = 1
HEADER_KEY = b"hil.header"
ENDING_KEY = b"hil.ending"
DIGEST_KEY = b"hil.digest"


class Cause(IntEnum):
    """What caused a tick to miss its deadline, or left it without a fresh reading."""

    NONE = 0
    HOST = 1
    LINK = 2
    PLANT = 3
    CONTROLLER = 4


class Header(BaseModel, frozen=True, ser_json_inf_nan="constants"):
    """What is known before tick 0."""

    format: int = FORMAT
    plan: dict[str, Any]
    mode: Literal["real-time", "fast"]
    plant: str
    plant_description: str = ""
    period_s: float
    ticks: int
    nodes: tuple[str, ...]
    ders: tuple[str, ...]
    der_nodes: tuple[tuple[str, ...], ...] = ()  # The nodes at each DER's terminals, measured or not.
    inputs: tuple[str, ...] = ()
    devices: tuple[str, ...] = ()
    health: tuple[str, ...] = ()
    injects_faults: bool = False  # Also set by meters and inverters that are not ideal.
    v_target_pu: tuple[float, ...]
    weights: tuple[float, ...]
    warm_start: str = ""  # The learnt.npz that the controller began with, in base 64 for a replay.
    provenance: dict[str, Any] = {}
    notes: tuple[str, ...] = ()  # What the run assumed or left out.
    outages: tuple[Outage, ...] | None = None
    ends_with_digest: bool = False  # The first release wrote none.
    optional: OptionalSignals = OptionalSignals()
    p_max_kw: tuple[float, ...] = ()  # Of each curtailable DER.
    max_a: tuple[float, ...] = ()  # Of each line.
    simulation: str | None = None  # As the rig file labels its model.
    stamps_utc: bool = False  # Whether the rows have `utc_us`. Not on simulated time, nor in the first release.
    geometry: Geometry | None = None  # For the map. Older records have none.

    @property
    def loads_follow_plan(self) -> bool:
        """Whether every load can be recomputed from the plan and its seed. A rig's loads are its own."""
        return self.plant == "software"

    @property
    def controller_on_rig(self) -> bool:
        """Whether the harness sent no setpoints. Their columns then hold the last delivered power that was read."""
        return bool(self.plan.get("controller", {}).get("kind") == "on-rig")

    def planned_outages(self) -> tuple[Outage, ...]:
        """The first release noted none, and left out every de-energised node if the plan operated any switch."""
        if self.outages is None and any(name.startswith(f"{CLOSED}:") for name in self.inputs):
            return (Outage(nodes=self.nodes, from_tick=0, until_tick=self.ticks, below_pu=DEAD_BELOW_PU),)
        return self.outages or ()

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the names within each column that holds a vector."""
        by_der = ("q_kvar", "q_delivered_kvar", "q_asked_kvar", "q_min_kvar", "q_max_kvar")
        return {
            "v_pu": self.nodes,
            **dict.fromkeys(by_der, self.ders),
            "inputs": self.inputs,
            "positions": self.devices,
            "health": self.health,
            "v_seen_pu": self.nodes if self.injects_faults else (),
            **dict.fromkeys(("q_seen_kvar", "q_sent_kvar"), self.ders if self.injects_faults else ()),
            **self.optional.owners,
            **dict.fromkeys(("p_available_kw", "p_coming_kw", "p_asked_kw", "p_limit_kw"), self.optional.curtailable),
            **dict.fromkeys(("p_seen_kw", "p_sent_kw"), self.optional.curtailable if self.injects_faults else ()),
            "i_seen_a": self.optional.lines if self.injects_faults else (),
        }


class Ending(BaseModel, frozen=True):
    """How a run ended. A record without one was cut off."""

    how: Literal["completed", "controller", "error", "aborted", "cut-off"]
    reason: str = ""
    signal: int = 0
    safe_state: Literal["confirmed", "unconfirmed"] = "unconfirmed"
    unsafe: str = ""  # Why the rig may have been left unsafe.
    flags: tuple[str, ...] = ()
    model_check: ModelCheck | None = None  # Only a run on a rig has one.
    notes: tuple[str, ...] = ()  # The simulator's first warnings, what was not checked, what the controller gave up.
    warnings: int = 0  # The simulator's, which are in the run's log.
    counters: dict[str, int] = {}
    granted: dict[str, str] = {}  # The real-time settings that were requested, and the outcome of each.


class Digest(BaseModel, frozen=True):
    """The SHA-256 of a record's first `size_bytes`, and of the files beside it that a verdict rests on."""

    size_bytes: int
    record: str
    beside: dict[str, str] = {}


class TickRecord(NamedTuple):
    """One tick. The file has the scalars first, then the vectors in the order of `Header.labels`."""

    tick: int
    late_us: float
    link_us: float
    compute_us: float
    age_us: float
    plant_t_s: float
    cause: int
    stepped: int  # Whether the controller gave new setpoints.
    v_pu: Floats
    q_kvar: Floats
    q_delivered_kvar: Floats
    q_asked_kvar: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    inputs: Floats
    positions: Floats
    health: Floats
    # Kept only where the plan injects faults: the reading as the controller got it, and the setpoints as the DERs did.
    v_seen_pu: Floats
    q_seen_kvar: Floats
    q_sent_kvar: Floats
    # Kept only where the plan has them. Active powers are of the curtailable DERs alone.
    p_delivered_kw: Floats = NO_VALUES
    i_a: Floats = NO_VALUES
    losses_kw: Floats = NO_VALUES
    p_available_kw: Floats = NO_VALUES  # At this tick's reading.
    p_coming_kw: Floats = NO_VALUES  # Available at the next, which is what the controller is told.
    p_asked_kw: Floats = NO_VALUES
    p_limit_kw: Floats = NO_VALUES  # As asked, but from 0 to `Header.p_max_kw`.
    p_seen_kw: Floats = NO_VALUES
    p_sent_kw: Floats = NO_VALUES
    i_seen_a: Floats = NO_VALUES
    utc_us: int = 0  # The PC's clock as the tick began, since 1970. See `Header.stamps_utc`.


def schema_for(header: Header) -> pa.Schema:
    labels = header.labels()
    scalars = [
        (name, pa.int64() if kind is int else pa.float64())
        for name, kind in TickRecord.__annotations__.items()
        if name not in labels
    ]
    vectors = [(name, pa.list_(pa.float64(), len(names))) for name, names in labels.items() if names]
    return pa.schema(scalars + vectors, metadata={HEADER_KEY: header.model_dump_json()})
