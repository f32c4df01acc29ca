import sys
from contextlib import closing
from dataclasses import replace

import pytest

from hil.common.errors import InputError
from hil.links.zeromq import ANY_LOOPBACK_PORT, ZmqChannel, is_loopback, read_keys, write_keys


def new_keys(path):
    write_keys(path)
    return read_keys(path)


def test_a_key_file_is_private_and_never_overwritten(tmp_path):
    path = tmp_path / "keys.toml"
    keys = new_keys(path)
    assert sys.platform == "win32" or path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(InputError, match="never overwritten"):
        write_keys(path)
    assert read_keys(path) == keys
    assert keys.client_secret not in repr(keys)


def test_a_damaged_key_file_is_refused_with_the_cause(tmp_path):
    path = tmp_path / "keys.toml"
    keys, text = new_keys(path), path.read_text()
    for old, new, cause in (
        ("version = 1", "version = 2", "version"),
        ("version = 1", "version", "not a key file"),
        (keys.client_secret, "~" * 40, "client_secret"),
        (keys.client_secret, "#" * 40, "client_secret"),
        (keys.server_public, keys.client_public, "server_public"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=f"keys.toml: {cause}"):
            read_keys(path)


@pytest.mark.filterwarnings("error")
def test_a_listener_admits_only_its_own_client(tmp_path):
    keys, other = new_keys(tmp_path / "a"), new_keys(tmp_path / "b")
    stranger = replace(keys, client_public=other.client_public, client_secret=other.client_secret)
    with closing(ZmqChannel(ANY_LOOPBACK_PORT, listen=True, keys=keys)) as listener:
        for theirs in (None, stranger, keys):
            with closing(ZmqChannel(listener.address, keys=theirs)) as channel:
                channel.send(b"hello")
                assert bool(listener.receive(10 if theirs is keys else 0.2)) == (theirs is keys)


def test_loopback_is_told_from_the_address_alone():
    for host in ("localhost", "127.0.0.1", "127.9.9.9", "[::1]"):
        assert is_loopback(f"tcp://{host}:5")
    for host in ("*", "0.0.0.0", "[::]", "192.0.2.1", "127.0.0.1.example", "127.0.0.1:0;192.0.2.1"):
        assert not is_loopback(f"tcp://{host}:5")
    assert is_loopback("ipc://rig")
