"""What release 0.2.0 stores that the first did not. It must always open, whole: never edit or regenerate it.

`run` is of `plan.toml` on an emulated rig, in ticks of 0.2 s. Its controller asked for 123 and -45 kvar from 0.6 s, and
limited the PV to 1200 kW from 1 s. `on-rig-run` is of `on-rig.toml`, with a rig file that took kvar for Mvar.
"""

import csv
import json
import math
import shutil
import struct
import tomllib
from collections import deque
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from control_core import Adaptive, Observation, Setup
from hil import open_run
from hil.controllers.fmu import config as fmu
from hil.controllers.fmu.description import Description, Variable
from hil.controllers.messages import SetupMessage
from hil.controllers.remote import RemoteController
from hil.links import frames
from hil.links.interface import Capabilities, StopReport
from hil.plan import load_scenario
from hil.record import load_learnt, open_record
from hil.results.export import write_csv
from hil.results.html import write_report
from hil.results.summary import summary, to_json
from hil.results.verdict import judge
from hil.rigs.direct.layout import Fields, layout_of
from hil.rigs.modbus.register_map import map_of
from hil.rigs.several.routing import groups_on
from hil.run import load_jobs

TWO = Path(__file__).with_name("2")
FRAMES = {
    name: frames.decode(bytes.fromhex(text)) for name, text in json.loads((TWO / "frames.json").read_text()).items()
}
WORDING = ("reason", "note", "message")  # Free to improve.


def keys_in(name):
    """A file's keys as they are written, but for those that loading replaces."""
    keys = tomllib.loads((TWO / name).read_text())
    keys.pop("extends", None)
    for table in (keys.get("feeder", {}), keys.get("feeder", {}).get("load_profile", {}), keys.get("controller", {})):
        table |= {key: str((TWO / table[key]).resolve()) for key in ("model", "file") if key in table}
    return keys


@pytest.fixture(scope="module")
def binding():
    return load_jobs(str(TWO / "plan.toml"), TWO / "rig.toml", {})[0].binding


def test_the_plan_opens_whole_and_means_what_it_did(binding, assert_within):
    scenario = binding.scenario
    assert_within(keys_in("plan.toml"), scenario.plan.model_dump())
    assert (list(scenario.setup.curtailable), list(scenario.setup.max_a)) == ([True, False], [100])
    edges_pu = scenario.plan.controller.edges_pu(["mid.1", "end.1"])
    assert (list(edges_pu["min_pu"]), list(edges_pu["max_pu"])) == ([0.96, 0.94], [1.04, 1.06])
    # The run starts at 10:30, halfway between the rows 1000 and 1100.
    assert scenario.timeline.at(0).inputs[scenario.timeline.names.index("load_scale")] == pytest.approx(0.75)


def test_the_rig_file_opens_whole_and_gives_each_signal_its_link_and_scale(binding, assert_within):
    file, stored = binding.rig.file, keys_in("rig.toml")
    assert_within(stored.pop("link"), [link.model_dump(exclude_none=True) for link in file.link.members()])
    # The inverter's own tables follow those of the file.
    now = file.model_dump(exclude={"link"})
    assert_within(stored, now | {key: now[key][:1] for key in ("setpoint", "delivered")})
    mappings = {**binding.signal_map.reads, **dict(binding.signal_map.writes)}
    expected = {
        "v_pu:mid.1": ("inverters", 10_000 / math.sqrt(3)),
        "v_pu:mid.2": ("meters", 1),
        "q_kvar:battery": ("inverters", 1),
        "q_kvar:pv": ("simulator", 1),
        "p_delivered_kw:pv": ("simulator", -1 / 4000),
        "p_limit_kw:pv": ("plc", 1),
        "i_a:feed": ("plc", 0.001),
        "losses_kw:feeder": ("plc", 1000),
    }
    for name, (link, scale) in expected.items():
        assert (mappings[name].link, mappings[name].scale) == (link, pytest.approx(scale)), name
    assert binding.config.safe[binding.config.writes.index(mappings["p_limit_kw:pv"].signal)] == 500


