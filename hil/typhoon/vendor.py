"""The vendor's client, made fit to depend on: no call hangs, no failure passes for a result, nothing is launched.

The client reads its host at import and its settings through the environment, so it needs a process of its own.
"""

import importlib
import importlib.metadata
import json
import math
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import zmq

from hil.errors import InputError, PlantError
from hil.typhoon.protocol import ANNOUNCEMENT, HIL_API
from hil.typhoon.settings import TyphoonSettings

_PACKAGE = "typhoon-hil-api"

_SETTINGS_CONF = """\
[server_settings]
server_ip = {host}
announcement_port_pub_range = {port}-{port}
thcc_active_check_ping_timeout = {ping_ms}
thcc_active_check_ping_retries = 1

[path]
"""
# One round of the client's discovery lasts this many times the timeout in its settings.
_PINGS_PER_ROUND = 11

_host_at_import: str | None = None

Check = Callable[[Any], bool]


class NoAnswerError(PlantError):
    """A call timed out. It may have been carried out all the same, or may yet be."""


def require_client() -> None:
    """Raise `InputError` unless the vendor's client is installed. Importing it would write to the user's settings."""
    try:
        importlib.metadata.version(_PACKAGE)
    except importlib.metadata.PackageNotFoundError:
        raise InputError(
            f"a Typhoon link needs the vendor's client, {_PACKAGE}, which is not installed; "
            'in a clone of feeder-hil, run: pip install ".[typhoon]"'
        ) from None


def is_true(result: object) -> bool:
    return result is True


class Client:
    """A connection to the Control Center's HIL API and, if asked for, to its schematic API."""

    def __init__(self, settings: TyphoonSettings, *, schematic: bool) -> None:
        self._timeout_s = settings.call_timeout_s
        self._stubs: list[Any] = []
        self._factories: list[Any] = []
        port = _find_announcer(settings)
        try:
            with _private_settings(settings, port):
                self._hil, self._hil_stub = self._connect("typhoon.api.hil")
                if schematic:
                    editor, self._editor_stub = self._connect("typhoon.api.schematic_editor")
                    self._editor = editor.model
        except BaseException:
            self.close()
            raise

    def call(self, method: str, *args: object, check: Check = is_true, timeout_s: float = 0.0, **named: object) -> Any:
        """Call the HIL API, and return a result that has passed `check`."""
        return _call(self._hil, self._hil_stub, method, args, named, check, timeout_s or self._timeout_s)

    def compile(self, schematic: str, timeout_s: float) -> str:
        """Compile a `.tse` file, and return the path of the `.cpd` file."""
        _call(self._editor, self._editor_stub, "load", (schematic,), {}, is_true, timeout_s)
        _call(self._editor, self._editor_stub, "compile", (), {}, is_true, timeout_s)
        return str(self._editor.get_compiled_model_file(schematic))

    def attempt_all(self, steps: Mapping[str, Callable[[], object]]) -> dict[str, PlantError]:
        """Take every step, of one call each, whatever becomes of the others. Return the failures.

        Once a call has timed out, the rest share one more timeout. So all are still sent, and yet a dead Control
        Center costs two timeouts, however many steps there are.
        """
        failures: dict[str, PlantError] = {}
        usual_s, silent = self._timeout_s, False
        try:
            for done, (name, step) in enumerate(steps.items()):
                try:
                    step()
                except PlantError as error:
                    failures[name] = error
                    if isinstance(error, NoAnswerError) and not silent:
                        self._timeout_s, silent = usual_s / max(len(steps) - done - 1, 1), True
        finally:
            self._timeout_s = usual_s
        return failures

    def close(self) -> None:
        while self._stubs:
            self._stubs.pop()._context.destroy(linger=0)
            self._factories.pop().cache_clear()

    def _connect(self, module: str) -> tuple[Any, Any]:
        try:
            api = importlib.import_module(module)
            # The client imports these during its first call, which would then be late.
            importlib.import_module("typhoon.api.common").serialize_obj(None)
        except ImportError as error:
            raise PlantError(f"the vendor's client, {_PACKAGE}, cannot be imported: {error}") from error
        factory = importlib.import_module(f"{module}.stub").clstub
        stub = _discover(factory, 2 * self._timeout_s + 1)
        self._stubs.append(stub)
        self._factories.append(factory)
        # Otherwise a failed read of a flag returns False, as if the flag were down.
        stub.raise_exceptions = True
        # Let a request follow one that timed out, and drop the late reply.
        stub._req_socket.setsockopt(zmq.REQ_RELAXED, 1)
        stub._req_socket.setsockopt(zmq.REQ_CORRELATE, 1)
        stub._req_socket.setsockopt(zmq.LINGER, 0)
        return api, stub


