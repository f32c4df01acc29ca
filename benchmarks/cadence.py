"""Wake-up latency beside `cyclictest`, a ZeroMQ exchange beside bare pyzmq, and the deadlines that real runs miss.

The two sides of a comparison take turns. Linux only.
Exits with 1 if a target is missed; a part that cannot be measured says so.
"""

import argparse
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stdout
from itertools import pairwise
from multiprocessing.connection import Connection
from multiprocessing.synchronize import Event
from pathlib import Path

import numpy as np
import zmq

from benchmarks.any_feeder import Case, place
from benchmarks.step import closed_loop
from benchmarks.timing import side_by_side
from control_core import Adaptive
from fallback_plant import read_model
from hil.commands.watch import watching
from hil.common.clock import WallClock
from hil.common.realtime import HostRequests, realtime_settings
from hil.common.signals import Floats
from hil.links import frames
from hil.links.client import FrameLink
from hil.links.interface import Capabilities, RunConfig, Sample
from hil.links.server import FrameServer
from hil.links.zeromq import ANY_LOOPBACK_PORT, ZmqChannel
from hil.plan import Scenario, bundled_plans, load_scenario
from hil.run import Job, run_job, run_scenario

ROUNDS = 3
PRIORITY = 80
WAKE_PERIOD_S, EXCHANGE_PERIOD_S = 0.1, 0.01
WATCH_PERIOD_S, PAGE_PAUSE_S = 0.02, 0.15  # The pause is that of live.js.
READS = tuple(f"v{at}" for at in range(300))  # About the size of IEEE 123.
SAMPLE = Sample(np.ones(len(READS)), 0.0, 0.0)
CONFIG = RunConfig(reads=READS, writes=(), initial=(), safe=(), period_s=EXCHANGE_PERIOD_S, watchdog_s=3600)


def judge(what: str, value: float, limit: float) -> bool:
    print(f"  {what}: {value:.3g}; the limit is {limit:g}{'' if value <= limit else '  MISSED'}", flush=True)
    return value <= limit


def show(name: str, times_us: list[float]) -> Floats:
    found: Floats = np.percentile(times_us, [50, 99, 100])
    print(f"  {name}: median {found[0]:.1f}, p99 {found[1]:.1f}, max {found[2]:.0f} us, of {len(times_us)}")
    return found


def paced(clock: WallClock, period_s: float, seconds: float) -> Iterator[float]:
    """Yield each tick's wake-up latency in microseconds."""
    start_ns = clock.now_ns()
    for tick in range(1, round(seconds / period_s) + 1):
        due_ns = start_ns + round(tick * period_s * 1e9)
        clock.wait_until(due_ns)
        yield (clock.now_ns() - due_ns) / 1e3


def cyclictest_us(seconds: float, priority: int | None) -> list[float]:
    policy = f"--priority={priority}" if priority else "--policy=other"
    pace = [f"--interval={round(WAKE_PERIOD_S * 1e6)}", f"--loops={round(seconds / WAKE_PERIOD_S)}"]
    # Like the harness, it is to leave the host's power management as it is.
    command = ["cyclictest", "--verbose", "--nsecs", "--default-system", policy, *pace]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [int(ns) / 1e3 for ns in re.findall(r"^ *0: *\d+: *(\d+)$", said, re.MULTILINE)]


def wake_up(seconds: float) -> list[bool]:
    if not shutil.which("cyclictest"):
        print("Wake-up: not measured, as it needs cyclictest (rt-tests)")
        return []
    return [met for priority in (None, PRIORITY) for met in wake_up_at(priority, seconds / ROUNDS)]


def wake_up_at(priority: int | None, round_s: float) -> list[bool]:
    print(f"Wake-up latency at {WAKE_PERIOD_S * 1e3:g} ms, priority {priority or 'normal'}")
    clock, cpu_s = WallClock(), 0.0
    harness_us: list[float] = []
    reference_us: list[float] = []
    for _ in range(ROUNDS):
        with realtime_settings(HostRequests(priority)) as granted:
            if granted.get("priority", "granted") != "granted":
                print(f"  not measured: {granted['priority']}")
                return []
            cpu_s -= time.thread_time()
            harness_us += paced(clock, WAKE_PERIOD_S, round_s)
            cpu_s += time.thread_time()
        try:
            reference_us += cyclictest_us(round_s, priority)
        except subprocess.CalledProcessError as error:
            print(f"  not measured: cyclictest says {error.stderr.strip()}")
            return []
    ratios = show("harness", harness_us) / show("cyclictest", reference_us)
    return [
        judge("ratio of medians", ratios[0], 0.05),
        judge("ratio of p99", ratios[1], 0.3),
        judge("% of a core", 100 * cpu_s / (ROUNDS * round_s), 5),
    ]


