"""Finding the Control Center, and leaving the user's PC as it was."""

import importlib.metadata
import os
import re
import subprocess
import sys
import threading
import venv
from contextlib import suppress

import psutil
import pytest
import zmq

from hil.common.errors import InputError, PlantError
from hil.rigs.config.rig_file import parse_rig
from hil.rigs.typhoon.client import calls as vendor
from hil.rigs.typhoon.client.calls import find_announcer, require_client
from hil.rigs.typhoon.protocol import FLAGS
from hil.rigs.typhoon.settings import TyphoonSettings

SCRIPT = """
import sys
from hil.common.errors import PlantError
from hil.rigs.typhoon.device import TyphoonDevice
from hil.rigs.typhoon.client.calls import require_client
from hil.rigs.typhoon.settings import TyphoonSettings

require_client(None)
try:
    settings = TyphoonSettings(model="a.tse", announcement_ports=sys.argv[1], call_timeout_s=float(sys.argv[2]))
    TyphoonDevice(settings).close()
    print("connected")
except PlantError as error:
    print(error)
"""


@pytest.fixture
def foreign_port(cleanup):
    """The port of a publisher that is no Control Center, and never pauses."""
    context, stop = zmq.Context(), threading.Event()
    socket = context.socket(zmq.PUB)
    socket.bind("tcp://127.0.0.1:*")
    port = int(socket.last_endpoint.rpartition(b":")[2])

    def publish():
        while not stop.wait(0.01):
            for message in (b'{"result": ["other", 0, {}]}', b"\xff", b"[]", b'{"result": 1}'):
                socket.send(message)

    thread = threading.Thread(target=publish)
    thread.start()
    yield port
    stop.set()
    thread.join()
    context.destroy(linger=0)


def run_as_user(folder, port, timeout_s):
    """Connect from a new process, and return what it said and the files that it left."""
    names = ("HOME", "USERPROFILE", "XDG_CONFIG_HOME", "APPDATA", "TMPDIR", "TYPHOONPATH")
    env = os.environ | dict.fromkeys(names, str(folder)) | {"TYPHOON-API": "malformed, so fatal if read"}
    command = [sys.executable, "-c", SCRIPT, str(port), str(timeout_s)]
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True, check=True)
    return done.stdout.strip(), list(folder.iterdir())


def test_the_users_folders_stay_untouched(emulate, tmp_path, own_client):
    assert run_as_user(tmp_path, emulate().announcement_port, 5) == ("connected", [])


def test_without_a_control_center_nothing_is_left_behind(foreign_port, tmp_path, own_client):
    said, left = run_as_user(tmp_path, foreign_port, 0.3)
    assert f"no Typhoon HIL Control Center announced itself on 127.0.0.1, port {foreign_port}" in said
    assert left == []


def test_a_foreign_publisher_in_the_range_is_passed_over(emulate, foreign_port, monkeypatch):
    port = emulate().announcement_port
    monkeypatch.setattr(TyphoonSettings, "ports", (foreign_port, port))
    assert find_announcer(TyphoonSettings(attach=True, announcement_ports=port)) == port


def test_a_control_center_that_vanishes_during_discovery_is_told(emulate, connect, monkeypatch):
    lab = emulate()
    lab._stop.set()  # It keeps its port, and falls silent.
    lab._thread.join()
    monkeypatch.setattr(vendor, "find_announcer", lambda _: lab.announcement_port)
    with pytest.raises(PlantError, match="could not connect"):
        connect(lab, call_timeout_s=0.2)


def test_a_client_that_cannot_connect_is_told_in_its_own_words(emulate, connect):
    lab = emulate()
    lab._announcement = lab._announcement.replace(b"sch_api", b"other")
    with pytest.raises(
        PlantError, match=r"typhoon-hil-api 1.* under python = .* could not connect.*KeyError: 'sch_api'"
    ):
        connect(lab, model="a.tse")


