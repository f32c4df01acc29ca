"""Against a real scheduler and real workers, all on loopback."""

import json
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from hil.cli import app
from hil.commands.sweep.executors import open_executor
from hil.commands.sweep.trials import Trial, run_trial
from hil.common.errors import AbortedError, InputError, PlantError
from hil.results.verdict import Verdict

pytest.importorskip("distributed", reason="needs the extra `cluster`")
_CLOCK_REPEATS = any(len({time.time() for _ in range(10)}) == 1 for _ in range(100))
if sys.platform == "win32" and sys.version_info < (3, 13) and not _CLOCK_REPEATS:
    pytest.skip("Dask waits for Windows' coarse clock to repeat, and Wine's never does", allow_module_level=True)

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
FILES = {
    "base.toml": """
        duration_s = 1
        feeder = { model = "model/main.dss", load_noise = 0.05, load_profile = { file = "load.csv" } }
        der = [{ bus = "b", q_max_kvar = 300 }]
        check = [{ kind = "voltage_band", min_pu = 0.5, max_pu = 1.5 }]
    """,
    "plan.toml": 'extends = "base.toml"',
    "load.csv": "1\n0.5\n0.8\n",
    "model/main.dss": "New Circuit.c basekv=12.47\nRedirect ..\\PARTS.dss\nSet voltagebases=[12.47]\nCalcv",
    "parts.dss": "New Line.l bus1=sourcebus bus2=b length=20\nNew Load.l bus1=b kv=12.47 kw=900 kvar=300",
    "sibling.py": "Q_KVAR = 123.0",
    "own.py": """
import os, pathlib, time
from sibling import Q_KVAR

class Own:
    def __init__(self, setup, gate):
        pathlib.Path(gate, f"{os.getpid()}.waits").touch()
        while not pathlib.Path(gate, "open").exists():
            time.sleep(0.02)

    def step(self, seen):
        return [Q_KVAR]
""",
}


def until(found):
    deadline_s = time.monotonic() + 120
    while not (value := found()):
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
    return value


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(folder / "scheduler.json"))
        self.address = until(self._address)

    def _address(self):
        with suppress(OSError, ValueError):
            return json.loads((self.folder / "scheduler.json").read_text())["address"]

    def _start(self, *words, **environment):
        (home := self.folder / f"node{len(self.processes)}").mkdir()
        # Dask's own watching of itself would take more CPU than the runs.
        quiet = {
            "OPENBLAS_NUM_THREADS": "1",
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
            "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
        }
        environment = os.environ | quiet | {"DASK_TEMPORARY_DIRECTORY": str(home), "TMPDIR": str(home)} | environment
        with (home / "log").open("w") as log:
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            self.processes.append(psutil.Popen(command, cwd=home, env=environment, stdout=log, stderr=log))
        return self.processes[-1]

    def worker(self, **environment):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny", **environment)

    def family(self):
        alive = [each for each in self.processes if each.poll() is None]
        return [member for each in alive for member in (each, *each.children(recursive=True))]

    def listeners(self):
        hosts = set()
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                hosts |= {link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN}
        return hosts

    def executor(self):
        return open_executor(jobs=None, rig=None, folder=self.folder, scheduler=self.address)


@pytest.fixture
def cluster(tmp_path):
    yield (cluster := Cluster(tmp_path))
    for process in cluster.family():
        with suppress(psutil.NoSuchProcess):
            process.kill()
    for process in cluster.processes:
        process.wait()


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "home/model").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "home" / name).write_text(text)
    return tmp_path / "home/plan.toml"


def shut(gate):
    for file in list(gate.iterdir()):
        file.unlink()


def waiting_at(gate):
    """Return the process of the controller that has come to the gate."""
    marker = until(lambda: next(gate.glob("*.waits"), None))
    marker.unlink()
    return psutil.Process(int(marker.stem))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def meanwhile(act):
    threading.Thread(target=act, daemon=True).start()


