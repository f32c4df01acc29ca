import os
import pickle
import time
from contextlib import closing
from functools import partial

import pytest

from hil.common.errors import PlantError
from hil.common.process import Child, Pool

SERVERS = """
import pathlib, time
from hil.common.errors import InputError
from hil.common.process import parent

def brief():
    yield "here"

def refusing():
    raise InputError("no model")
    yield

def tidy(path):
    yield "here"
    parent.stopping.wait()
    time.sleep(0.2)
    pathlib.Path(path).touch()
"""


@pytest.fixture
def servers(tmp_path, monkeypatch):
    (tmp_path / "servers.py").write_text(SERVERS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    return __import__("servers")


def test_a_call_returns_or_raises_as_its_function_does_whatever_it_prints():
    with closing(Child("the test")) as child:
        assert child.call(partial(os.write, 1, b"noise")) == 5
        with pytest.raises(ValueError, match="invalid literal"):
            child.call(partial(int, "x"))
        with pytest.raises(PlantError, match=r"^the process of the test exited with code 7: noise$"):
            child.call(partial(os._exit, 7))


def test_descriptor_0_of_a_child_is_the_null_device():
    with closing(Child("the test")) as child:
        assert child.submit(partial(os.read, 0, 1)).result(60) == b""


def test_a_server_that_answers_and_ends_is_heard_however_late_its_answer_is_read(servers, monkeypatch, wait_for):
    def late(pipe, load=pickle.load):
        wait_for(lambda: not child.is_alive())
        time.sleep(0.3)
        return load(pipe)

    monkeypatch.setattr(pickle, "load", late)
    with closing(Child("the test")) as child:
        assert child.start(servers.brief, 60) == "here"


def test_a_server_that_cannot_start_gives_its_reason(servers):
    with closing(Child("the test")) as child, pytest.raises(PlantError, match=r"^no model$"):
        child.start(servers.refusing, 60)


def test_a_server_gets_to_finish_its_work_when_it_is_closed(servers, tmp_path):
    with closing(Child("the test")) as child:
        child.start(partial(servers.tidy, tmp_path / "done"), 60)
    assert (tmp_path / "done").exists()


def test_a_child_ends_by_itself_in_the_middle_of_a_call(tmp_path, wait_for):
    with closing(Child("the test")) as child:
        child.submit(partial(exec, f"import time; open({str(tmp_path / 'busy')!r}, 'w').close(); time.sleep(999)", {}))
        wait_for((tmp_path / "busy").exists)
        child.ask_to_stop()
        wait_for(lambda: not child.is_alive())


def test_a_child_whose_parent_ends_runs_its_handler_of_sigterm(tmp_path, wait_for):
    code = f"""
import os, signal, time
signal.signal(signal.SIGTERM, lambda *_: os.mkdir({str(tmp_path / "handled")!r}))
os.mkdir({str(tmp_path / "busy")!r})
while True: time.sleep(0.01)
"""
    with closing(Child("the test")) as child:
        child.submit(partial(exec, code, {}))
        wait_for((tmp_path / "busy").exists)
        child.ask_to_stop()
        wait_for(lambda: not child.is_alive())
    assert (tmp_path / "handled").exists()


def test_a_pool_reuses_a_living_child_and_replaces_a_dead_one():
    with closing(Pool(partial(Child, "the test"))) as pool:
        pool.put_back(first := pool.take())
        assert pool.take() is first
        first.close(grace_s=0)
        pool.put_back(first)
        pool.put_back(second := pool.take())
        assert second.call(partial(abs, -1)) == 1
    assert not second.is_alive()