def test_the_rig_file_gives_the_same_registers_and_bytes(binding):
    _, meters, plc, _ = binding.rig.file.link.members()
    layout = layout_of(meters, groups_on(meters, binding.groups))
    assert layout.to_rig.pack(Fields(np.empty(0), counter=9)) == struct.pack("<BI", 7, 9)
    assert list(layout.from_rig.unpack(struct.pack("<HI3f", 513, 1, 1, 0.5, 0.25)).values) == [1, 0.5, 0.25]
    registers = map_of(plc, groups_on(plc, binding.groups))
    image = registers.from_rig.blank_image()
    image[3, "holding"][12], image[4, "input"][:2] = 1200, struct.unpack(">2H", struct.pack(">f", 33_000))
    assert registers.from_rig.decode(image).values == pytest.approx([0.12, 33_000])
    registers.to_rig.encode(Fields(np.array([510.0])), image := registers.to_rig.blank_image())
    assert image[3, "holding"][100] == 1000


def test_a_controller_on_the_rig_gets_its_enable_and_no_setpoint(assert_within):
    binding = load_jobs(str(TWO / "on-rig.toml"), TWO / "on-rig-rig.toml", {})[0].binding
    assert_within(keys_in("on-rig.toml"), binding.scenario.plan.model_dump())
    assert_within(keys_in("on-rig-rig.toml"), binding.rig.file.model_dump())
    assert ([name for name, _ in binding.signal_map.writes], binding.config.safe) == (["controller_enable"], (0,))


def test_a_boards_plan_opens_whole(assert_within):
    assert_within(keys_in("board.toml"), load_scenario(TWO / "board.toml").plan.model_dump())


def test_an_fmus_plan_finds_its_variables_in_their_units(assert_within, monkeypatch):
    inputs = {"V_mid_a": 5, "V_mid_b": 5, "V_mid_c": 5, "Q_PV": 1e-3, "Qmin": 1e3, "Qmax": 1}
    inputs |= {"Pmax_pv": 1e-3, "P_pv": 1e3, "I_feed": 1e-3}
    outputs = {"Qref[1]": -1 / 500, "Qref[2]": -1 / 500, "Plimit": 1}
    roles = dict.fromkeys(inputs, "input") | dict.fromkeys(outputs, "output") | {"gain": "parameter"}
    variables = {name: Variable(name, 0, "Real", role, "") for name, role in roles.items()}
    variables["file"] = Variable("file", 0, "String", "parameter", "")
    monkeypatch.setattr(fmu, "read_description", lambda path: Description(variables, None))
    scenario = load_scenario(TWO / "fmu.toml")
    assert_within(keys_in("fmu.toml"), scenario.plan.model_dump())
    bound = scenario.plan.controller._bind(scenario.setup, [])
    scales = {signal.variable.name: signal.scale for signals in bound.signals.values() for signal in signals}
    assert scales == pytest.approx(inputs | outputs)
    assert {variable.name: value for variable, value in bound.parameters.items()} == {"gain": 2000, "file": "table.txt"}


@pytest.mark.parametrize(("run", "verdict"), [("run", "PASS"), ("on-rig-run", "INVALID")])
def test_a_record_gives_its_numbers_its_header_and_its_summary(run, verdict, assert_within):
    record = open_record(TWO / run)
    table = pa.ipc.open_stream(record.path).read_all()
    for name in table.column_names:
        np.testing.assert_array_equal(record.column(name), table[name].to_pylist())
    assert_within(json.loads(table.schema.metadata[b"hil.header"]), record.header.model_dump(mode="json"))
    stored = json.loads((TWO / run / "summary.json").read_text())
    for part in (stored, *stored["checks"]):
        for key in WORDING:
            part.pop(key, None)
    assert_within(stored, json.loads(to_json(summary(judge(record)))))
    assert open_run(TWO / run).verdict == verdict


def test_the_new_columns_hold_what_the_feeder_did():
    run, record = open_run(TWO / "run"), open_record(TWO / "run")
    assert (run["p_delivered_kw:pv"][[0, -1]].tolist(), run["p_limit_kw:pv"][-1]) == ([3000, 1200], 1200)
    assert run["q_sent_kvar:pv"][-1] == 125  # In steps of 1 % of 500 kvar.
    # The spur is open by then, and the town draws 75 % of its load.
    i_a = math.hypot(1200 - 750, 125 - 45 - 375) / (math.sqrt(3) * 10 * run["v_pu:mid.1"][-1])
    assert run["i_a:feed"][-1] == pytest.approx(i_a, rel=2e-3)
    assert run["losses_kw:feeder"][-1] == pytest.approx(3 * 2 * i_a**2 / 1e3, rel=4e-3)
    started_s = datetime.fromisoformat(record.header.provenance["started"]).timestamp()
    assert record.column("utc_us") / 1e6 - started_s == pytest.approx(run.t_s + 1, abs=1.5)
    assert record.header.geometry.points == ((0, 0), (100, 0), (100, 50))
    trace = record.ending.model_check.traces[0]
    assert trace.rig_pu == pytest.approx(run[f"v_pu:{trace.node}"], abs=1e-5)
    assert trace.model_pu[:15] == pytest.approx(trace.rig_pu[:15], abs=1e-4)


