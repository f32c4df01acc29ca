"""Several links as one. Their requests go out side by side, so none waits for another."""

import logging
import math
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from hil.common.errors import PlantError
from hil.common.signals import NO_VALUES, Floats
from hil.links.interface import Capabilities, Gaps, RunConfig, Sample, StopReport
from hil.rigs.several.member import Member
from hil.rigs.several.routing import qualified

log = logging.getLogger(__name__)

# Each link keeps to its timeout by itself. This is for its thread to hand the result over.
_HAND_OVER_S = 0.01


class CombinedLink:
    """A `Link` whose signals go by the names LINK:SIGNAL.

    Attributes:
        plant_busy_us: Counts, for each request, the plant of the link that took longest.
        unacknowledged: The links that could have acknowledged their safe setpoints, and did not.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self.plant_busy_us = 0.0
        self.unacknowledged: list[str] = []
        self._pacing = members[0]
        self._started: list[Member] = []
        self._writing = list(members)
        self._ending = False
        self._read_count = 0
        self._restarted: set[str] = set()
        self._missed: Counter[str] = Counter()

    @property
    def without_echo(self) -> list[str]:
        return [member.name for member in self._writing if not member.link.acknowledges]

    @property
    def acknowledges(self) -> bool:
        return not self.without_echo

    @property
    def lost_port(self) -> str:
        return "; ".join(f"link {each.name}: {each.link.lost_port}" for each in self.members if each.link.lost_port)

    def capabilities(self) -> Capabilities:
        offers = {member.name: member.capabilities() for member in self.members}
        self._pacing = next((member for member in self.members if offers[member.name].paced), self._pacing)

        def names(key: str) -> tuple[str, ...]:
            return tuple(qualified(link, name) for link, offer in offers.items() for name in getattr(offer, key))

        return Capabilities(
            description="; ".join(f"link {link}: {offer.description}" for link, offer in offers.items()),
            reads=names("reads"),
            writes=names("writes"),
            limits={qualified(link, name): span for link in offers for name, span in offers[link].limits.items()},
            paced=offers[self._pacing.name].paced,
            set_together=names("set_together"),
        )

    def start(self, config: RunConfig) -> None:
        written = {name.partition(":")[0] for name in config.writes}
        self._writing = [member for member in self.members if member.name in written]
        self._started, self.unacknowledged, self._restarted = [], [], set()
        self._ending, self._read_count, self._missed = False, len(config.reads), Counter()
        all_started = threading.Event()
        holding: dict[Member, Future[None]] = {}
        try:
            for member in self.members:
                self._started.append(member)  # Even a start that fails may have set something.
                member.start(config)
                holding[member] = member.submit(member.hold_initial_values, all_started)
        finally:
            all_started.set()
        for member, future in holding.items():
            member.result(future)

    def plant_time_s(self, timeout_s: float) -> float | None:
        member = self._pacing
        asked = {member: member.submit(member.link.plant_time_s, timeout_s)} if member.is_free() else {}
        return self._gather(asked, timeout_s).get(member)

    def read(self, timeout_s: float) -> Sample | None:
        """What a late or frozen link carries is NaN, so that the trip limits still see what the others read."""
        asked = {}
        for member in filter(self._can_be_asked, self._started):
            if member.share.reads:
                asked[member] = member.submit(member.link.read, timeout_s)
            elif not member.share.writes:
                # An empty write tells a gateway's watchdog that we live, and costs no call to its simulator.
                member.submit(member.link.write, NO_VALUES, timeout_s)
        return self._merge(self._gather(asked, timeout_s))

    def write(self, values: Floats, timeout_s: float) -> bool:
        asked = {
            member: member.submit(member.link.write, values[member.share.writes], timeout_s)
            for member in filter(self._can_be_asked, self._writing)
        }
        answers = self._gather(asked, timeout_s)
        late = [member.name for member in self._writing if not answers.get(member)]
        self._missed.update(f"missed_writes:{name}" for name in late)
        return not late

    def make_safe(self) -> bool:
        self._ending = True
        asked = {member: member.submit(member.link.make_safe) for member in self._started}
        answers = self._gather(asked, None)
        failed = [member for member in self._writing if not answers.get(member)]
        self.unacknowledged = [member.name for member in failed if member.link.acknowledges or member not in answers]
        return not failed and any(answers.values())

    def stop(self) -> StopReport:
        flags = [f"link {name}: its clock went back, so it was restarted during the run" for name in self._restarted]
        warnings: list[str] = []
        counters = self._missed
        for member in reversed(self._started):
            try:
                report = member.result(member.submit(member.link.stop))
            except Exception as error:
                log.exception("link %s could not be stopped", member.name)
                report = StopReport(flags=(f"it could not be stopped: {type(error).__name__}: {error}",))
            flags += (f"link {member.name}: {flag}" for flag in report.flags)
            warnings += (f"link {member.name}: {warning}" for warning in report.warnings)
            counters.update(report.counters)
        self._started = []
        return StopReport(flags=tuple(flags), counters=dict(counters), warnings=tuple(warnings))

    def _can_be_asked(self, member: Member) -> bool:
        try:
            return member.name not in self.unacknowledged and member.is_free()
        except PlantError:
            if not self._ending:
                raise
            return False

    def _gather(self, asked: Mapping[Member, Future[Any]], timeout_s: float | None) -> dict[Member, Any]:
        """Return the answers that came in time. Once the run is ending, no link's failure may stop the others."""
        done, _ = wait(asked.values(), None if timeout_s is None else max(timeout_s, 0.0) + _HAND_OVER_S)
        if asked:
            self.plant_busy_us += max(asked, key=lambda member: member.took_s).busy_us
        answers = {}
        for member, future in asked.items():
            try:
                if future in done:
                    answers[member] = member.result(future)
            except Exception as error:
                if not self._ending:
                    raise
                log.warning("at the end of the run: %s", error, exc_info=not isinstance(error, PlantError))
        return answers

    def _merge(self, samples: Mapping[Member, Sample | None]) -> Sample:
        """The time is that of the link with the first voltage, and the age is the oldest."""
        values = np.full(self._read_count, math.nan)
        plant_t_s = age_us = math.nan
        late, frozen = [], []
        for member in (member for member in self._started if member.share.reads):
            if (sample := samples.get(member)) is None:
                late.append(member.name)
                continue
            if sample.plant_t_s == member.plant_t_s:
                frozen.append(member.name)
                continue
            if sample.plant_t_s < member.plant_t_s:
                self._restarted.add(member.name)
            values[member.share.reads], member.plant_t_s = sample.values, sample.plant_t_s
            plant_t_s = sample.plant_t_s if member.share.reads[0] == 0 else plant_t_s
            age_us = float(np.fmax(age_us, sample.age_us))
        if not self._ending:
            self._missed.update(f"missed_reads:{name}" for name in (*late, *frozen))
        return Sample(values, plant_t_s, age_us, Gaps(tuple(late), tuple(frozen)) if late or frozen else None)
