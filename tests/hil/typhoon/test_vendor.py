"""Finding the Control Center, and leaving the user's PC as it was."""

import importlib.metadata
import os
import subprocess
import sys
import threading

import pytest
import zmq

from hil.errors import InputError, PlantError
from hil.typhoon import vendor
from hil.typhoon.protocol import FLAGS
from hil.typhoon.settings import TyphoonSettings
from hil.typhoon.vendor import require_client

SCRIPT = """
import sys
from hil.errors import PlantError
from hil.typhoon.device import TyphoonDevice
from hil.typhoon.vendor import require_client
from hil.typhoon.settings import TyphoonSettings

require_client()
try:
    settings = TyphoonSettings(model="a.tse", announcement_ports=sys.argv[1], call_timeout_s=float(sys.argv[2]))
    TyphoonDevice(settings).close()
    print("connected")
except PlantError as error:
    print(error, "typhoon" in sys.modules)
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
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True, timeout=60, check=True)
    return done.stdout.strip(), list(folder.iterdir())


def test_the_users_folders_stay_untouched(emulate, tmp_path):
    assert run_as_user(tmp_path, emulate().announcement_port, 5) == ("connected", [])


def test_without_a_control_center_the_client_is_not_even_imported(foreign_port, tmp_path):
    said, left = run_as_user(tmp_path, foreign_port, 0.3)
    assert f"no Typhoon HIL Control Center announced itself on 127.0.0.1, port {foreign_port}" in said
    assert said.endswith("False")
    assert left == []


def test_a_foreign_publisher_in_the_range_is_passed_over(emulate, foreign_port, monkeypatch):
    port = emulate().announcement_port
    monkeypatch.setattr(TyphoonSettings, "ports", (foreign_port, port))
    assert vendor._find_announcer(TyphoonSettings(attach=True, announcement_ports=port)) == port


def test_a_control_center_that_vanishes_during_discovery_is_told(emulate, connect, monkeypatch):
    lab = emulate()
    lab._stop.set()  # It keeps its port, and falls silent.
    lab._thread.join()
    monkeypatch.setattr(vendor, "_find_announcer", lambda _: lab.announcement_port)
    with pytest.raises(PlantError, match="could not connect"):
        connect(lab, call_timeout_s=0.2)


def test_our_flags_are_the_clients(emulate, connect):
    connect(emulate())
    client = sys.modules["typhoon.api.hil"]
    assert {name: getattr(client, name) for name in FLAGS} == {name: flag[0] for name, flag in FLAGS.items()}


def test_a_missing_client_is_told_with_the_command(monkeypatch):
    def missing(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", missing)
    with pytest.raises(InputError, match=r'pip install "\.\[typhoon\]"'):
        require_client()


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
