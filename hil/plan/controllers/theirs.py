"""A user's own controller: a Python class, or whatever speaks our frames."""

import inspect
import json
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import tomli_w
from pydantic import ConfigDict

from control_core import Controller, Setup
from hil.child import Child
from hil.controllers.asking import described
from hil.controllers.client import RemoteController
from hil.controllers.finding import imported
from hil.controllers.messages import SetupMessage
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
    """A step that takes longer counts as a hang. By default 1.5 s or 2.5 periods, and with --fast at least 10 s."""

    def step_timeout_s(self, setup: Setup, aids: Aids) -> float:
        # In real time it is a little less than a rig's watchdog waits, so that it is we who go safe.
        return self.timeout_s or max(1.5 if aids.real_time else 10.0, 2.5 * setup.period_s)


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
        try:
            with imported(self.kind, Path(self.module_folder)) as build:
                inspect.signature(build).bind(setup, **(self.model_extra or {}))
        except (Exception, SystemExit) as error:  # noqa: BLE001 - importing runs the user's code.
            yield Fault(("kind",), f"cannot use {self.kind!r}: {described(error)}")

    @contextmanager
    def open(self, setup: Setup, aids: Aids) -> Iterator[Controller]:
        settings = tomli_w.dumps(self.model_extra or {})
        config = {"kind": self.kind, "folder": self.module_folder, "settings": settings, "search_path": sys.path}
        child = Child("hil.controllers.process", json.dumps(config, default=str), "the controller", echo=True)
        try:
            with closing(ZmqChannel(child.address(self.start_timeout_s))) as channel:
                yield RemoteController(
                    channel,
                    SetupMessage.of(setup, "float64"),
                    start_timeout_s=self.start_timeout_s,
                    timeout_s=self.step_timeout_s(setup, aids),
                    watch=child.check_alive,
                    on_this_host=True,
                )
        finally:
            child.close(_GRACE_S)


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
            yield RemoteController(channel, terms, start_timeout_s=self.start_timeout_s, timeout_s=timeout_s)
