"""A stand-in for Typhoon HIL Control Center that the vendor's own client can talk to, on loopback only."""

import json
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import zmq

from hil.common.errors import InputError, PlantError, suggest
from hil.links.endpoints import split_address
from hil.links.zeromq import ANY_LOOPBACK_PORT
from hil.rigs.emulation.mishaps import parse_timed
from hil.rigs.typhoon.emulator.simulation import CALLS, Simulation
from hil.rigs.typhoon.protocol import ANNOUNCEMENT, FLAGS

_ANNOUNCE_EVERY_S = 0.05
_MOST_REQUEST_BYTES = 2**24
_WAYS = ("false", "error", "null", "hang", "warn")

# The error codes of JSON-RPC 2.0.
_INVALID_REQUEST, _NO_SUCH_METHOD, _INVALID_PARAMS, _FAILED = -32600, -32601, -32602, -32000


@dataclass(frozen=True)
class _Failure:
    """A call and how it fails, or "flag" and the flag's name, from a time in the simulation."""

    call: str
    how: str
    from_s: float


def _parse_failure(text: str, from_s: float) -> _Failure:
    calls = [call for each in CALLS.values() for call in each]
    call, colon, how = text.partition(":")
    if not colon:
        raise ValueError("should be CALL:HOW or flag:NAME, with an optional @SECONDS, as in read_analog_signals:hang@2")
    if call != "flag" and call not in calls:
        hint = suggest(call, [*calls, "flag"]) or f"; it has {', '.join(calls)}"
        raise ValueError(f"the emulator has no call {call!r}{hint}")
    choices = FLAGS if call == "flag" else _WAYS
    if how not in choices:
        raise ValueError(f"{how!r} should be one of {', '.join(choices)}")
    return _Failure(call, how, from_s)


class ControlCenter:
    """Serves a simulation as a Typhoon model, whichever file a client loads. The caller closes its device.

    Args:
        latency_s: How long each call takes.
        failures: Such as "read_analog_signals:hang@2" or "flag:FL_COMP_INT_OVERRUN@3".
        running: Begin with a model loaded and running.
    """

    def __init__(
        self, simulation: Simulation, *, latency_s: float = 0.0, failures: Iterable[str] = (), running: bool = False
    ) -> None:
        if not 0 <= latency_s < math.inf:
            raise InputError(f"the latency should be 0 or more, not {latency_s:g} s")
        self._simulation, self._latency_s = simulation, latency_s
        self._failures = sorted(parse_timed("--fail", failures, _parse_failure), key=lambda failure: failure.from_s)
        simulation.flags_at_s = [(FLAGS[each.how][0], each.from_s) for each in self._failures if each.call == "flag"]
        self._announce_at_s = 0.0
        self._context = zmq.Context()
        try:
            self._listen()
            if running:
                self._simulation.load_model("")
                self._simulation.start_simulation()
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def serve(self, stopping: Callable[[], bool]) -> None:
        """Answer calls, one at a time, until `stopping` says so."""
        while not stopping():
            for socket, _ in self._poller.poll(math.ceil(self._keep_up() * 1e3)):
                *envelope, request = socket.recv_multipart()
                answer_at_s = time.perf_counter() + self._latency_s
                while (left_s := answer_at_s - time.perf_counter()) > 0 and not stopping():
                    time.sleep(min(left_s, self._keep_up()))
                self._keep_up()
                if (reply := self._answer(self._api_of[socket], request)) is not None:
                    socket.send_multipart([*envelope, json.dumps(reply).encode()])

    def close(self) -> None:
        self._context.destroy(linger=0)
        self._simulation.halt()

    def _listen(self) -> None:
        self._announcer, self.announcement_port = self._bind(zmq.PUB)
        self._poller = zmq.Poller()
        self._api_of = {}
        services = {}
        for api in CALLS:
            # Unlike REP, ROUTER can leave one call unanswered and go on to the next.
            socket, port = self._bind(zmq.ROUTER)
            self._poller.register(socket, zmq.POLLIN)
            self._api_of[socket] = api
            # Older clients insist on a port for captured signals, of which we have none to send.
            services[api] = {"server_rep_port": port, "server_pub_port": self.announcement_port}
        self._announcement = json.dumps({"result": [ANNOUNCEMENT, "feeder-hil emulator", services]}).encode()

    def _bind(self, kind: int) -> tuple[zmq.Socket[bytes], int]:
        socket = self._context.socket(kind)
        socket.setsockopt(zmq.MAXMSGSIZE, _MOST_REQUEST_BYTES)
        try:
            socket.bind(ANY_LOOPBACK_PORT)
        except zmq.ZMQError as error:
            raise PlantError(f"cannot listen on 127.0.0.1: {error.strerror}") from error
        return socket, split_address(socket.getsockopt_string(zmq.LAST_ENDPOINT))[1]

    def _keep_up(self) -> float:
        """Do what is due, and return the seconds until more is."""
        if time.perf_counter() >= self._announce_at_s:
            self._announcer.send(self._announcement)
            self._announce_at_s = time.perf_counter() + _ANNOUNCE_EVERY_S
        return max(min(self._simulation.advance(), self._announce_at_s - time.perf_counter()), 0.0)

    def _answer(self, api: str, message: bytes) -> dict[str, Any] | None:
        try:
            request = json.loads(message)
        except (ValueError, RecursionError):
            request = None
        match request:
            case {"method": str(method), "id": int() | str() as call_id}:
                outcome = self._outcome(api, method, request.get("params", {}))
                return None if outcome is None else {"jsonrpc": "2.0", "id": call_id, **outcome}
            case _:
                return {"jsonrpc": "2.0", "id": None, **_error(_INVALID_REQUEST, "not a JSON-RPC request")}

    def _outcome(self, api: str, method: str, params: Any) -> dict[str, Any] | None:
        if method not in CALLS[api]:
            return _error(_NO_SUCH_METHOD, f"the feeder-hil emulator has no call {method!r}")
        now_s = self._simulation.time_s
        warnings = {}
        match [failure.how for failure in self._failures if failure.call == method and failure.from_s <= now_s]:
            case [*_, "hang"]:
                return None
            case [*_, "false"]:
                return {"result": False}
            case [*_, "null"]:
                return {"result": None, "warnings": [f"the emulator was asked to fail {method}"]}
            case [*_, "error"]:
                return _error(_FAILED, "the emulator was asked to fail this call")
            case [*_, "warn"]:
                warnings = {"warnings": [f"the emulator was asked to warn of {method}"]}
        try:
            return {"result": getattr(self._simulation, method)(**params), **warnings}
        except PlantError as error:
            return _error(_FAILED, str(error))
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            return _error(_INVALID_PARAMS, f"bad arguments for {method}: {error}")


def _error(code: int, message: str) -> dict[str, Any]:
    return {"error": {"code": code, "message": message}}
