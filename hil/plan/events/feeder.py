"""Events that happen to the feeder."""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hil.common.errors import suggest
from hil.common.plan_context import PlanContext
from hil.common.signals import CLOSED, LOAD_SCALE, SOURCE, Floats, line_name, signal
from hil.common.toml.schema import Names, Positive, Problem
from hil.plan.events.base import Event


class LoadEvent(Event):
    """Scales every load, in place of any earlier load event."""

    kind: Literal["load"]
    scale: Annotated[float, Field(ge=0, le=100)]
    wander: Annotated[float, Field(ge=0, le=100)] = 0.0
    """Standard deviation of a random drift about `scale`."""
    wander_s: Positive = 20.0
    """Correlation time of that drift."""
    swing: Annotated[float, Field(ge=0, le=100)] = 0.0
    """Amplitude of a sine about `scale`."""
    swing_period_s: Positive = 30.0

    def overrides(self, context: PlanContext, rng: np.random.Generator) -> dict[str, float | Floats]:
        if not (self.wander or self.swing):
            return {LOAD_SCALE: self.scale}
        count = len(context.window(self.at_s, self.until_s))
        kept = math.exp(-context.period_s / self.wander_s)
        kicks = rng.normal(0, self.wander * math.sqrt(1 - kept**2), count)
        drift = np.fromiter(accumulate(kicks, lambda so_far, kick: kept * so_far + kick), float, count)
        sine = np.sin(2 * np.pi * np.arange(count) * context.period_s / self.swing_period_s)
        return {LOAD_SCALE: np.maximum(self.scale + drift + self.swing * sine, 0.0)}


class SourceEvent(Event):
    """Sets the voltage of the source."""

    kind: Literal["source"]
    v_pu: Annotated[float, Field(gt=0, le=2)]

    def overrides(self, context: PlanContext, rng: np.random.Generator) -> dict[str, float | Floats]:
        return {SOURCE: self.v_pu}


class SwitchEvent(Event):
    """Opens and closes lines, all in the same tick."""

    kind: Literal["switch"]
    open: Names = []
    close: Names = []

    def problems(self, context: PlanContext) -> Iterator[Problem]:
        yield from super().problems(context)
        if not (self.open or self.close):
            yield Problem((), 'operates nothing: add open = "NAME" or close = "NAME"')
        for key, names in (("open", self.open), ("close", self.close)):
            for name in names:
                if line_name(name) not in context.switches:
                    yield Problem((key,), f"the feeder has no line {name!r}{suggest(name, context.switches)}")
        for name in {*map(line_name, self.open)} & {*map(line_name, self.close)}:
            yield Problem(("close",), f"{name!r} is in open too")

    def overrides(self, context: PlanContext, rng: np.random.Generator) -> dict[str, float | Floats]:
        states = dict.fromkeys(self.open, 0.0) | dict.fromkeys(self.close, 1.0)
        return {signal(CLOSED, line_name(name)): state for name, state in states.items()}