@pytest.mark.slow
def test_a_sweep_on_a_cluster_that_falls_apart(cluster, plan, tmp_path, capsys, monkeypatch):
    """One story, since each process takes seconds to start."""
    (other := tmp_path / "other/feeder_hil-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: feeder-hil\nVersion: 0.0.1\n")
    stranger, workers, said = cluster.worker(PYTHONPATH=str(other.parent)), [], []

    (gate := tmp_path / "gate").mkdir()
    (gate / "open").touch()
    trials = [Trial(0, 1, plan, {"controller.kind": "own:Own", "controller.gate": str(gate)})]
    trials += (Trial(n, n, plan, {"der.q_max_kvar": 100 + n}) for n in range(1, 8))
    expected = list(map(run_trial, trials))
    assert {row.verdict for row in expected} == {Verdict.PASS}
    assert len({row.mse_pu2 for row in expected}) == len(trials)
    shut(gate)

    def start_workers_once_the_files_are_gone():
        wanted = ("it has feeder-hil 0.0.1 (code", "waiting for a worker")
        until(lambda: said.append(capsys.readouterr().err) or all(text in "".join(said) for text in wanted))
        plan.parent.rename(tmp_path / "gone")
        workers.extend(cluster.worker() for _ in range(2))

    with cluster.executor() as executor:
        # A worker is killed in the middle of a run.
        meanwhile(start_workers_once_the_files_are_gone)
        rows = executor.run(trials)
        got = [next(rows), next(rows)]
        controller = waiting_at(gate)
        assert cluster.listeners() == {"127.0.0.1"}
        assert not stranger.children()
        stranger.kill()
        (victim,) = set(workers) & set(controller.parents())
        victim.kill()
        until(lambda: has_ended(controller))
        (gate / "open").touch()
        assert sorted([*got, *rows], key=lambda row: row.number) == expected

        # Endless trials are drawn only a little ahead, no file is sent again, and Ctrl-C stops the run under way.
        (survivor,) = set(workers) - {victim}
        (copy,) = Path(survivor.cwd()).glob("**/hil-*/*/feeder.dss")
        sent_ns, numbers = copy.stat().st_mtime_ns, count()
        shut(gate)
        rows = executor.run(trials[0] if n else trials[1] for n in numbers)
        assert next(rows) == expected[1]
        assert next(numbers) <= 4
        assert copy.stat().st_mtime_ns == sent_ns
        controller, (run,) = waiting_at(gate), survivor.children()
        with pytest.raises(AbortedError):
            rows.throw(AbortedError(2))
        until(lambda: has_ended(controller) and has_ended(run))

        # A run whose worker dies at its last attempt is one error.
        monkeypatch.setattr("hil.commands.sweep.cluster.ATTEMPTS", 1)
        meanwhile(lambda: until(lambda: set(survivor.children()) - {run}) and survivor.kill())
        (row,) = executor.run(trials[:1])
        assert row.verdict is Verdict.ERROR
        assert row.reason.endswith("its worker died")

        meanwhile(cluster.scheduler.kill)
        with pytest.raises(PlantError, match=r"was lost.*resumes"):
            next(executor.run(trials))


def refused(match, **options):
    with (
        pytest.raises(InputError, match=match),
        open_executor(**{"jobs": None, "rig": None, "folder": Path()} | options),
    ):
        pass


def test_an_absent_scheduler_or_extra_is_told(monkeypatch):
    monkeypatch.setattr("hil.commands.sweep.cluster._CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        refused("no Dask scheduler answered", scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        refused(r"pip install .\.\[cluster\]", scheduler=address)


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:0", "127.0.0.1:70000", "a b"])
def test_a_bad_address_is_refused(address, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)  # Nothing may be dialled.
    refused("should be tcp://HOST:PORT", scheduler=address)


@pytest.mark.parametrize("command", ["sweep", "margin --key link.loss --from 0 --to 1"])
def test_without_dask_no_folder_is_made(command, plan, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)  # Nothing may be dialled.
    options = ["--scheduler", "127.0.0.1:1", "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(app, [*command.split(), str(plan), *options])
    assert "needs Dask" in f"{done.output}{done.exception}"
    assert not (tmp_path / "out").exists()


def test_options_that_do_not_go_together():
    refused("--jobs 2: does not go with --rig", jobs=2, rig=Path("rig.toml"))
    refused("--scheduler: does not go with --rig", scheduler="", rig=Path("rig.toml"))
    refused("--jobs: does not go with --scheduler", scheduler="", jobs=1)
