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

from hil.campaign.crews import open_crew
from hil.campaign.trials import Trial, run_trial
from hil.errors import AbortedError, InputError, PlantError
from hil.results.verdict import Verdict

pytest.importorskip("distributed", reason="needs the extra `cluster`")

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
        quiet = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False", "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s"}
        environment = os.environ | quiet | {"DASK_TEMPORARY_DIRECTORY": str(home), "TMPDIR": str(home)} | environment
        with (home / "log").open("w") as log:
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            self.processes.append(psutil.Popen(command, cwd=home, env=environment, stdout=log, stderr=log))
        return self.processes[-1]

    def worker(self, *words, **environment):
        return self._start("worker", self.address, "--nthreads", "1", *words, **environment)

    def family(self):
        alive = [each for each in self.processes if each.poll() is None]
        return [member for each in alive for member in (each, *each.children(recursive=True))]

    def listeners(self):
        hosts = set()
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                hosts |= {link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN}
        return hosts

    def crew(self):
        return open_crew(jobs=None, rig=None, folder=self.folder, scheduler=self.address)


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


def gated(number, plan, gate):
    """A run that waits until the gate has a file named `open`."""
    gate.mkdir()
    return Trial(number, 1, plan, {"controller.kind": "own:Own", "controller.gate": str(gate)})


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


def test_a_campaign_outlives_a_worker_and_stops_when_asked(cluster, plan, tmp_path):
    gate = tmp_path / "gate"
    trials = [gated(0, plan, gate), *(Trial(n, n, plan, {"der.q_max_kvar": 100 + n}) for n in range(1, 12))]
    (gate / "open").touch()
    expected = list(map(run_trial, trials))
    assert {row.verdict for row in expected} == {Verdict.PASS}
    assert len({row.mse_pu2 for row in expected}) == len(trials)
    for file in list(gate.iterdir()):
        file.unlink()
    workers = []

    def drawn():
        # The first trial has been packed once the second is asked for. Its run waits, and is done again later.
        workers.extend(cluster.worker("--no-nanny", "--nthreads", "2") for _ in range(2))
        yield trials[0]
        plan.parent.rename(tmp_path / "gone")
        yield from trials[1:]

    with cluster.crew() as crew:
        rows = crew.run(drawn())
        got = [next(rows), next(rows)]
        controller = waiting_at(gate)
        assert cluster.listeners() == {"127.0.0.1"}
        (victim,) = set(workers) & set(controller.parents())
        victim.kill()
        until(lambda: has_ended(controller))
        (gate / "open").touch()
        assert sorted([*got, *rows], key=lambda row: row.number) == expected

        # A file is sent once: the copies are as old after more runs as before.
        copies = {path: path.stat().st_mtime_ns for path in tmp_path.glob("node*/**/hil-*/*/feeder.dss")}
        assert copies
        numbers, gate = count(), tmp_path / "other gate"
        rows = crew.run(Trial(n, n, plan, {}) if n else gated(0, plan, gate) for n in numbers)
        next(rows)
        assert next(numbers) <= 8
        assert {path: path.stat().st_mtime_ns for path in copies} == copies

        controller = waiting_at(gate)
        with pytest.raises(AbortedError):
            rows.throw(AbortedError(2))
        until(lambda: has_ended(controller))
    (survivor,) = set(workers) - {victim}
    assert not list(Path(survivor.cwd()).glob("**/feeder.dss"))


def test_a_run_that_keeps_killing_workers_is_one_error(cluster, plan, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.campaign.cluster.ATTEMPTS", 2)  # Each costs the start of a worker.
    nanny, gate = cluster.worker(), tmp_path / "gate"

    def kill_its_workers():
        for _ in range(2):
            (worker,) = set(waiting_at(gate).parents()) & set(nanny.children())
            worker.kill()

    trials = [gated(0, plan, gate), Trial(1, 1, plan, {})]
    (killer := threading.Thread(target=kill_its_workers, daemon=True)).start()
    with cluster.crew() as crew:
        deadly, innocent = sorted(crew.run(trials), key=lambda row: row.number)
    killer.join()
    assert cluster.listeners() == {"127.0.0.1"}
    assert (deadly.verdict, deadly.reason) == (Verdict.ERROR, "given up after 2 attempts: its worker died")
    assert innocent == run_trial(trials[1])


def test_another_version_is_not_used_and_a_lost_scheduler_is_told(cluster, plan, tmp_path, capsys):
    (other := tmp_path / "other/feeder_hil-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: feeder-hil\nVersion: 0.0.1\n")
    cluster.worker("--no-nanny", PYTHONPATH=str(other.parent))
    said = []

    def lose_the_scheduler():
        try:
            until(lambda: said.append(capsys.readouterr().err) or "is not used" in "".join(said))
        finally:
            cluster.scheduler.kill()

    with cluster.crew() as crew:
        threading.Thread(target=lose_the_scheduler, daemon=True).start()
        with pytest.raises(PlantError, match=r"was lost.*resumes"):
            next(crew.run([Trial(0, 1, plan, {})]))
    assert "it has feeder-hil 0.0.1, and this is" in "".join(said)
    assert "waiting for a worker" in "".join(said) + capsys.readouterr().err


def refused(match, **options):
    with pytest.raises(InputError, match=match), open_crew(**{"jobs": None, "rig": None, "folder": Path()} | options):
        pass


def test_an_absent_scheduler_or_extra_is_told(monkeypatch):
    monkeypatch.setattr("hil.campaign.cluster._CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        refused("no Dask scheduler answered", scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        refused(r"feeder-hil\[cluster\]", scheduler=address)


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:0", "127.0.0.1:70000", "a b"])
def test_a_bad_address_is_refused(address, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)  # Nothing may be dialled.
    refused("should be tcp://HOST:PORT", scheduler=address)


def test_options_that_do_not_go_together():
    refused("--jobs 2: does not go with --rig", jobs=2, rig=Path("rig.toml"))
    refused("--scheduler: does not go with --rig", scheduler="", rig=Path("rig.toml"))
    refused("--jobs: does not go with --scheduler", scheduler="", jobs=1)
