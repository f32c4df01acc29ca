"""The two ends of a link, and what passes between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Protocol, Self, runtime_checkable

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from hil.common.signals import Floats

ONLY_LINK = ""  # The name by which a link goes where a rig has no other.


class Message(BaseModel):
    """Sent as JSON. Unknown keys are ignored, so that a later version may add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)  # A run needs only some.


class Capabilities(Message):
    """What a plant offers."""

    description: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    limits: dict[str, tuple[float, float]] = {}  # The least and most that a write accepts, where known.
    paced: bool = False  # The plant does not keep to the wall clock, so the harness must keep to the plant's.
    set_together: tuple[str, ...] = ()  # The writes that share one call to a simulator whose others take one each.


class RunConfig(Message):
    """What one run asks of a plant. Later frames hold bare values, in the order of `reads` and `writes`."""

    reads: tuple[str, ...]
    writes: tuple[str, ...]
    initial: tuple[float, ...]
    safe: tuple[float | None, ...]  # `None` leaves that signal as it is.
    period_s: float = Field(gt=0)
    watchdog_s: float = Field(gt=0)
    holder: str = ""
    values: Literal["float64", "float32"] = "float64"
    # If given, that many of the first reads are sent as 16 bits. Each entry is its signal's value at 1 pu.
    voltage_bases: tuple[Annotated[float, Field(gt=0)], ...] = ()

    @model_validator(mode="after")
    def _one_value_per_write(self) -> Self:
        if not len(self.writes) == len(self.initial) == len(self.safe):
            raise ValueError("writes, initial and safe differ in length")
        if len(self.voltage_bases) > len(self.reads):
            raise ValueError("there are more voltage_bases than reads")
        return self

    def safe_values(self) -> Floats:
        return np.array([math.nan if value is None else value for value in self.safe])


class StopReport(Message):
    """What a plant and its link say of a run once it is over. Any flag makes the run invalid."""

    flags: tuple[str, ...] = ()
    counters: dict[str, int] = {}
    warnings: tuple[str, ...] = ()  # The simulator's own, which leave the verdict as it is.


@dataclass(frozen=True, slots=True)
class Gaps:
    """Those of a rig's several links that added nothing to a reading."""

    late: tuple[str, ...]
    frozen: tuple[str, ...]

    def __str__(self) -> str:
        late = (f"link {name} does not answer in time" for name in self.late)
        return ", and ".join((*late, *(f"the clock of link {name} is frozen" for name in self.frozen)))


@dataclass(frozen=True, slots=True)
class Sample:
    """One reading of the run's signals. What a plant cannot tell is NaN."""

    values: Floats
    plant_t_s: float = math.nan  # The plant's own clock when the values were taken.
    age_us: float = math.nan  # How long before the reply they were taken.
    gaps: Gaps | None = None


class Link(Protocol):
    """The harness's end. No call waits without bound; `PlantError` means that the run cannot go on."""

    @property
    def plant_busy_us(self) -> float:
        """The running total of the time that the plant says it kept our requests waiting."""

    @property
    def acknowledges(self) -> bool:
        """Whether the plant has any way to confirm what we send."""

    @property
    def without_echo(self) -> Sequence[str]:
        """The names of the links that take setpoints and cannot acknowledge them."""

    @property
    def unacknowledged(self) -> Sequence[str]:
        """Once `make_safe` has returned `False`, the names of the links that could have acknowledged and did not."""

    @property
    def lost_port(self) -> str:
        """Say which port has gone from this PC, if one has."""

    def capabilities(self) -> Capabilities: ...

    def start(self, config: RunConfig) -> None: ...

    def plant_time_s(self, timeout_s: float) -> float | None:
        """Return the plant's own clock, or `None` if it did not tell in time."""

    def read(self, timeout_s: float) -> Sample | None:
        """Return a sample that answers this very call, or `None` if none came in time."""

    def write(self, values: Floats, timeout_s: float) -> bool:
        """Send the values, and return `False` if an acknowledgement was due and did not come in time."""

    def make_safe(self) -> bool:
        """Ask for the run's safe setpoints, and return whether the plant acknowledged them. Never raises."""

    def stop(self) -> StopReport:
        """End the run. Never raises."""


class SingleLink:
    """The base of every `Link` that is not made of several."""

    acknowledges: bool

    @property
    def without_echo(self) -> Sequence[str]:
        return () if self.acknowledges else (ONLY_LINK,)

    @property
    def unacknowledged(self) -> Sequence[str]:
        return (ONLY_LINK,) if self.acknowledges else ()


class Device(Protocol):
    """The plant's end: what a server puts on a link. Any call may raise `PlantError`."""

    def capabilities(self) -> Capabilities: ...

    def start(self, config: RunConfig) -> None:
        """Begin a run. If this raises there is no run, so the device must itself undo what it has set."""

    def advance(self, elapsed_ns: int) -> int | None:
        """Do the work that is due this long after `start`, and return when more is due, if ever."""

    def time_s(self) -> float:
        """Return the plant's own clock."""

    def read(self) -> Sample: ...

    def write(self, values: Floats, *, always: bool = False) -> None:
        """Set the run's signals. NaN leaves one as it is.

        A device may skip a value that it believes to be in force, but not with `always`: someone may have changed it.
        """

    def take_warnings(self) -> tuple[str, ...]:
        """Return what the simulator has warned of since the last call."""

    def stop(self) -> tuple[str, ...]:
        """End the run, and return the reasons, if any, not to trust it."""

    def close(self) -> None: ...


class Channel(Protocol):
    """Carries whole packets, and may lose them. A server answers a packet by passing its `peer` back."""

    def send(self, packet: bytes, peer: object = None) -> None: ...

    def receive(self, timeout_s: float) -> tuple[bytes, object] | None: ...

    def close(self) -> None: ...


@runtime_checkable
class SlowChannel(Channel, Protocol):
    """A channel on which a packet takes long enough to be mistaken for silence. Times are `time.perf_counter`'s."""

    sent_by_s: float
    """When the last byte that was sent will have left, by the baud rate. A sender that knows better corrects it."""

    def arriving(self) -> tuple[bytes, float]:
        """Return the first bytes of the packet that is on its way in, and when its latest byte came."""
