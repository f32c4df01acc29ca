"""Packets over ZeroMQ: a DEALER for the harness and a ROUTER for the plant, and the keys that secure them.

Unlike REQ and REP, these sockets never refuse a send because a reply is outstanding.
"""

import ipaddress
import math
import os
import struct
import time
import tomllib
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING

import tomli_w
import zmq
from zmq.utils import z85

from hil.common.errors import InputError, PlantError
from hil.links.frames import MAX_FRAME_BYTES

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

ANY_LOOPBACK_PORT = "tcp://127.0.0.1:*"

_FIRST_CONNECT_MS = 500
_KEY_FILE_VERSION = 1
_KEY_CHARACTERS = 40


@dataclass(frozen=True, slots=True)
class Keys:
    """The key file, which the user copies to both PCs: both CURVE pairs of one link, each key 40 characters of Z85."""

    server_public: str
    server_secret: str = field(repr=False)
    client_public: str
    client_secret: str = field(repr=False)


def write_keys(path: Path) -> None:
    """Make new keys in a new file that only its owner can read."""
    keys = Keys(*(key.decode() for key in (*zmq.curve_keypair(), *zmq.curve_keypair())))
    try:
        with open(path, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write("# Whoever has this file can drive the rig. Copy it to both PCs, and nowhere else.\n")
            file.write(tomli_w.dumps({"version": _KEY_FILE_VERSION, **asdict(keys)}))
    except FileExistsError:
        raise InputError(f"{path}: exists already, and keys are never overwritten") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write the keys: {error.strerror}") from error


def read_keys(path: Path) -> Keys:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the keys: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: not a key file: {error}") from error
    if table.get("version") != _KEY_FILE_VERSION:
        raise InputError(f"{path}: version: must be {_KEY_FILE_VERSION}")
    names = [each.name for each in fields(Keys)]
    for name in names:
        if not _is_key(table.get(name)):
            raise InputError(f"{path}: {name}: must be a key of {_KEY_CHARACTERS} Z85 characters")
    for side in ("server", "client"):
        if zmq.curve_public(table[f"{side}_secret"].encode()).decode() != table[f"{side}_public"]:
            raise InputError(f"{path}: {side}_public: does not belong to {side}_secret")
    return Keys(*(table[name] for name in names))


def _is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(text) == _KEY_CHARACTERS and bool(z85.decode(text))
    except (KeyError, ValueError, struct.error):
        return False


def is_loopback(address: str) -> bool:
    """Tell whether an address stays within this PC. No name is looked up, so any but `localhost` does not."""
    scheme, _, rest = address.partition("://")
    if scheme != "tcp" or ";" in rest:  # Before a semicolon stands a source address, which says nothing of the peer.
        return scheme == "ipc"
    host = rest.rpartition(":")[0].removeprefix("[").removesuffix("]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class ZmqChannel:
    """Connects to `address`, or listens there if `listen` is set. With `keys`, it talks only to their other holder."""

    def __init__(self, address: str, *, listen: bool = False, keys: Keys | None = None) -> None:
        self._listen = listen
        self._connecting = not listen
        self._authenticator: ThreadAuthenticator | None = None
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER if listen else zmq.DEALER)
        # A server's last reply may still be on its way out. A client has waited for its replies already.
        self._socket.linger = 200 if listen else 0
        self._socket.maxmsgsize = 2 * MAX_FRAME_BYTES
        # Without a connection nothing is queued, so no old request comes out when there is one again.
        self._socket.immediate = not listen
        self._socket.ipv6 = "[" in address
        try:
            if keys:
                self._secure(keys)
            if listen:  # ZeroMQ binds to numbers and interfaces only.
                address = address.replace("tcp://localhost:", "tcp://127.0.0.1:")
            (self._socket.bind if listen else self._socket.connect)(address)
        except zmq.ZMQError as error:
            self.close()
            raise PlantError(f"cannot {'listen on' if listen else 'connect to'} {address}: {error}") from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, packet: bytes, peer: object = None) -> None:
        if self._connecting:
            self._connecting = False
            self._socket.poll(_FIRST_CONNECT_MS, zmq.POLLOUT)
        with suppress(zmq.Again):  # A full queue loses the packet, as any link may.
            if isinstance(peer, bytes):
                self._socket.send(peer, zmq.NOBLOCK | zmq.SNDMORE)
            self._socket.send(packet, zmq.NOBLOCK)

    def receive(self, timeout_s: float) -> tuple[bytes, object] | None:
        # ZeroMQ counts whole milliseconds; rounding up would make a server late for its own deadline.
        timeout_ms = math.floor(timeout_s * 1e3)
        if timeout_ms == 0 and timeout_s > 0:
            time.sleep(min(timeout_s, 2e-4))
        if not zmq.zmq_poll([(self._socket, zmq.POLLIN)], timeout_ms):
            return None
        try:
            parts = self._socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return None
        return parts[-1], parts[0] if self._listen else None

    def close(self) -> None:
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
        self._context.term()

    def _secure(self, keys: Keys) -> None:
        if self._listen:
            from zmq.auth.thread import ThreadAuthenticator  # It imports asyncio, which nothing else needs.

            # On Windows it falls back on Tornado, which we install, and would say so in the user's terminal.
            warnings.filterwarnings("ignore", "Proactor event loop", RuntimeWarning)
            self._authenticator = ThreadAuthenticator(self._context)
            one_client = SimpleNamespace(callback=lambda _domain, key: key == keys.client_public.encode())
            self._authenticator.configure_curve_callback(credentials_provider=one_client)
            self._authenticator.start()
            self._socket.curve_server = True
            self._socket.curve_secretkey = keys.server_secret.encode()
        else:
            self._socket.curve_serverkey = keys.server_public.encode()
            self._socket.curve_publickey = keys.client_public.encode()
            self._socket.curve_secretkey = keys.client_secret.encode()
