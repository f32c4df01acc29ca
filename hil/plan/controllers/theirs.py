"""A user's own controller: a Python class, or whatever speaks our frames."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import tomli_w
from pydantic import ConfigDict

from control_core import Controller, Setup
from hil.child import Child
from hil.controllers.client import RemoteController
from hil.controllers.messages import SetupMessage
from hil.errors import PlantError
from hil.files.schema import Fault, Name, Positive, one_of
from hil.links.ends import SerialEnd, ZmqEnd
from hil.links.zeromq import ZmqChannel
from hil.plan.controllers.base import Aids, ControllerTable

if TYPE_CHECKING:
    AnyEnd = ZmqEnd | SerialEnd
else:
    AnyEnd = one_of((ZmqEnd, SerialEnd))

# Time for a class to end by itself, and so to close its files.
_GRACE_S = 1.0


class _Remote(ControllerTable):
    timeout_s: Positive | None = None
    """A step that takes longer counts as a hang. By default 3/4 of the plant's watchdog time, or 10 s with --fast."""

    def step_timeout_s(self, setup: Setup, aids: Aids) -> float:
        if math.isinf(aids.watchdog_s):
            return self.timeout_s or max(10.0, 2.5 * setup.period_s)
        # Less than the plant's watchdog waits, so that it is we who go safe and the controller that is blamed.
        return min(self.timeout_s or 0.75 * aids.watchdog_s, 0.9 * aids.watchdog_s)


class OwnController(_Remote):
    """A class named as "module:Class". The table's other keys go to its constructor, after the `Setup`."""

    model_config = ConfigDict(extra="allow")

    module_folder: Name = "."
    """Where to look for the module, before the installed packages; by default the plan's folder."""
    start_timeout_s: Positive = 120.0
    """How long the class may take to be built."""

    def files(self) -> list[Path]:
        source = Path(self.module_folder, *self.kind.partition(":")[0].removesuffix(".py").split("."))
        return [path for path in (source.with_suffix(".py"), source / "__init__.py") if path.is_file()]

    def faults(self, setup: Setup, aids: Aids) -> Iterator[Fault]:
        yield from super().faults(setup, aids)
        sources = tuple(path.read_bytes() for path in self.files())
        try:
            _try_import(self._config(), sources, self.start_timeout_s)
        except PlantError as error:
            yield Fault(("kind",), f"cannot use {self.kind!r}: {error}")

    @contextmanager
    def open(self, setup: Setup, aids: Aids) -> Iterator[Controller]:
        child = Child("hil.controllers.process", self._config(), "the controller", echo=True)

        def watch() -> None:
            aids.check_stop()
            child.check_alive()

        try:
            with closing(ZmqChannel(child.address(self.start_timeout_s))) as channel:
                yield RemoteController(
                    channel,
                    SetupMessage.of(setup, "float64"),
                    start_timeout_s=self.start_timeout_s,
                    timeout_s=self.step_timeout_s(setup, aids),
                    watch=watch,
                    on_this_host=True,
                )
        finally:
            child.close(_GRACE_S, family=True)

    def _config(self) -> str:
        settings = tomli_w.dumps(self.model_extra or {})
        config = {"kind": self.kind, "folder": self.module_folder, "settings": settings, "search_path": sys.path}
        return json.dumps(config, default=str)


@lru_cache(maxsize=64)
def _try_import(config: str, _sources: tuple[bytes, ...], timeout_s: float) -> None:
    """A success is remembered until the module changes, which spares a campaign a process for each run."""
    child = Child("hil.controllers.finding", config, "the controller")
    try:
        child.address(timeout_s)
    finally:
        child.close(grace_s=0, family=True)


class ExternalController(_Remote):
    """Another program, or a board, that answers our frames."""

    kind: Literal["external"]
    link: AnyEnd
    values: Literal["float64", "float32"] = "float64"
    """How numbers travel."""
    start_timeout_s: Positive = 5.0
    """How long to wait for its answer to the setup."""

    @contextmanager
    def open(self, setup: Setup, aids: Aids) -> Iterator[Controller]:
        with closing(self.link.channel()) as channel:
            terms, timeout_s = SetupMessage.of(setup, self.values), self.step_timeout_s(setup, aids)
            yield RemoteController(
                channel, terms, start_timeout_s=self.start_timeout_s, timeout_s=timeout_s, watch=aids.check_stop
            )