class InstantDevice:
    """A plant that takes no time, so that only the link is timed."""

    def capabilities(self) -> Capabilities:
        return Capabilities(description="instant", reads=READS, writes=())

    def read(self) -> Sample:
        return SAMPLE

    def time_s(self) -> float:
        return 0.0

    def stop(self) -> tuple[str, ...]:
        return ()

    def start(self, config: RunConfig) -> None: ...
    def advance(self, elapsed_ns: int) -> None: ...
    def write(self, values: Floats) -> None: ...
    def close(self) -> None: ...


def serve_frames(parent: Connection) -> None:
    channel = ZmqChannel(ANY_LOOPBACK_PORT, listen=True)
    parent.send(channel.address)
    FrameServer(channel, InstantDevice()).serve(lambda: False)


def serve_echo(parent: Connection) -> None:
    socket = zmq.Context().socket(zmq.REP)
    socket.bind(ANY_LOOPBACK_PORT)
    parent.send(socket.getsockopt_string(zmq.LAST_ENDPOINT))
    while True:
        socket.send(socket.recv())


@contextmanager
def served(serve: Callable[[Connection], None]) -> Iterator[str]:
    here, there = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=serve, args=(there,))
    process.start()
    there.close()
    try:
        yield here.recv()
    finally:
        process.kill()
        process.join()


def exchange(seconds: float) -> list[bool]:
    packet = bytes(frames.OVERHEAD_BYTES + len(frames.pack_sample(CONFIG, SAMPLE)))
    print(f"A ZeroMQ exchange of {len(packet)} bytes every {EXCHANGE_PERIOD_S * 1e3:g} ms")
    clock, rounds = WallClock(), 20
    harness_us: list[float] = []
    reference_us: list[float] = []

    def time_each(call: Callable[[], object], times_us: list[float]) -> None:
        for _ in paced(clock, EXCHANGE_PERIOD_S, seconds / rounds):
            began_ns = clock.now_ns()
            if call() is None:
                raise RuntimeError("no reply came")
            times_us.append((clock.now_ns() - began_ns) / 1e3)

    with (
        served(serve_frames) as frames_address,
        served(serve_echo) as echo_address,
        closing(ZmqChannel(frames_address)) as channel,
        zmq.Context() as context,
        context.socket(zmq.REQ) as socket,
        realtime_settings(HostRequests()),
    ):
        link = FrameLink(channel, "the instant plant")
        link.start(CONFIG)
        socket.connect(echo_address)

        def echo() -> bytes:
            socket.send(packet)
            return socket.recv()

        sides = {
            "harness": lambda: time_each(lambda: link.read(5), harness_us),
            "bare": lambda: time_each(echo, reference_us),
        }
        side_by_side(sides, rounds - 1)
    return [judge("ratio of medians", (show("harness", harness_us) / show("bare pyzmq", reference_us))[0], 2)]


def missed(name: str, scenario: Scenario, priority: int | None) -> list[bool]:
    """Run a plan between two halves of an empty loop, whose ticks are missed if half a period late, as in a run."""
    period_s, half_s = scenario.context.period_s, scenario.context.duration_s / 2
    print(f"{name}, {len(scenario.context.ders)} DERs, at {period_s * 1e3:g} ms, priority {priority or 'normal'}")

    def bare_us() -> list[float]:
        with realtime_settings(HostRequests(priority)):
            return list(paced(WallClock(), period_s, half_s))

    with tempfile.TemporaryDirectory() as scratch:
        bare = bare_us()
        result = run_scenario(scenario, out=Path(scratch), host=HostRequests(priority))
        bare += bare_us()
    timing, ending = result.timing, result.record.ending
    if ending.how != "completed":
        print(f"  the run broke off: {ending.reason}  MISSED")
        return [False]
    for part, found in timing.percentiles_us.items():
        print(f"  {part}: median {found['p50']:.0f}, p99 {found['p99']:.0f}, max {found['max']:.0f} us")
    print(f"  the bare host missed {sum(us > period_s / 2 * 1e6 for us in bare)} of {len(bare)}")
    print(f"  the run missed {timing.missed} of {timing.ticks}: {timing.missed_by} {ending.granted or ''}")
    return [judge("% missed", 100 * timing.missed / timing.ticks, 0.1)]


def as_recorded(seconds: float, priority: int | None) -> list[bool]:
    """What `hil run ieee123` records, and its controller's step alone: at once after the last, and a period later."""
    scenario = load_scenario(bundled_plans()["ieee123"], {"duration_s": seconds, "check": []})
    setup, period_s = scenario.setup, scenario.context.period_s
    controller, seen = Adaptive(setup), iter(closed_loop(Adaptive(setup), setup, 600))

    def step_us() -> float:
        observation, start_ns = next(seen), time.perf_counter_ns()
        controller.step(observation)
        return (time.perf_counter_ns() - start_ns) / 1e3

    print(f"A step of adaptive alone, {setup.n} x {setup.m}")
    show("one after another", [step_us() for _ in range(500)])
    show("one a period", [step_us() for _ in paced(WallClock(), period_s, 100 * period_s)])
    return missed("IEEE 123", scenario, priority)


