"""A server in a process of its own, which never outlives the process that started it.

The parent holds the child's standard input open. When the parent ends, however it ends, the child reads the
end of that file, goes safe and exits. This needs no signal and works alike on Linux and Windows.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import hil
from hil.errors import InputError, PlantError
from hil.links.interface import Device
from hil.links.server import FrameServer
from hil.links.zeromq import ANY_LOOPBACK_PORT, ZmqChannel

# How long a child has to end by itself: if idle, and if it has a plant to make safe first.
_GRACE_S, _SAFETY_GRACE_S = 3.0, 60.0


class Child:
    """Runs `python -m module`, which makes a `Parent`, and hands it `config` as one line.

    With `echo`, what the child prints goes to our standard error.
    """

    def __init__(self, module: str, config: str, what: str, *, echo: bool = False) -> None:
        self._what = what
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 - closed in `close`.
        search_path = [str(Path(hil.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if echo else self._errors,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, search_path))},
            # Ctrl-C must reach the parent alone, which still needs the child in order to go safe.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._process.stdin
        assert self._process.stdout
        self._stdin, self._stdout = self._process.stdin, self._process.stdout
        with suppress(OSError):  # If the child is dead already, `address` will say why.
            self._stdin.write(config.encode() + b"\n")
            self._stdin.flush()

    def address(self, timeout_s: float) -> str:
        """Wait until the child listens, and return where."""
        lines: queue.Queue[bytes] = queue.Queue()
        threading.Thread(target=lambda: lines.put(self._stdout.readline()), daemon=True).start()
        deadline_s = time.perf_counter() + timeout_s
        while time.perf_counter() < deadline_s:
            with suppress(queue.Empty):
                if line := lines.get(timeout=0.05):
                    said = json.loads(line)
                    if "error" in said:
                        raise PlantError(said["error"])
                    return str(said["address"])
            self.check_alive()
        raise PlantError(f"{self._what} was not ready within {timeout_s:g} s")

    def check_alive(self) -> None:
        if (code := self._process.poll()) is not None:
            self._errors.seek(0)
            last_words = self._errors.read().decode(errors="replace").strip().splitlines()[-1:]
            how = f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"
            raise PlantError(": ".join([f"the process of {self._what} {how}", *last_words]))

    def close(self, grace_s: float = _GRACE_S + _SAFETY_GRACE_S + 1) -> None:
        with suppress(OSError):
            self._stdin.close()
        try:
            self._process.wait(grace_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._stdout.close()
        self._errors.close()


class Parent:
    """The child's side. `config` is the parent's line, and `gone` is set when the parent ends or asks us to."""

    def __init__(self) -> None:
        # Libraries print; only our one line may reach the parent.
        self._pipe = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
        self.config = sys.stdin.buffer.readline().decode()
        self.gone, self._serving = threading.Event(), threading.Event()
        signal.signal(signal.SIGTERM, lambda *_: self.gone.set())
        threading.Thread(target=_stop_with_parent, args=(self.gone, self._serving), daemon=True).start()

    def refuse(self, why: str) -> None:
        print(json.dumps({"error": why}), file=self._pipe, flush=True)

    @contextmanager
    def listening(self) -> Iterator[ZmqChannel]:
        with closing(ZmqChannel(ANY_LOOPBACK_PORT, listen=True)) as channel:
            print(json.dumps({"address": channel.address}), file=self._pipe, flush=True)
            self._serving.set()
            yield channel


def serve_parent(open_device: Callable[[str], Device]) -> None:
    """Build a device from the parent's line, and serve it on loopback until the parent ends."""
    parent = Parent()
    try:
        device = open_device(parent.config)
    except (PlantError, InputError) as error:
        parent.refuse(str(error))
        return
    with closing(device), parent.listening() as channel:
        FrameServer(channel, device).serve(parent.gone.is_set)


def _stop_with_parent(stop: threading.Event, serving: threading.Event) -> None:
    while os.read(0, 1):
        pass
    stop.set()
    time.sleep(_GRACE_S)
    time.sleep(_SAFETY_GRACE_S if serving.is_set() else 0)
    os._exit(1)  # The main thread is stuck in a library.
