"""The live page's web server. It listens on loopback, and has three addresses, none of which takes a file's name."""

import asyncio
import os
import sys
import threading
import time
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler

from hil.common.errors import InputError
from hil.common.process import SLICE_S
from hil.common.run_files import REPORT_FILE
from hil.results.html.feeder_map import map_data
from hil.results.html.page import embedded, render_page
from hil.results.live.follower import Follower

_LOOPBACK = "127.0.0.1"
# Another site can point its own name at loopback, and its scripts could then read the run.
_OWN_NAMES = (_LOOPBACK, "localhost")


@dataclass
class _Visits:
    expected: bool = False  # Whether a page is open, or is being opened.
    report_sent: str | None = None  # The follower's key at the time.


class _Handler(RequestHandler):
    def initialize(self, follower: Follower, visits: _Visits) -> None:
        self.follower, self.visits = follower, visits

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("X-Frame-Options", "DENY")
        self.set_header("Cross-Origin-Resource-Policy", "same-origin")

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        if self.request.host_name not in _OWN_NAMES:
            raise HTTPError(403)

    async def get(self, name: str) -> None:
        follower = self.follower
        if name not in ("", "state", REPORT_FILE):
            raise HTTPError(404)
        follower.update()
        self.visits.expected = True
        if name == "":
            self.write(live_page(follower))
        elif name == "state":
            drawn = self.get_query_argument("drawn", "")
            self.set_header("Content-Type", "application/json")
            self.write(str(embedded(follower.state(int(drawn) if drawn.isdecimal() and len(drawn) < 20 else -1))))
        elif report := follower.run and follower.run.report:
            key = follower.key
            await self.finish(report.read_bytes())
            self.visits.report_sent = key
        else:
            raise HTTPError(404)


def live_page(follower: Follower) -> bytes:
    run, progress = follower.run, follower.run and follower.run.progress
    folder = run.folder if run else follower.folder
    return render_page(
        "live.html",
        title=progress.plan.name if progress else folder.name,
        figures=progress.figures() if progress else (),
        header=progress and progress.source.record.header,
        feeder=progress and map_data(progress.source.record),
        folder=folder,
        one_of_many=folder != follower.folder,
        key=follower.key,
    )


class LiveServer:
    """Listens from the moment it is made. Port 0 takes any that is free. The record is read only when a page asks."""

    def __init__(self, folder: Path, port: int = 0) -> None:
        self._follower, self._visits = Follower(folder), _Visits()
        try:
            self._sockets = bind_sockets(port, _LOOPBACK)
        except OSError as error:
            raise InputError(f"--port {port}: cannot be used: {error.strerror or error}; choose another") from error
        self.url = f"http://{_LOOPBACK}:{self._sockets[0].getsockname()[1]}/"

    def open_browser(self) -> None:
        # Without a desktop, Python would start a text browser in the terminal.
        if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
            self._visits.expected = True
            threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()

    def serve(self, should_stop: Callable[[], bool], linger_s: float = 0.0) -> None:
        """Serve until told to stop, and for up to `linger_s` more if a page has yet to fetch the report."""
        asyncio.run(self._serve(should_stop, linger_s))

    async def _serve(self, should_stop: Callable[[], bool], linger_s: float) -> None:
        follower, visits = self._follower, self._visits
        routes = [("/(.*)", _Handler, {"follower": follower, "visits": visits})]
        application = Application(list(routes), log_function=lambda _: None)
        server = HTTPServer(application, max_header_size=2**16, max_body_size=1024)
        server.add_sockets(self._sockets)
        try:
            while not should_stop():
                await asyncio.sleep(SLICE_S)
            until_s = time.monotonic() + linger_s
            follower.update()
            while visits.expected and visits.report_sent != follower.key and time.monotonic() < until_s:
                await asyncio.sleep(SLICE_S)
        finally:
            server.stop()
            await server.close_all_connections()


def give_way() -> None:
    """Lower this process's priority, so that a run gets a core first."""
    if sys.platform == "win32":
        import ctypes

        this_process, below_normal = ctypes.c_void_p(-1), 0x4000
        ctypes.windll.kernel32.SetPriorityClass(this_process, below_normal)
    else:
        with suppress(OSError):
            os.nice(10)