def ieee123(seconds: float, priority: int | None) -> list[bool]:
    changes = {"period_s": 0.01, "duration_s": seconds, "check": []}
    return missed("IEEE 123", load_scenario(bundled_plans()["ieee123"], changes), priority)


def ieee8500(seconds: float, priority: int | None) -> list[bool]:
    if not (data := os.environ.get("HIL_REFERENCE_DATA")):
        print("IEEE 8500: not measured, as it needs HIL_REFERENCE_DATA")
        return []
    path = Path(data, "feeders", "ieee8500", "Master.dss").resolve()
    placed = place(read_model(path), Case("ieee8500", 100, (50, 50)), np.random.default_rng(0))
    ders = [{"name": der.name, "bus": der.bus, "q_max_kvar": float(der.q_max_kvar)} for der in placed]
    changes = {"feeder.model": str(path), "der": ders, "duration_s": seconds, "check": []}
    return missed("IEEE 8500", load_scenario(bundled_plans()["ieee123"], changes), priority)


def read_page(url: str, stop: Event, results: Connection) -> None:
    """Ask as the live page does, and send back when each answer came and how many ticks it had."""
    loopback = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    seen: list[tuple[float, int]] = []
    while not stop.wait(PAGE_PAUSE_S):
        with loopback.open(f"{url}state?drawn={seen[-1][1] if seen else -1}") as answer:
            due = json.load(answer).get("due", 0)
        seen.append((time.monotonic(), due))
    results.send(seen)


def watched_run(scenario: Scenario, priority: int | None, watch: bool) -> tuple[list[float], int, list[float]]:
    """Return a run's wake-up latencies, its missed ticks, and how far the page was behind just before each update."""
    spawn, ran_at_s = multiprocessing.get_context("spawn"), dict[int, float]()
    stop, (here, there) = spawn.Event(), spawn.Pipe()
    with tempfile.TemporaryDirectory() as scratch, watching(None, browser=False) as start_page:

        def open_page(folder: Path) -> None:
            with redirect_stdout(None):
                spawn.Process(target=read_page, args=(start_page(folder), stop, there), daemon=True).start()

        result = run_job(
            Job(scenario),
            out=Path(scratch),
            host=HostRequests(priority),
            on_tick=lambda row: ran_at_s.update({row.tick: time.monotonic()}),
            on_folder=open_page if watch else None,
            full=False,
        )
        stop.set()
        there.close()
        seen = here.recv() if watch else []
        behind_s = [at_s - ran_at_s[due] for (_, due), (at_s, _) in pairwise(seen) if due in ran_at_s and due]
        return list(result.record.column("late_us")), result.timing.missed, behind_s


def watch(seconds: float, priority: int | None) -> list[bool]:
    print(f"IEEE 123 at {WATCH_PERIOD_S * 1e3:g} ms, with and without the live page, priority {priority or 'normal'}")
    changes = {"period_s": WATCH_PERIOD_S, "duration_s": round(seconds / ROUNDS), "controller": {"kind": "volt-var"}}
    scenario = load_scenario(bundled_plans()["ieee123"], changes | {"check": [{"kind": "voltage_band"}]})
    late_us: dict[bool, list[float]] = {False: [], True: []}
    misses, behind_s = dict.fromkeys(late_us, 0), []
    for watched in (False, True) * ROUNDS:
        late, count, behind = watched_run(scenario, priority, watched)
        late_us[watched] += late
        misses[watched] += count
        behind_s += behind
    ratios = show("wake-up latency, watched", late_us[True]) / show("wake-up latency, alone", late_us[False])
    print(f"  ticks missed of {ROUNDS * scenario.context.ticks}: {misses[True]} watched, {misses[False]} alone")
    return [
        judge("ratio of medians", ratios[0], 1.5),
        judge("% more missed", 100 * (misses[True] - misses[False]) / (ROUNDS * scenario.context.ticks), 0.1),
        judge("most seconds behind", max(behind_s), 1),
    ]


def main() -> int:
    parts: dict[str, Callable[[float], list[bool]]] = {
        "wake-up": wake_up,
        "exchange": lambda seconds: exchange(seconds / 3),
        "run": lambda seconds: as_recorded(seconds / 3, options.priority),
        "ieee123": lambda seconds: ieee123(seconds, options.priority),
        "watch": lambda seconds: watch(seconds, options.priority),
        "ieee8500": lambda seconds: ieee8500(seconds, options.priority),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=parts, help="measure this part only")
    parser.add_argument("--seconds", type=int, default=120, help="how long each side runs")
    parser.add_argument("--quick", action="store_const", dest="seconds", const=6, help="too short to trust a tail")
    parser.add_argument("--priority", type=int, help="run the feeders at this real-time priority")
    options = parser.parse_args()
    met = [each for part in options.part or parts for each in parts[part](options.seconds)]
    return 0 if met and all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
