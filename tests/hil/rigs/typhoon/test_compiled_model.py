"""Building and stepping a small model, whose answers are known in closed form."""

import re
import socket
import struct

import numpy as np
import pytest

from hil.common.errors import InputError, PlantError
from hil.rigs.direct.udp import UdpChannel
from hil.rigs.typhoon.emulator.compiled_model import CompiledModel, find_compiler
from hil.rigs.typhoon.emulator.model_device import Exchange, ModelDevice
from hil.rigs.typhoon.emulator.program import Program
from hil.rigs.typhoon.emulator.simulation import Simulation
from hil.rigs.typhoon.emulator.wiring import Wiring
from hil.rigs.typhoon.model.reading import parse_schematic
from tests.fuzzing import fuzz

LAYOUT = "[\nposition = 0, 0\n]\n"


def block(kind, name, **properties):
    lines = "".join(f'{key} = "{value}"\n' for key, value in properties.items())
    return f'component "core/{kind}" {name} {{\n{lines}}}\n{LAYOUT}'


def function(name, inputs, outputs, **code):
    terminals = {}
    for side, widths in (("input", inputs), ("output", outputs)):
        terminals[f"{side}_terminals"] = "".join(f"real {each};" for each in widths)
        terminals[f"{side}_terminals_dimensions"] = ";".join(map(str, widths.values()))
        terminals[f"{side}_terminals_feedthrough"] = ";".join(["True"] * len(widths))
    return block("C function", name, **terminals, **code)


def fields(*rows):
    keys = ("signal_name", "data_type", "length", "endianess", "dimension")
    return str([dict(zip(keys, row, strict=True), signal_type="variable") for row in rows]).replace("'", r"\'")


WIRES = """
Gain.out Join.in | Meter.out Join.in1 | Volts.p_node Meter.p_node | Volts.n_node Earth_net | Earth_net Meter.n_node
Earth.node Earth_net | Join.out First.u | First.y Fork | Fork Both.in | Fork Split.in | Split.out End.in
Split.out1 Second.u | Second.y Sum_net | Sum_net Delay.in | Delay.out Second.before | Sum_net Sum.in
Receive.pair Send.pair | Receive.count Send.count
"""
# `Second` stands before the block that feeds it, and the two share the names of their terminals.
TEXT = "".join(
    [
        "version = 4.2\nmodel m {\nconfiguration {\n}\ncomponent Subsystem Root {\n",
        function("Second", {"u": 1, "before": "inherit"}, {"y": 1}, output_fnc="y = before + u;"),
        function(
            "First",
            {"u": 2},
            {"y": 2},
            global_variables="int n;",
            arb_defs="static int stride = 1;",
            init_fnc="n = 10; stride *= 2;",
            output_fnc="y[0] = n;\ny[1] = MAX(u[0], 0) * sqrt(u[1]);",
            update_fnc="n += stride;",
        ),
        block("SCADA Input", "Gain", def_value=2, min=-5, max=5, execution_rate="1e-3"),
        block("Voltage Source", "Volts", init_source_nature="Constant", init_const_value=9),
        block("Voltage Measurement", "Meter", sig_output=True, execution_rate="0.001"),
        block("Ground", "Earth") + block("Bus Join", "Join") + block("Bus Split", "Split", outputs=2),
        block("Termination", "End") + block("Unit Delay", "Delay", init_value=100),
        block("Probe", "Both") + block("Probe", "Sum") + block("ETH VE Setup", "Setup"),
        block(
            "ETH VE Receive",
            "Receive",
            protocol="UDP",
            configuration=fields(
                ("count", "uint", "4", "big_endian", "inherit"), ("pair", "real", "8", "little_endian", "2")
            ),
        ),
        block(
            "ETH VE Send",
            "Send",
            protocol="UDP",
            sample_time=0.01,
            configuration=fields(
                ("pair", "real", "4", "big_endian", "inherit"), ("count", "int", "8", "little_endian", "1")
            ),
        ),
        *(f"junction {each}\n{LAYOUT}" for each in ("Fork sp", "Sum_net sp", "Earth_net pe")),
        *(f"connect {ends.strip()} as W{at}\n" for at, ends in enumerate(re.split(r"[|\n]", WIRES.strip()))),
        '}\ndefault {\n"core/Bus Join" {\ninputs = "2"\n}\n}\n}\n',
    ]
)


def wire(text):
    return Program(Wiring(parse_schematic(text, "m.tse"), "m.tse"), "m.tse")


@pytest.fixture
def build(compiler, tmp_path, cleanup):
    def build(text=TEXT):
        (tmp_path / "m.tse").write_text(text)
        model = CompiledModel(tmp_path / "m.tse")
        cleanup.callback(model.close)
        return model

    return build


