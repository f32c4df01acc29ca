import csv
import io
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pytest

from hil.cli import run_command
from hil.controllers.user_class import config as user_class
from hil.plan import load_scenario
from hil.rigs.emulation.serving import emulate
from hil.rigs.emulation.setup import Options
from hil.rigs.opendss.device import SoftwareDevice
from hil.run import load_jobs, run_job, run_scenario

# One line and one load, so that voltages have a closed form. See `two_bus_voltage`.
TWO_BUS = """
new circuit.two basekv=10 bus1=src pu=1.0 r1=0 x1=1e-7 r0=0 x0=1e-7
new line.feed bus1=src bus2=end r1=2 x1=4 r0=2 x0=4 c1=0 c0=0 length=1
new load.town bus1=end kv=10 kw=1000 kvar=500 vminpu=0.5 vmaxpu=1.5
set voltagebases=[10]
calcvoltagebases
"""

PLAN = """
duration_s = {duration_s}
{top}
[feeder]
model = "two.dss"
{feeder}
[[der]]
bus = "end"
q_max_kvar = 1500
{der}
[controller]
{controller}
{rest}
"""

# Windows sends Ctrl-C only to the sender's own console, so a process joins the other's console to send it.
PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
if kernel.AttachConsole(int(sys.argv[1])):
    kernel.SetConsoleCtrlHandler(None, True)
    for _ in range(int(sys.argv[2])):
        kernel.GenerateConsoleCtrlEvent(0, 0)
else:
    sys.exit("the process has no console")
"""


@pytest.fixture
def two_bus_voltage():
    """The exact voltage at the end of the line, from the branch-flow equation."""

    def voltage(q_kvar=0.0, scale=1.0, source_pu=1.0, p_kw=0.0):
        r, x = 0.02, 0.04  # Per unit on 10 kV and 1 MVA.
        p, q = scale - p_kw / 1e3, 0.5 * scale - q_kvar / 1e3
        half = source_pu**2 / 2 - r * p - x * q
        return np.sqrt(half + np.sqrt(half**2 - (r * r + x * x) * (p * p + q * q)))

    return voltage


@pytest.fixture
def write_plan(tmp_path):
    """Write a plan on the two-bus feeder; each argument is TOML text for that part of it."""
    (tmp_path / "two.dss").write_text(TWO_BUS)

    def write(rest="", *, controller='kind = "none"', duration_s=2, top="", feeder="", der="", name="plan"):
        path = tmp_path / f"{name}.toml"
        text = PLAN.format(duration_s=duration_s, top=top, feeder=feeder, der=der, controller=controller, rest=rest)
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def run_fast(tmp_path):
    def run(plan, **changes):
        scenario = load_scenario(Path(plan), {key.replace("__", "."): value for key, value in changes.items()})
        return run_scenario(scenario, fast=True, out=tmp_path / "runs")

    return run


@pytest.fixture
def own_controller(tmp_path, request, monkeypatch):
    """Write a controller whose `step` has the given body, and return the plan's line that names it."""
    # A trial import costs a process, and this class is known to load as long as its file is found.
    try_import = user_class._try_import
    monkeypatch.setattr(user_class, "_try_import", lambda spec, found, *rest: found or try_import(spec, found, *rest))
    module = f"own_{abs(hash(request.node.nodeid))}"

    def write(body):
        source = "import os, time\nimport numpy as np\n\nclass Own:\n    def __init__(self, setup):\n        pass\n\n"
        source += "    def step(self, seen):\n" + "".join(f"        {line}\n" for line in body.splitlines())
        (tmp_path / f"{module}.py").write_text(source)
        return f'kind = "{module}:Own"'

    return write


