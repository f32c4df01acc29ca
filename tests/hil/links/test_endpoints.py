import pytest

from hil.common.errors import InputError
from hil.links.endpoints import is_loopback, split_address
from hil.rigs.config.rig_file import parse_rig

LINKS = {
    "udp": lambda at: {"address": "127.0.0.1:1", "listen": at, "from_rig": ["voltages"], "to_rig": ["setpoints"]},
    "modbus": lambda at: {"address": at, "from_rig": [{"field": "voltages", "address": 0}]},
    "sunspec": lambda at: {"device": [{"der": "49", "address": at}]},
}


def test_an_address_is_split_at_its_last_colon():
    assert split_address("rig-1.lab:502") == ("rig-1.lab", 502)
    assert split_address("tcp://[::1]:5555") == ("::1", 5555)


def test_loopback_is_told_from_the_address_alone():
    for host in ("localhost", "127.0.0.1", "127.9.9.9", "[::1]"):
        assert is_loopback(split_address(f"tcp://{host}:5")[0])
    for host in ("*", "0.0.0.0", "[::]", "192.0.2.1", "127.0.0.1.example", "127.0.0.1:0;192.0.2.1", "[::1%lo]:0;rig"):
        assert not is_loopback(split_address(f"tcp://{host}:5")[0])


@pytest.mark.parametrize("kind", LINKS)
def test_a_bad_address_is_refused_with_the_rig_file(tmp_path, kind):
    def parse(address):
        parse_rig({"link": {"kind": kind, **LINKS[kind](address)}, "voltage": [{"unit": "V"}]}, tmp_path / "rig.toml")

    for address in ("127.0.0.1:502", "[::1]:502", "rig_1.lab:65535"):
        parse(address)
    for address in ("127.0.0.1", ":502", "127.0.0.1:0", "127.0.0.1:65536", "tcp://127.0.0.1:502", "rig\0:502"):
        with pytest.raises(InputError, match=r"rig.toml: link\.\S+: should be HOST:PORT"):
            parse(address)