def _call(
    api: Any, stub: Any, method: str, args: tuple[object, ...], named: dict[str, object], check: Check, timeout_s: float
) -> Any:
    what = f"{method}({args[0]!r})" if args and isinstance(args[0], str) else method
    for option in (zmq.SNDTIMEO, zmq.RCVTIMEO):
        stub._req_socket.setsockopt(option, math.ceil(timeout_s * 1e3))
    try:
        result = getattr(api, method)(*args, **named)
    except zmq.Again:
        raise NoAnswerError(f"the Control Center did not answer {what} within {timeout_s:.3g} s") from None
    except Exception as error:  # The client raises plain `Exception`.
        raise PlantError(f"the Control Center failed at {what}: {error}") from error
    if not check(result):
        raise PlantError(f"the Control Center failed at {what}: it returned {result!r:.80}")
    return result


def _find_announcer(settings: TyphoonSettings) -> int:
    """Return the port on which a Control Center announces itself.

    The client's own search takes 33 s to give up, and never does if another program publishes within the range.
    """
    context = zmq.Context()
    try:
        poller, port_of = zmq.Poller(), {}
        for port in settings.ports:
            socket = context.socket(zmq.SUB)
            port_of[socket] = port
            socket.subscribe(b"")
            socket.connect(f"tcp://{settings.host}:{port}")
            poller.register(socket, zmq.POLLIN)
        deadline_s = time.perf_counter() + settings.call_timeout_s
        while (left_s := deadline_s - time.perf_counter()) > 0:
            for socket, _ in poller.poll(math.ceil(left_s * 1e3)):
                if _is_announcement(socket.recv()):
                    return port_of[socket]
    except zmq.ZMQError as error:
        raise PlantError(f"cannot listen for Typhoon HIL Control Center on {settings.host}: {error}") from error
    finally:
        context.destroy(linger=0)
    raise PlantError(
        f"no Typhoon HIL Control Center announced itself on {settings.host}, port {settings.announcement_ports}, "
        f"within {settings.call_timeout_s:g} s. Start it and wait until it is up, or check host and "
        "announcement_ports in the rig file. To rehearse without one, use `hil emulate`"
    )


def _is_announcement(message: bytes) -> bool:
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        header, _, services = json.loads(message)["result"]
        return header == ANNOUNCEMENT and isinstance(services[HIL_API]["server_rep_port"], int)
    return False


@contextmanager
def _private_settings(settings: TyphoonSettings, port: int) -> Iterator[None]:
    """Give the client settings of our own while it connects, which is the only time that it reads any.

    The environment is not put back, so that the client can never find the user's settings or an installation.
    """
    global _host_at_import
    if _host_at_import not in (None, settings.host):
        raise PlantError(f"the vendor's client is tied to {_host_at_import} for as long as this process lives")
    _host_at_import = settings.host
    with tempfile.TemporaryDirectory(prefix="feeder-hil-") as folder:
        os.environ["APPDATA" if os.name == "nt" else "XDG_CONFIG_HOME"] = folder
        for name in ("TYPHOONPATH", "TYPHOON-API"):
            os.environ.pop(name, None)
        version = importlib.import_module("typhoon.api.version").get_version()
        path = Path(folder, "typhoon-api", version, "settings.conf")
        path.parent.mkdir(parents=True)
        ping_ms = math.ceil(settings.call_timeout_s * 1e3 / _PINGS_PER_ROUND)
        path.write_text(_SETTINGS_CONF.format(host=settings.host, port=port, ping_ms=ping_ms), encoding="ascii")
        yield


def _discover(factory: Callable[[], Any], timeout_s: float) -> Any:
    """Let the client find the Control Center for itself, in a thread that we can walk away from."""
    stubs = []

    def connect() -> None:
        with suppress(Exception):  # Its message would speak of an installation that it could not launch.
            stubs.append(factory())

    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    thread.join(timeout_s)
    if not stubs:
        raise PlantError("Typhoon HIL Control Center announced itself, but the vendor's client could not connect to it")
    return stubs[0]