@dataclass
class Cli:
    """The `hil` command. A call runs it in the test's process, which is far quicker than a process of its own."""

    folder: Path
    started: list

    def __call__(self, *arguments):
        out, err = io.StringIO(), io.StringIO()
        with chdir(self.folder), redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
            run_command(list(map(str, arguments)))
        assert "Traceback" not in err.getvalue(), err.getvalue()
        return subprocess.CompletedProcess(arguments, ended.value.code, out.getvalue(), err.getvalue())

    def in_own_process(self, *arguments):
        process = self.start(*arguments)
        out, err = process.communicate()
        assert "Traceback" not in err, err
        return subprocess.CompletedProcess(arguments, process.returncode, out, err)

    def start(self, *arguments, **options):
        command = [sys.executable, "-m", "hil", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # In a session or console of its own, a Ctrl-C for it does not reach the tests.
        apart = {"start_new_session": True, "creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0)}
        self.started.append(subprocess.Popen(command, cwd=self.folder, **pipes, **apart | options))
        return self.started[-1]

    @staticmethod
    def press_ctrl_c(process, times=1):
        """Interrupt every process in the terminal of one that `start` gave, as the key does."""
        if sys.platform == "win32":
            subprocess.run([sys.executable, "-S", "-c", PRESS_CTRL_C, str(process.pid), str(times)], check=True)
        else:
            for _ in range(times):
                os.killpg(process.pid, signal.SIGINT)

    def summary(self, run="out"):
        return json.loads((self.folder / run / "summary.json").read_text())

    def table(self, run="out"):
        assert self("export", run, "--csv", "table.csv").returncode == 0
        with (self.folder / "table.csv").open(encoding="utf-8") as file:
            names, *rows = csv.reader(file)
        return dict(zip(names, np.array(rows, dtype=float).reshape(-1, len(names)).T, strict=True))


@pytest.fixture
def hil(tmp_path):
    cli = Cli(tmp_path, [])
    yield cli
    for process in cli.started:
        process.kill()
        process.wait()
        process.stdout.close()
        process.stderr.close()


@pytest.fixture
def interpreter():
    """Find the process that runs the Python code of a started one. On Windows, a venv's python.exe only launches it."""

    def find(process):
        started = psutil.Process(process.pid)
        if sys.platform != "win32":
            return started
        return next((each for each in started.children() if each.cmdline()[1:] == started.cmdline()[1:]), started)

    return find


@pytest.fixture
def as_typed():
    """The arguments that `hil` gets when a printed command is typed into this system's shell."""

    def split(command):
        echo = f'"{sys.executable}" -S -c "import json, sys; print(json.dumps(sys.argv[2:]))"'
        return json.loads(subprocess.check_output(f"{echo} {command}", shell=True))

    return split


@pytest.fixture
def wait_for():
    def wait(condition, timeout_s=120):
        deadline_s = time.monotonic() + timeout_s
        while not condition():
            assert time.monotonic() < deadline_s, "gave up waiting"
            time.sleep(0.02)

    return wait


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Served:
    """An emulator in a thread of the test's process, where the test can see what reaches the plant."""

    rig: Path
    written: list
    stop: threading.Event
    delivered: list

    def edit(self, old, new):
        assert old in self.rig.read_text()
        self.rig.write_text(self.rig.read_text().replace(old, new, 1))


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """`written` gathers the first DER's setpoint each time that the plant is solved.

    `delivered` holds what every DER was last told in the plant itself, whatever the rig made of it or reported.
    """
    written, delivered = [], []
    write = SoftwareDevice.write

    def spy_on_writes(device, values, **how):
        write(device, values, **how)
        delivered[:] = device._written[device._setpoints_at]

    monkeypatch.setattr(SoftwareDevice, "write", spy_on_writes)
    solve = SoftwareDevice._solve

    def spy(device, tick):
        solve(device, tick)
        written.append(float(device._q_kvar[0]))

    monkeypatch.setattr(SoftwareDevice, "_solve", spy)
    with ExitStack() as stack:

        def start(plan, kind, *, changes=None, **options):
            if kind.startswith("serial") and not hasattr(os, "openpty"):
                pytest.skip("needs a pty")
            served = Served(tmp_path / "rig.toml", written, threading.Event(), delivered)
            opening = emulate(load_scenario(plan, changes), kind, served.rig, Options(**options))
            with ThreadPoolExecutor() as threads:  # A plant that is built in the main thread must stay there.
                emulation = threads.submit(stack.enter_context, opening).result()
            served.rig.write_text(emulation.rig_text)
            thread = threading.Thread(target=emulation.server.serve, args=(served.stop.is_set,))
            thread.start()
            stack.callback(thread.join)
            stack.callback(served.stop.set)
            return served

        yield start


@pytest.fixture
def load_step(write_plan, own_controller):
    """A plan with two DERs, whose load rises at 2.5 s to take the feeder out of band unless they inject 900 kvar."""

    def write(controller="return [600, 300] if seen.t_s > 0.55 else [0, 0]", duration_s=5):
        rest = """
        [[der]]
        bus = "end.1"
        q_max_kvar = 400
        [[event]]
        kind = "load"
        at_s = 2.5
        scale = 1.5
        [[check]]
        kind = "voltage_band"
        after_s = 3.5
        """
        return write_plan(
            rest, controller=own_controller(controller), duration_s=duration_s, feeder="load_noise = 0.01"
        )

    return write


@pytest.fixture
def run_on(tmp_path):
    """These tests share a busy machine, so they let the host spoil ticks."""

    def run(plan, served, on_tick=None, **changes):
        changes = {"timing.max_spoiled_share": 0.6} | {key.replace("__", "."): value for key, value in changes.items()}
        (job,) = load_jobs(str(plan), served.rig, changes)
        return run_job(job, out=tmp_path / "runs", on_tick=on_tick)

    return run
