"""The `[[event]]` tables. To add a kind, write its class and list it here."""

from hil.plan.events.base import Event
from hil.plan.events.feeder import LoadEvent, SourceEvent, SwitchEvent
from hil.plan.events.injected import DerEvent, Injected, LinkEvent, MeterEvent

EVENTS: tuple[type[Event], ...] = (LoadEvent, SourceEvent, SwitchEvent, LinkEvent, MeterEvent, DerEvent)