@pytest.mark.usefixtures("own_client")
def test_our_flags_are_the_clients():
    source = importlib.metadata.distribution("typhoon-hil-api").locate_file("typhoon/api/hil/__init__.py")
    theirs = dict(re.findall(r'^(FL_\w+) = "(\w+)"', source.read_text(encoding="utf-8"), re.MULTILINE))
    assert theirs.items() >= {name: flag[0] for name, flag in FLAGS.items()}.items()


@pytest.fixture
def bare_python(tmp_path):
    """The interpreter of an environment with no packages."""
    venv.create(tmp_path / "bare", symlinks=os.name != "nt")
    return str(tmp_path / "bare" / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def test_our_packages_do_not_reach_another_environment(bare_python, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    with pytest.raises(InputError, match=r"python: .* cannot import \(ModuleNotFoundError: No module named 'typhoon'"):
        require_client(bare_python)


@pytest.mark.parametrize(
    ("limit", "remedy"), [((4, 0), r'pip install "\.\[typhoon\]"'), ((3, 0), "on this Python .*; set python")]
)
def test_a_missing_client_is_told_with_the_remedy(bare_python, monkeypatch, limit, remedy):
    monkeypatch.setattr(sys, "executable", bare_python)
    monkeypatch.setattr(vendor, "_PYTHON_WITHOUT_CLIENT", limit)
    with pytest.raises(InputError, match=remedy):
        require_client(None)


def test_a_client_that_is_too_old_is_refused(monkeypatch, own_client):
    monkeypatch.setattr(vendor, "_OLDEST_CLIENT", (1, 100))
    with pytest.raises(InputError, match=r"the oldest to work is 1\.100"):
        require_client(None)


def test_a_missing_interpreter_is_told(tmp_path):
    with pytest.raises(InputError, match=r"python: .*absent cannot be run"):
        require_client(str(tmp_path / "absent"))


@pytest.mark.skipif(os.name == "nt", reason="needs a shell")
@pytest.mark.parametrize(
    ("body", "cause"), [("echo broken >&2; exit 7", "code 7: broken"), ("read a; echo hi", "answered 'hi'")]
)
def test_a_program_that_is_no_python_is_told(tmp_path, body, cause):
    program = tmp_path / "program"
    program.write_text(f"#!/bin/sh\n{body}\n")
    program.chmod(0o700)
    with pytest.raises(InputError, match=f"python: .*{cause}"):
        require_client(str(program))


def test_a_rig_file_keeps_the_venv_and_the_remote_path(bare_python, tmp_path):
    model = "/models/a.tse" if os.name == "nt" else r"C:\Models\a.tse"
    link = {"kind": "typhoon", "model": model, "python": os.path.relpath(bare_python, tmp_path)}
    rig = parse_rig({"link": link, "voltage": [{"signal": "V", "unit": "V"}]}, tmp_path / "rig.toml")
    assert (rig.file.link.settings().python, rig.file.link.model) == (bare_python, model)


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
def test_the_client_is_beyond_ctrl_c_and_ends_with_its_parent_even_in_a_call(emulate, cleanup, wait_for, own_client):
    lab = emulate(failures=["compile:hang"])
    parent = subprocess.Popen([sys.executable, "-c", SCRIPT, str(lab.announcement_port), "5"], start_new_session=True)
    cleanup.callback(parent.wait)
    cleanup.callback(parent.kill)
    wait_for(lambda: lab.asked("compile"))
    (client,) = psutil.Process(parent.pid).children()
    assert os.getsid(client.pid) != os.getsid(parent.pid)
    parent.kill()

    def has_ended():
        with suppress(psutil.NoSuchProcess):
            return client.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(has_ended, 10)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"attach": False}, "either a model or attach"),
        ({"model": "a.cpd"}, "either a model or attach"),
        ({"attach": False, "model": "a.dss"}, "should end in .tse or .cpd"),
        ({"host": "pc\n[path]"}, "should be a host name"),
        *(({"announcement_ports": ports}, "should be a port") for ports in ("0", "9-8", "70000", "1-9999", "any")),
    ],
)
def test_bad_settings_are_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        TyphoonSettings(**{"attach": True} | keys)
