"""The `[link]` table of a Typhoon simulator."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hil.common.errors import InputError
from hil.common.toml.reading import resolve_path
from hil.common.toml.schema import Names, Problem, one_of
from hil.links.endpoints import is_loopback, plain_host, same_host
from hil.links.interface import Link, RunConfig
from hil.rigs.config.link import Groups, LinkTable
from hil.rigs.framed.config import FramesTable, SerialTable, ZmqTable
from hil.rigs.typhoon.alarms import AlarmLink, with_alarms
from hil.rigs.typhoon.client.calls import require_client
from hil.rigs.typhoon.gateway import open_local_gateway
from hil.rigs.typhoon.paths import interpreter_path, is_foreign
from hil.rigs.typhoon.settings import TyphoonSettings

if TYPE_CHECKING:
    from hil.rigs.emulation.setup import EmulatorSetup, Server

    MaybeFrames = FramesTable | None
else:
    MaybeFrames = one_of((ZmqTable, SerialTable))


class TyphoonTable(LinkTable, TyphoonSettings):
    emulator_flags = ("--latency-ms", "--fail", "--speed", "--model")

    kind: Literal["typhoon"]
    gateway: MaybeFrames = None
    """The link to `hil gateway` on the rig's PC. Without it, each run starts a gateway of its own."""
    alarms: Names = []
    """Probes that must read 0. Any other value ends the run."""

    @classmethod
    def emulate(cls, emulator: "EmulatorSetup") -> "Server":
        from hil.rigs.typhoon.emulator.serving import serve_typhoon

        return serve_typhoon(emulator)

    @classmethod
    def resolve_paths(cls, keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """A model that lies on another PC keeps its path as written."""
        paths: dict[str, Any] = {}
        on_this_pc = is_loopback(str(keys.get("host", "localhost")))
        if isinstance(model := keys.get("model"), str) and on_this_pc and not is_foreign(model):
            paths["model"] = str(resolve_path(model, folder))
        if isinstance(python := keys.get("python"), str):
            paths["python"] = interpreter_path(python, folder)
        if isinstance(gateway := keys.get("gateway"), dict):
            paths["gateway"] = gateway | ZmqTable.resolve_paths(gateway, folder)
        return paths

    def calls_per_write(self, signals: Collection[str], set_together: Collection[str]) -> int:
        written = {*signals, *filter(None, [self.heartbeat])}
        alone = written.difference(set_together)
        return max(len(alone) + (alone != written), 1)

    def faster_way(self, read_s: float, call_s: float, available_s: float) -> str:
        # Without a clock probe, a read includes a call for the time. That stands for the one call of the write.
        two_calls_s = read_s + call_s if self.clock_signal else read_s
        api = f"The model of `hil kit --via api` needs two calls a tick, about {two_calls_s * 1e3:.0f} ms here,"
        if two_calls_s <= available_s:
            return f"{api} and would serve"
        if self.virtual:
            return f"{api} and would not serve either; lengthen period_s"
        return f"{api} and would not serve. That of `hil kit --via udp` needs none, and would"

    def identity(self) -> str:
        return (
            self.gateway.identity() if self.gateway else f"typhoon://{plain_host(self.host)}:{self.announcement_ports}"
        )

    def lock_names(self) -> list[str]:
        return self.gateway.lock_names() if self.gateway else self.control_center_lock_names()

    def control_center_lock_names(self) -> list[str]:
        """The Control Center may announce itself on any of the ports, so two ranges that overlap may mean one."""
        host = same_host(self.host)
        return [f"typhoon://{host}:{port}" for port in self.ports]

    def with_encoding(self, config: RunConfig, voltage_bases: tuple[float, ...]) -> RunConfig:
        return self.gateway.with_encoding(config, voltage_bases) if self.gateway else config

    def problems(self, config: RunConfig, groups: Groups) -> Iterator[Problem]:
        if self.heartbeat in config.writes:
            yield Problem(("heartbeat",), f"{self.heartbeat!r} is also the signal of a setpoint or an input")
        if self.heartbeat and not config.writes:
            yield Problem(("heartbeat",), "goes with the setpoints, and this link carries none")
        if self.alarms and not config.reads:
            yield Problem(("alarms",), "are read with the link's other probes, and this link reads none")
        if self.gateway:
            problems = self.gateway.problems(with_alarms(config, self.alarms), groups)
            yield from (problem.under("gateway") for problem in problems)
            return
        try:
            require_client(self.python)
        except InputError as error:
            yield Problem((), str(error))

    def settings(self) -> TyphoonSettings:
        return TyphoonSettings(**self.model_dump(include=set(TyphoonSettings.model_fields), exclude_none=True))

    @contextmanager
    def open(self, groups: Groups) -> Iterator[Link]:
        gateway = self.gateway
        if gateway and "timeout_s" not in gateway.model_fields_set:
            gateway = gateway.model_copy(update={"timeout_s": self.timeout_s})
        with gateway.open(groups) if gateway else open_local_gateway(self.settings(), self.timeout_s) as link:
            yield AlarmLink(link, self.alarms) if self.alarms else link