def test_the_export_has_the_same_columns_and_values(tmp_path, assert_within):
    def rows(path):
        with path.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    write_csv(open_record(TWO / "run"), tmp_path / "export.csv", utc=True)
    assert_within(rows(TWO / "run/export.csv"), rows(tmp_path / "export.csv"))


@pytest.mark.parametrize(
    ("run", "shown", "absent"),
    [("run", "Setpoints of", "Delivered power of"), ("on-rig-run", "Delivered power of", "Setpoints of")],
)
def test_the_report_shows_the_model_check_and_the_powers(tmp_path, run, shown, absent):
    write_report(judge(open_record(TWO / run)), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("Rig and model" in page, shown in page, absent in page) == (True, True, False)


def test_the_stored_digest_notices_an_edit(tmp_path):
    path = shutil.copytree(TWO / "run", tmp_path / "run") / "record.arrow"
    path.write_bytes(path.read_bytes().replace(b'"max_kwh":3.0', b'"max_kwh":9.0'))
    run = open_run(path.parent)
    assert (run.verdict, "does not match its digest" in run.reason) == ("INVALID", True)


def test_what_was_learnt_of_the_meters_starts_a_controller():
    learnt = load_learnt(TWO / "learnt.npz", ["mid.1", "mid.2", "mid.3"], ["mid"])
    again = Adaptive(Setup([1, 1, 1], [-1500], [1500]), learnt=learnt).learnt()
    assert again["meter_delay_and_lag_s"] == pytest.approx([0.3, 0.1857], abs=1e-4)
    np.testing.assert_allclose(again["sensitivities_pu_per_kvar"], learnt["sensitivities_pu_per_kvar"])


@pytest.mark.parametrize("setup", ["setup", "binary setup"])
def test_a_controller_is_sent_the_same_frames_and_understood(setup, assert_within):
    """It curtails, is reset before its first step, and asks to be told of the end."""
    replies, due, sent = deque(["setup reply", "again", "setup reply", "step reply", "stop reply"]), deque(), []

    def send(packet, peer=None):
        sent.append(request := frames.decode(packet))
        due.append(frames.encode(replace(FRAMES[replies.popleft()], run_id=request.run_id, sequence=request.sequence)))

    channel = SimpleNamespace(send=send, receive=lambda timeout_s: (due.popleft(), None) if due else None)
    names = {"nodes": ["a.1", "b.1"], "ders": ["pv"], "der_nodes": [[1]], "lines": ["feed"]}
    ratings = {"ramp_kvar_per_s": [math.inf], "kva": [250], "p_max_kw": [200], "max_a": [80]}
    message = SetupMessage.of(
        Setup([1, 1], [-100], [100], seed=2**40 + 5, weights=[1, 1], **names, **ratings), "float32"
    )
    controller = RemoteController(channel, message, start_timeout_s=60, timeout_s=60, binary_setup=setup != "setup")
    q_kvar = controller.step(Observation(0.5, *map(np.array, ([1, 0.96875], [4], [-100], [100], [150], [120], [64]))))
    controller.stop()
    assert (list(q_kvar), list(controller.p_limit_kw), list(controller.health)) == ([6.25], [90], [2])
    for name, frame in zip((setup, "step", setup, "step", "stop"), sent, strict=True):
        read = json.loads if name == "setup" else bytes
        assert frame.kind == FRAMES[name].kind
        assert_within(read(FRAMES[name].payload), read(frame.payload))


def test_a_plants_new_answers_are_understood():
    assert frames.unpack_message(Capabilities, FRAMES["plant's hello reply"].payload).set_together == ("q1", "q2")
    assert frames.unpack_message(StopReport, FRAMES["plant's stop reply"].payload).warnings == ("an overrun",)
