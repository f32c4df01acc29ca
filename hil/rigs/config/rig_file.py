"""A rig file says where a plan runs: link, signals, units, and what is safe."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from fallback_plant.files import decode_name
from hil.common.errors import InputError, prefix_errors, suggest
from hil.common.toml.reading import read_toml, require
from hil.common.toml.schema import (
    Key,
    NotNegative,
    Positive,
    Problem,
    Table,
    normalise_choice,
    one_of,
    one_or_several,
    repeated_tables,
)
from hil.common.toml.validation_messages import homes_in, problems_in
from hil.rigs.config.link import LinkTable
from hil.rigs.config.model_check import ModelCheckTable
from hil.rigs.config.signals import (
    ActivePowerSignals,
    CurrentSignals,
    DeliveredSignals,
    InputSignals,
    LossesSignal,
    PositionSignals,
    PowerLimitSignals,
    SetpointSignals,
    SignalTable,
    VoltageSignals,
)
from hil.rigs.kinds import LINKS, links_by_kind
from hil.rigs.several.config import combine

MAX_LINKS = 100  # Each has a thread.

if TYPE_CHECKING:
    AnyLink = LinkTable
else:
    AnyLink = one_or_several(one_of(LINKS), combine, MAX_LINKS)


class Safety(Table):
    trip_min_pu: NotNegative = 0.0
    """A reading below this ends the run."""
    trip_max_pu: Positive = 1.5
    """A reading above this ends the run."""
    trip_after_s: NotNegative = 0.0
    """How long readings may stay beyond those limits."""
    stale_s: Positive | None = None
    """How long the setpoints are held for want of a fresh reading; by default 2 s, or three periods."""
    watchdog_s: Positive | None = None
    """After this long without a frame the remote end applies the safe setpoints by itself; the same default."""
    steady_within_s: Positive = 10.0
    """How long tick 0 waits for steady, plausible readings."""
    safe_within_kvar: Positive | None = None
    """How close to its safe setpoint a DER's delivered power must come; by default 5 % of the DER's rating."""
    safe_within_kw: Positive | None = None
    """How far above its safe limit a DER's active power may stay; by default 5 % of the DER's rating."""
    safe_within_s: Positive = 5.0
    """The end is unsafe once the delivered power has come no closer to that for this long."""

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        if self.trip_min_pu >= self.trip_max_pu:
            raise ValueError(f"trip_min_pu should be below trip_max_pu, which is {self.trip_max_pu:g}")
        return self


class RigFile(Table):
    """Where a plan runs. Of two tables that name one node, DER, line or input, the later wins."""

    format: Literal[1] = 1
    name: str = ""
    """By default the file's name."""
    simulation: Literal["phasor"] | None = None
    """Labels each run on a rig whose model is a phasor power flow, with no waveforms."""
    link: AnyLink
    safety: Safety = Safety()
    model_check: ModelCheckTable = ModelCheckTable()
    """What the comparison with the plan's feeder should know of this rig."""
    voltage: Annotated[list[VoltageSignals], Field(min_length=1)] = []
    """Needed unless the link is of SunSpec inverters, which measure at their own terminals."""
    setpoint: list[SetpointSignals] = []
    delivered: list[DeliveredSignals] = []
    position: list[PositionSignals] = []
    input: list[InputSignals] = []
    power_limit: list[PowerLimitSignals] = []
    """The signals that take the limit on each DER's active power."""
    active_power: list[ActivePowerSignals] = []
    """The signals that carry each DER's delivered active power."""
    current: list[CurrentSignals] = []
    """The signals that carry the current in the most loaded phase of each line."""
    losses: LossesSignal | None = None
    """The signal that carries the active losses of the whole feeder."""

    def signal_tables(self) -> Iterator[tuple[Key, SignalTable]]:
        for key, value in self:
            if isinstance(value, SignalTable):
                yield (key,), value
            elif isinstance(value, list):
                yield from (((key, at), table) for at, table in enumerate(value))

    def link_of(self, table: SignalTable) -> LinkTable:
        return next((link for link in self.link.members() if link.name == table.link), self.link)


@dataclass(frozen=True)
class Rig:
    path: Path
    file: RigFile


def load_rig(path: Path) -> Rig:
    """Raises `InputError` with a line for each error, naming file, key and cause."""
    data = read_toml(path, [*repeated_tables(RigFile), "link"])
    require("rig", data, path)
    return parse_rig(data, path)


def parse_rig(data: dict[str, Any], path: Path) -> Rig:
    data = {"name": decode_name(path.stem)} | data
    if isinstance(links := data.get("link"), list):
        data["link"] = [_with_paths_resolved(link, path, f"link[{at}]") for at, link in enumerate(links)]
    elif links is not None:
        data["link"] = _with_paths_resolved(links, path, "link")
    try:
        file = RigFile.model_validate(data)
    except ValidationError as error:
        raise InputError(*(f"{path}: {problem}" for problem in problems_in(error, homes_in(RigFile)))) from None
    if problems := [f"{path}: {problem}" for problem in _link_name_problems(file)]:
        raise InputError(*problems)
    file = _with_implied_tables(file)
    if not file.voltage:
        raise InputError(f"{path}: voltage: is missing")
    return Rig(path, file)


def _with_implied_tables(file: RigFile) -> RigFile:
    """A link's implied table wins over those of other links, and yields to those that the file gives this link.

    Voltages are implied only where the file has none, so that an inverter takes no node from a simulator.
    """
    has_voltages = bool(file.voltage)
    for link in file.link.members():
        for key, implied in link.implied_tables().items():
            if not (key == "voltage" and has_voltages):
                tables = getattr(file, key)
                at = next((at for at, table in enumerate(tables) if file.link_of(table) is link), len(tables))
                file = file.model_copy(update={key: [*tables[:at], implied, *tables[at:]]})
    return file


def _with_paths_resolved(link: object, path: Path, key: str) -> object:
    if isinstance(link, dict) and (table := links_by_kind().get(normalise_choice(str(link.get("kind"))))):
        with prefix_errors(f"{path}: {key}"):
            return link | table.resolve_paths(link, path.parent)
    return link


def _link_name_problems(file: RigFile) -> Iterator[Problem]:
    names = [link.name for link in file.link.members() if link.name]
    known = f"should be one of {', '.join(names)}" if names else "the file's link has no name"
    for key, table in file.signal_tables():
        if table.link is None and len(names) > 1:
            yield Problem((*key, "link"), f"is missing, and {known}")
        elif table.link is not None and table.link not in names:
            yield Problem((*key, "link"), f"is {table.link!r}, and {known}{suggest(table.link, names)}")
