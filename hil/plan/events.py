"""The `[[event]]` tables. To add a kind, give it a class here and list it in `EVENTS`."""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hil.files.schema import Fault, NotNegative, Positive, Table
from hil.scope import Scope
from hil.signals import LOAD_SCALE, SOURCE, Floats


class Event(Table):
    kind: str
    at_s: NotNegative
    """The first reading that shows the event is the one at this time."""
    until_s: Positive | None = None
    """When the event is undone; by default never."""

    def faults(self, scope: Scope) -> Iterator[Fault]:
        """Yield what keeps this event from happening in that run."""
        yield from scope.window_faults("at_s", self.at_s, self.until_s)

    def drives(self, scope: Scope, rng: np.random.Generator) -> dict[str, float | Floats]:
        """Return the plant inputs that the event sets: one value each, or one for each tick of its window."""
        return {}


class LoadEvent(Event):
    """Scales every load, in place of any earlier load event."""

    kind: Literal["load"]
    scale: Annotated[float, Field(ge=0, le=100)]

    def drives(self, scope: Scope, rng: np.random.Generator) -> dict[str, float | Floats]:
        return {LOAD_SCALE: self.scale}


class SourceEvent(Event):
    """Sets the voltage of the source."""

    kind: Literal["source"]
    v_pu: Annotated[float, Field(gt=0, le=2)]

    def drives(self, scope: Scope, rng: np.random.Generator) -> dict[str, float | Floats]:
        return {SOURCE: self.v_pu}


EVENTS: tuple[type[Event], ...] = (LoadEvent, SourceEvent)
