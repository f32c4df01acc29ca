"""Child processes that never outlive their parent, and how to call a function in one.

The parent holds the child's standard input open. When the parent ends, however it ends, the child reads the end of
that file and stops. This needs no signal from the parent, and works alike on Linux and Windows.
"""

import codecs
import gc
import inspect
import io
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO, Any, cast

import hil
from hil.common.errors import AbortedError, InputError, PlantError

if sys.platform == "win32":
    from hil.common.windows import JobObject, join_job_object

log = logging.getLogger(__name__)

# How long a child has to end by itself, and how much longer if it has to apply the safe setpoints first.
GRACE_S, SAFETY_GRACE_S = 3.0, 60.0
# On Windows, Ctrl-C cannot break a blocking wait, so every wait is cut into slices.
SLICE_S = 0.05
_KILL_S = 1.0
_MOST_LOGGED_BYTES = 2**16


class Child:
    """A Python process that calls the functions that it is sent, one at a time.

    Args:
        what: Names the process in messages and in the system's list of processes.
        echo: Pass on what it prints to our standard error, instead of logging it at the end.
        defaults: Environment variables to set unless the user has set them.
    """

    def __init__(self, what: str, *, echo: bool = False, defaults: Mapping[str, str] | None = None) -> None:
        search_path = os.pathsep.join(filter(None, [str(Path(hil.__file__).parents[1]), os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-P", "-c", f"from {__name__} import parent; parent.serve()", what]
        with ExitStack() as stack:
            if sys.platform == "win32":
                command.insert(-1, stack.enter_context(closing(JobObject())).name)
            self._launch(what, command, {**(defaults or {}), **os.environ, "PYTHONPATH": search_path}, echo=echo)
            self._at_close.push(stack.pop_all())

    def _launch(self, what: str, command: Sequence[str], environment: Mapping[str, str], *, echo: bool = False) -> None:
        self._what, self._at_close = what, ExitStack()
        # On Windows a child has a console of its own, and cannot write to ours.
        echoed = subprocess.PIPE if sys.platform == "win32" else None
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 - closed in `close`.
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=echoed if echo else self._errors,
                env=environment,
                # Ctrl-C, Ctrl-Break and the closing of the terminal must reach the parent alone, which still needs
                # the child to apply the safe setpoints.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
                | getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except BaseException:
            self._errors.close()
            raise
        self.pid, self.owes_answer = self._process.pid, False
        self._stdin, self._stdout = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)
        self._submitted: queue.SimpleQueue[tuple[Any, Future[Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._call_submitted, daemon=True).start()
        if self._process.stderr:
            (relay := threading.Thread(target=_relay, args=(self._process.stderr,), daemon=True)).start()
            self._at_close.callback(relay.join, _KILL_S)

    def call(self, request: Any) -> Any:
        """Call `request()` in the child, and return or raise what it does. Raises `PlantError` if the child dies."""
        self.owes_answer = True
        try:
            self._send(request)
            answer, error = self._receive()
        except (OSError, EOFError, pickle.UnpicklingError) as lost:
            raise self._exit_error() from lost
        self.owes_answer = False
        if error:
            raise error
        return answer

    def submit(self, request: Any) -> Future[Any]:
        """Like `call`, but in a thread, since a pipe has no timeout for either writing or reading."""
        self._submitted.put((request, future := Future[Any]()))
        return future

    def start(self, server: Callable[[], Generator[str, None, None]], timeout_s: float) -> str:
        """Start a server in the child, and return its address. Every failure is a `PlantError`.

        `server` is a generator function. It yields its address once, and then serves until `parent.stopping` is set.
        """
        answer, deadline_s = self.submit(server), time.perf_counter() + timeout_s
        while not wait([answer], SLICE_S).done:
            # A child may answer and end at once, so its exit counts only after the answer has had time to arrive.
            if not self.is_alive() and not wait([answer], GRACE_S).done:
                raise self._exit_error()
            if not answer.done() and time.perf_counter() >= deadline_s:
                raise PlantError(f"{self._what} was not ready within {timeout_s:g} s")
        return str(answer.result())

    @property
    def closed(self) -> bool:
        return self._errors.closed

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def check_alive(self) -> None:
        if not self.is_alive():
            raise self._exit_error()

    def ask_to_stop(self) -> None:
        with suppress(OSError):
            self._stdin.close()

    def close(self, grace_s: float = GRACE_S + SAFETY_GRACE_S + 1, *, descendants: bool = False) -> None:
        """Give the child that long to stop, and then kill it. `descendants` also kills what it has started."""
        if grace_s:
            self.ask_to_stop()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_s)
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_KILL_S)
        if descendants and sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        self._at_close.close()  # On Windows, closing the job object kills the descendants.
        self._submitted.put(None)
        if output := self._error_output():
            log.warning("the process of %s wrote:\n%s", self._what, output)
        self._errors.close()

    def _send(self, request: Any) -> None:
        # Pickle is safe here, as the pipes are private to the two processes. The request is pickled twice, so that the
        # child's watching thread gets plain bytes, and only its main thread imports modules.
        _write(self._stdin, pickle.dumps(request))

    def _receive(self) -> tuple[Any, Exception | None]:
        return cast(tuple[Any, Exception | None], pickle.load(self._stdout))

    def _call_submitted(self) -> None:
        # This thread closes the pipes, since closing one that it is blocked on would block the caller too.
        with suppress(OSError), self._stdout, self._stdin:
            for request, future in iter(self._submitted.get, None):
                try:
                    future.set_result(self.call(request))
                except Exception as error:  # noqa: BLE001 - the future raises it again.
                    future.set_exception(error)

    def _exit_error(self) -> PlantError:
        try:
            code = self._process.wait(GRACE_S)
        except subprocess.TimeoutExpired:
            return PlantError(f"the process of {self._what} broke off its answer")
        how = f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"
        return PlantError(": ".join([f"the process of {self._what} {how}", *self._error_output().splitlines()[-1:]]))

    def _error_output(self) -> str:
        """Return the end of what the child has written to its standard error."""
        if self.closed:
            return ""
        self._errors.seek(max(self._errors.seek(0, os.SEEK_END) - _MOST_LOGGED_BYTES, 0))
        return self._errors.read().decode(errors="replace").strip()


class Pool:
    """Keeps idle children for the next task, since starting a process takes longer than a short run."""

    def __init__(self, start: Callable[[], Child]) -> None:
        self._start = start
        self._idle: list[Child] = []

    def take(self) -> Child:
        with suppress(IndexError):
            while not (child := self._idle.pop()).is_alive():
                child.close()
            return child
        return self._start()

    def put_back(self, child: Child) -> None:
        self._idle.append(child)

    def close(self) -> None:
        idle, self._idle = self._idle, []
        close_all(idle)


def close_all(children: Iterable[Child]) -> None:
    """Ask all to stop before waiting for any."""
    for child in (children := list(children)):
        child.ask_to_stop()
    for child in children:
        child.close(GRACE_S)


class _Parent:
    """A child's end of the pipes. `stopping` is set when the parent ends or closes the child, or a server gets SIGTERM.

    A server stops by itself when it sees that. Any other child then gets SIGTERM, which aborts a run in good order.
    """

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._is_server = self._is_serving = False
        self._reading, self._pending = threading.Lock(), list[bytes]()

    def serve(self) -> None:
        """The main function of every child."""
        if sys.platform == "win32":
            self._job_object = sys.argv[1]
            # A pipe would get the PC's code page, in which printing a Greek letter raises an error.
            for stream in (sys.stdout, sys.stderr):
                cast(io.TextIOWrapper, stream).reconfigure(encoding="utf-8", errors="backslashreplace")
        del sys.argv[1:]
        # On Windows, a thread that is blocked on descriptor 0 hangs the import of SciPy, so it reads a duplicate.
        self._requests, self._answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)  # What libraries print must not get among the answers.
        threading.Thread(target=self._watch, daemon=True).start()
        with suppress(BrokenPipeError, AbortedError):
            while self._fetch():
                if inspect.isgeneratorfunction(request := pickle.loads(self._pending.pop())):
                    self._run_server(request())
                    return
                try:
                    answer: tuple[object, Exception | None] = request(), None
                except Exception as error:  # noqa: BLE001 - it is raised again in the parent.
                    answer = None, error
                _write(self._answers, answer)
        gc.freeze()  # The parent is waiting, and a search for garbage at exit would only delay it.

    def kill_descendants_at_end(self) -> None:
        """Kill this child and all that it starts once the parent has ended, even if native code holds the interpreter.

        The child can take no further request after this.
        """
        if sys.platform == "win32":
            with suppress(OSError):  # The parent has ended already, or runs in a job that allows no other.
                join_job_object(self._job_object)
        else:
            script, null = "cat; sleep 1; kill -s KILL 0", subprocess.DEVNULL
            subprocess.Popen(script, shell=True, stdin=self._requests, stdout=null, stderr=null)

    def _run_server(self, server: Generator[str, None, None]) -> None:
        signal.signal(signal.SIGTERM, lambda *_: self.stopping.set())
        self._is_server = True
        with closing(server):
            try:
                address = next(server)
            except (PlantError, InputError) as error:
                _write(self._answers, (None, PlantError(str(error))))
                return
            self._is_serving = True
            _write(self._answers, (address, None))
            next(server, None)

    def _fetch(self) -> bool:
        """Wait until a request is pending, or return `False` if the parent has ended.

        Both threads call this. The main thread reads most requests itself, which saves a switch of threads on each.
        """
        with self._reading, suppress(EOFError, OSError, pickle.UnpicklingError):
            if not self._pending:
                self._pending.append(pickle.load(self._requests))
            return True
        return False

    def _watch(self) -> None:
        """This has a thread of its own, so that it sees the parent end even in the middle of a call."""
        while self._fetch():
            time.sleep(SLICE_S)
        self.stopping.set()
        if not self._is_server:
            _terminate_self()
        time.sleep(GRACE_S)
        time.sleep(SAFETY_GRACE_S if self._is_serving else 0)
        os._exit(1)  # The main thread is stuck in a library.


parent = _Parent()


def _terminate_self() -> None:
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGTERM)  # There, `os.kill` would end the process without running its handler.
    else:
        os.kill(os.getpid(), signal.SIGTERM)


def _relay(pipe: io.BufferedReader) -> None:
    with pipe:
        for text in codecs.iterdecode(iter(pipe.read1, b""), "utf-8", "replace"):
            with suppress(OSError, ValueError):  # The pipe must be emptied even if our own output has gone.
                print(text.replace("\r\n", "\n"), end="", file=sys.stderr, flush=True)


def _write(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