def test_blocks_run_in_the_order_of_their_wires_and_start_anew(build):
    model = build()
    assert (model.probes, model.scada_inputs, model.sources) == (
        ("Meter", "Both[0]", "Both[1]", "Sum"),
        ("Gain",),
        ("Volts",),
    )
    assert model.warnings == []
    for _ in range(2):
        model.step()
        assert model.read().tolist() == [9, 10, 6, 106]
        model.set("Volts", 16)
        model.step(1000)
        assert model.read(["Sum", "Both[0]"]).tolist() == [106 + 8 * 1000, 10 + 2 * 1000]
        model.set("Volts", 2**24 + 1)
        model.step()
        assert model.read(["Meter"]) == 2**24
        model.reset()


def test_the_compiler_is_quoted_with_the_line_of_the_model(build):
    line = TEXT[: TEXT.index("sqrt")].count("\n") + 1
    with pytest.raises(InputError, match=rf"m\.tse, line {line}: error: .*root"):
        build(TEXT.replace("sqrt", "root"))
    assert "spare" in build(TEXT.replace("n = 10;", "int spare; n = 10;")).warnings[0]


def test_a_missing_compiler_is_explained(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", "tcc -g")
    with pytest.raises(InputError, match="CC names the C compiler 'tcc -g', which was not found"):
        find_compiler()
    monkeypatch.delenv("CC")
    with pytest.raises(InputError, match="needs a C compiler, and none of cc, gcc, clang"):
        find_compiler()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("core/Termination", "core/Gain", "End: the emulator cannot run a 'core/Gain'"),
        ("Join.in1", "Join.in2", "Join has no terminal 'in2'; it has in, in1, out"),
        ("connect Split.out End.in as", "// ", "End: the input 'in' needs a wire from one output, and has none"),
        ("Split.out End.in", "Split.out Fork", "needs a wire from one output, and has First.y, Split.out"),
        ("Fork sp", "Fork pe", "joins a signal to an electrical node"),
        ("Sum_net Delay.in", "Delay.out Delay.in", "a loop of buses"),
        ("Gain.out Join.in", "Sum_net Join.in", "needs a Unit Delay"),
        ('outputs = "2"', 'outputs = "[1, 2]"', "takes 3 values, but its wire carries 2"),
        ('"0.001"', '"1e-4"', "the emulator runs one rate"),
        ('def_value = "2"', 'def_value = "gain"', "def_value: should be a plain number"),
        ('def_value = "2"', "", "def_value: is set neither on the component nor under default"),
        ('"Constant"', '"Sine"', "only a Constant source"),
        ("connect Earth.node", "// ", "needs n_node earthed"),
        ("connect Volts.p_node", "// ", "Meter: each node needs a wire"),
        ('"int n;"', '"int u;"', "have one name"),
        ('"1;inherit"', '"1"', "lists 1 for 2 terminals"),
        ('"UDP"', '"TCP"', "only UDP"),
        ("endianess", "endianness", "should list a dictionary for each field"),
        ("core/ETH VE Setup", "core/Ground", "needs one ETH VE Setup"),
    ],
)
def test_a_model_that_cannot_run_is_refused(old, new, cause):
    with pytest.raises(InputError, match=rf"^m\.tse, line \d+: .*{re.escape(cause)}"):
        wire(TEXT.replace(old, new))


def simulate(model, exchange=None):
    device = ModelDevice(model, exchange)
    simulation = Simulation(
        device, contactors=(), sources={}, constants=model.sources, initial=model.defaults, limits={}
    )
    simulation.load_model("")
    simulation.start_simulation()
    return simulation, device


def test_constant_sources_are_set_together_or_not_at_all(build):
    simulation, device = simulate(build())
    assert (simulation.get_sources(), simulation.get_scada_inputs()) == ([["Volts"]], [["Gain"]])
    simulation.set_source_constant_value(["Volts"], [25])
    for names, values in ((["Volts", "Gain"], [1, 1]), (["Volts"], [1, 2]), ("Volts", float("nan"))):
        with pytest.raises(PlantError):
            simulation.set_source_constant_value(names, values)
    device.advance(4_000_000)
    assert simulation.read_analog_signals(["Both[0]", "Both[1]"]) == [18, 10]
    assert simulation.get_source_settings("Volts").items() >= {"input_type": "Constant", "value": 25}.items()
    simulation.load_model("")
    assert simulation.get_source_settings("Volts")["value"] == 9


def test_datagrams_have_the_layout_of_the_blocks(build, cleanup):
    peer = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    peer.bind(("127.0.0.1", 0))
    peer.settimeout(30)
    channel = UdpChannel("127.0.0.1:0", "{}:{}".format(*peer.getsockname()))
    cleanup.callback(channel.close)
    model = build()
    _, device = simulate(model, Exchange(model, channel))
    assert device.advance(0) == 5_000_000
    first, address = peer.recvfrom(100)
    assert first == bytes(16)
    peer.sendto(struct.pack(">I", 2**32 - 1) + struct.pack("<2d", 0.5, -3), address)
    peer.sendto(b"too short", address)
    while not np.any(model.received):
        device.advance(1_000_000)
    device.advance(10_000_000)
    assert peer.recv(100) == struct.pack(">2f", 0.5, -3) + struct.pack("<q", 2**32 - 1)


def test_fuzz_programs():
    fuzz(lambda change: wire(change.text(TEXT.encode()).decode(errors="replace")), 100)
