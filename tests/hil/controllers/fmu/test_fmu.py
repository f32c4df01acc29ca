"""FMUs of both versions, built here from integral.c, against the closed form of an integrator."""

import io
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

from control_core import ControllerError, Observation, Setup
from hil.commands.sweep.input_files import Packer
from hil.commands.sweep.trials import Trial
from hil.common.errors import InputError
from hil.controllers.config import ControllerContext
from hil.controllers.fmu.config import FmuController
from hil.controllers.fmu.description import read_description
from hil.plan import load_scenario
from tests.fuzzing import fuzz

fmpy = pytest.importorskip("fmpy", reason="needs the extra fmu")

# Name, value reference, type, causality, unit and number of elements.
VARIABLES = [
    ("v", 0, "Real", "input", "", 2),
    ("q", 2, "Real", "output", "", 2),
    ("pi.share", 4, "Real", "parameter", "", 2),
    ("gain", 6, "Real", "parameter", "", 1),
    ("v_ref", 7, "Real", "input", "", 1),
    ("P_PV", 8, "Real", "input", "W", 1),
    ("limit_pv", 9, "Real", "output", "W", 1),
    ("fault", 20, "Integer", "parameter", "", 1),
    ("enabled", 21, "Boolean", "parameter", "", 1),
    ("File", 22, "String", "parameter", "", 1),
]
CONTROLLER = """
kind = "fmu"
file = "integral.fmu"
gain = 20000
voltage = [{ nodes = "end.1", signal = "v[{phase}]", unit = "pu" }]
setpoint = [{ signal = "q[{index}]", unit = "kvar" }]
"""
both_versions = pytest.mark.parametrize("version", [2, 3])


def description(version, interface):
    lines = []
    for name, reference, kind, causality, unit, size in VARIABLES:
        unit = f'unit="{unit}"' if unit else ""
        role = f'causality="{causality}" variability="{"fixed" if causality == "parameter" else "discrete"}"'
        if version == 3:
            kind = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
            start = f'<{kind} name="{name}" valueReference="{reference}" {role} {unit}>'
            lines += [start, f'<Dimension start="{size}"/>' * (size > 1), f"</{kind}>"]
            continue
        for at in range(size):
            element = f"{name}[{at + 1}]" if size > 1 else name
            start = f'<ScalarVariable name="{element}" valueReference="{reference + at}" {role}>'
            lines += [start, f"<{kind} {unit}/></ScalarVariable>"]
    token, step = ("guid", "") if version == 2 else ("instantiationToken", 'fixedInternalStepSize="0.05"')
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="integral" {token}="1">
        <{interface} modelIdentifier="integral" {step}/>
        <ModelVariables>{"".join(lines)}</ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="session")
def libraries(tmp_path_factory):
    if not (compiler := shutil.which("cc") or shutil.which("gcc")):
        pytest.skip("needs a C compiler to build an FMU")
    folder, headers = tmp_path_factory.mktemp("fmu"), Path(fmpy.__file__).parent / "c-code"
    source = Path(__file__).with_name("integral.c")
    for version, interface in ((2, fmpy.fmi2.FMU2Slave), (3, fmpy.fmi3.FMU3Slave)):
        # An FMU must export every function of the standard. Those that it does not support return an error.
        written = re.findall(r"\w+", source.read_text().replace("NAME(", f"fmi{version}"))
        others = [name for name in dir(interface) if name.startswith(f"fmi{version}") and name not in written]
        (rest := folder / "unsupported.c").write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in others))
        system = "-Wl,--export-all-symbols" if sys.platform == "win32" else "-fPIC"
        options = ["-shared", system, f"-DFMI={version}", f"-I{headers}", "-o", folder / str(version)]
        subprocess.run([compiler, *options, source, rest, "-lm"], check=True)
    return {version: next(folder.glob(f"{version}*")).read_bytes() for version in (2, 3)}


@pytest.fixture
def write_fmu(libraries, tmp_path):
    def write(version=3, *, platform=None, interface="CoSimulation", library=None):
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(path := tmp_path / "integral.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version, interface))
            archive.writestr(
                f"binaries/{platform}/integral{fmpy.sharedLibraryExtension}", library or libraries[version]
            )
        return path

    return write


SETUP = Setup(
    v_target_pu=[1.02, 1.0],
    q_min_kvar=[-500, -500],
    q_max_kvar=[500, 500],
    weights=[1, 1],
    ramp_kvar_per_s=[np.inf, np.inf],
    kva=[600, 600],
    nodes=("a.1", "b.1"),
    ders=("cap", "pv"),
    der_nodes=((0,), (1,)),
    p_max_kw=[np.nan, 300],
)


def opened(path, **keys):
    voltage, setpoint = [{"signal": "v[{index}]", "unit": "pu"}], [{"signal": "q[{index}]", "unit": "kvar"}]
    table = {"kind": "fmu", "file": str(path), "voltage": voltage, "setpoint": setpoint} | keys
    return FmuController.model_validate(table).open(SETUP, ControllerContext(list))


def seen(t_s, *v_pu):
    p_kw = np.array([np.nan, 240.0])
    return Observation(t_s, np.array(v_pu), np.zeros(2), SETUP.q_min_kvar, SETUP.q_max_kvar, p_kw, p_kw)


# An FMU has a second in which to terminate, which a busy machine may not give it.
@pytest.mark.flaky(reruns=2, only_rerun="FileNotFoundError")
@both_versions
def test_units_signs_parameters_and_time_follow_the_closed_form(write_fmu, tmp_path, version):
    keys = {
        "voltage": [{"signal": "v[{index}]", "unit": "kV", "base_v": 2000}],
        "setpoint": [
            {"signal": "q[{index}]", "unit": "var"},
            {"ders": "pv", "signal": "q[2]", "unit": "pu", "base_kva": 10, "positive": "absorption"},
        ],
        "available_power": [{"signal": "P_{DER}", "unit": "W"}],
        "power_limit": [{"signal": "limit_{der}", "unit": "W"}],
        "parameters": {"File": str(tmp_path / "farewell")},
    }
    with opened(write_fmu(version), gain=50, v_ref=2, pi={"share": [1, 3]}, missing="hold", **keys) as controller:
        # The errors are 0.1 and 0.2 kV for 0.1 s.
        assert controller.step(seen(0.0, 0.95, 0.9)) == pytest.approx([0.5e-3, -30])
        assert controller.p_limit_kw == pytest.approx([np.inf, 120])
        # They last through three skipped ticks. Then the first doubles, and the second is held.
        assert controller.step(seen(0.4, 0.9, np.nan)) == pytest.approx([3e-3, -150])
    # It was initialised with the target, and terminated in good order.
    assert float((tmp_path / "farewell").read_text()) == pytest.approx(2.04)


def test_powers_and_limits_reach_their_inputs(write_fmu):
    inputs = {
        "voltage": [],
        "lower_limit": table("v[1]", "kvar", ders="cap"),
        "upper_limit": table("v[2]", "kvar", ders="pv"),
        "delivered": table("v_ref", "var", ders="pv"),
        "active_power": table("P_PV", "W"),
    }
    with opened(write_fmu(2), gain=1, power_limit=table("limit_pv", "W"), **inputs) as controller:
        q_kvar, low_kvar, high_kvar = np.array([[1, 0.007], [-100, -200], [300, 400]])
        powers_kw = np.array([[np.nan, 240], [np.nan, 90]])
        setpoints_kvar = controller.step(Observation(0.0, np.ones(2), q_kvar, low_kvar, high_kvar, *powers_kw))
        assert setpoints_kvar == pytest.approx([0.1 * (7 + 100), 0.1 * (7 - 400)])
        assert controller.p_limit_kw == pytest.approx([np.inf, 45])


def test_a_boolean_is_set_and_a_missing_reading_comes_as_nan(write_fmu):
    with opened(write_fmu(2), gain=50, enabled=False) as controller:
        assert controller.step(seen(0.0, 0.9, 0.9)) == pytest.approx([0, 0])
        with pytest.raises(ControllerError, match=r'NaN in q\[2\] after .* v\[2\] .* missing = "hold"'):
            controller.step(seen(0.1, 0.9, np.nan))


@pytest.mark.parametrize(
    ("version", "fault", "message"),
    [(2, 1, "fmi2DoStep .* the solver diverged"), (3, 1, "fmi3DoStep .* the solver diverged"), (3, 3, "asked to end")],
)
def test_a_failed_step_gives_its_cause(write_fmu, version, fault, message):
    with opened(write_fmu(version), fault=fault) as controller, pytest.raises(ControllerError, match=message):
        controller.step(seen(0.5, 1, 1))


def test_a_library_that_does_not_load_is_named(write_fmu):
    with pytest.raises(ControllerError, match="Failed to load shared library"), opened(write_fmu(library=b"text")):
        pass


def test_a_crash_fails_the_run(write_fmu, write_plan, hil):
    write_fmu()
    done = hil("run", write_plan(controller=CONTROLLER + "fault = 2"), "--fast", "--out", "out")
    assert done.returncode == 1
    assert "exited with code 9" in hil.summary()["reason"]


def test_a_run_follows_the_closed_form_and_replays(write_fmu, write_plan, hil, two_bus_voltage):
    fmu = write_fmu()
    done = hil("run", write_plan(controller=CONTROLLER), "--fast", "--out", "out")
    assert "v[2], v_ref, P_PV" in " ".join((done.stdout + done.stderr).split())
    q_kvar, expected = 0.0, []
    for _ in range(20):
        expected.append(q_kvar := q_kvar + 20000 * 0.1 * (1 - two_bus_voltage(q_kvar)))
    assert hil.table()["q_kvar:end"] == pytest.approx(expected, rel=1e-3)
    moved = fmu.rename(fmu.with_name("moved.fmu"))
    assert "--set controller.file=FILE" in " ".join(hil("replay", "out").stderr.split())
    assert hil("replay", "out", "--set", f"controller.file={moved}").returncode == 0


def test_a_sweep_takes_the_fmu_to_its_workers(write_fmu, write_plan, tmp_path):
    fmu = write_fmu(2)
    plan = write_plan('[[check]]\nkind = "voltage_band"\nmin_pu = 0.99\nafter_s = 1.5', controller=CONTROLLER)
    trial, inputs = Packer().pack(Trial(0, 1, plan, {"controller.gain": 100000}))
    fmu.unlink()
    for files in inputs:
        files.unpack(tmp_path / "worker")
    assert trial.run(tmp_path / "worker").verdict == "PASS"


def table(signal, unit, **keys):
    return [{"signal": signal, "unit": unit} | keys]


@both_versions
@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("gian", 1, "controller.gian: the FMU has no parameter or input 'gian'; did you mean 'gain'"),
        ("gain", "high", "'gain' should be a number"),
        ("fault", 1.5, "'fault' should be a whole number"),
        ("fault", 2**31, "to 2147483647"),
        ("enabled", 1, "should be true or false"),
        ("v", [1, 1], "'v[1]' already gets a reading"),
        ("pi", {"share": [1, 2, 3]}, "no parameter or input 'pi.share[3]'"),
        ("setpoint", [], "names no output for DER end"),
        ("setpoint", table("Q[{index}]", "kvar"), "no output 'Q[1]'; did you mean 'q[1]'"),
        ("setpoint", table("{der}", "kvar"), "no output 'end'; it has q[1], q[2], limit_pv"),
        ("setpoint", table("v_ref", "kvar"), "its causality is 'input'"),
        ("setpoint", table("limit_pv", "kvar"), "declares 'limit_pv' in W, but unit is 'kvar'"),
        ("setpoint", table("q{node}", "kvar"), "{node}, which is none of"),
        ("setpoint", table("q[1]", "pu"), "base_kva go together"),
        ("voltage", table("v[1]", "pu"), "gives several values to 'v[1]'"),
        ("voltage", table("v[1]", "V"), "base_v go together"),
        ("voltage", table("v[1]", "pu", nodes="ends.1"), "no measured node of the plan; did you mean 'end.1'"),
        ("power_limit", table("limit_pv", "W"), "no curtailable DER"),
        ("current", table("v_ref", "A"), "no line of the plan"),
    ],
)
def test_a_plan_that_does_not_fit_is_refused(write_fmu, write_plan, version, key, value, message):
    write_fmu(version)
    with pytest.raises(InputError) as refusal:
        load_scenario(write_plan(controller=CONTROLLER), {f"controller.{key}": value})
    assert message in str(refusal.value)


def test_a_file_that_cannot_run_is_refused(write_fmu, write_plan, monkeypatch):
    def refusal(**changes):
        with pytest.raises(InputError, match=r"controller\.file") as raised:
            load_scenario(write_plan(controller=CONTROLLER), changes)
        return str(raised.value)

    assert "cannot be read" in refusal()
    write_fmu().write_text("text")
    assert "is no FMU" in refusal()
    for version, platform in ((2, "win32"), (3, "x86-windows")):
        write_fmu(version, platform=platform)
        assert f"built for another platform, {platform}" in refusal()
    write_fmu(2, interface="ModelExchange")
    assert "not a co-simulation FMU" in refusal()
    write_fmu()
    assert "fixed step of 0.05 s" in refusal(period_s=0.08)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    assert 'pip install ".[fmu]"' in refusal()


def archive_of(version, text=None):
    """Return an FMU whose library is empty, which is enough to validate a plan."""
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", text or description(version, "CoSimulation"))
        archive.writestr(f"binaries/{platform}/integral{fmpy.sharedLibraryExtension}", b"")
    return file.getvalue()


def test_fuzz_descriptions(tmp_path):
    path = tmp_path / "integral.fmu"
    table = FmuController(**tomllib.loads(CONTROLLER) | {"file": str(path)})
    setup = Setup(v_target_pu=[1], q_min_kvar=[-1], q_max_kvar=[1], nodes=("end.1",), ders=("pv",))

    def attempt(change):
        version = change.choice([2, 3])
        spoilt = archive_of(version, change.text(description(version, "CoSimulation").encode()))
        path.write_bytes(change.bytes(archive_of(version)) if change.random() < 0.1 else spoilt)
        if problems := list(table.problems(setup, ControllerContext(list))):
            raise InputError(*map(str, problems))

    fuzz(attempt, 100)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('start="2"', 'start="1000000000"', "limit of 1,000,000 variables"),
        ('"0.05"', '"soon"', "is no FMU that can be read"),
        ('"0.05"', '"nan"', "fixed step of nan s"),
    ],
)
def test_a_description_with_a_wild_number_is_refused(tmp_path, old, new, cause):
    (path := tmp_path / "wild.fmu").write_bytes(archive_of(3, description(3, "CoSimulation").replace(old, new)))
    with pytest.raises(InputError, match=cause):
        read_description(path)


@pytest.mark.parametrize(("member", "size", "cause"), [(0, 2**26 + 1, "64 MiB"), (1, 2**32, "4 GiB")])
def test_an_fmu_that_is_too_large_is_refused_by_its_directory(tmp_path, member, size, cause):
    (path := tmp_path / "large.fmu").write_bytes(archive_of(3))
    with zipfile.ZipFile(path, "a") as archive:
        archive.infolist()[member].file_size = size
        archive.writestr("resources/table", "")
    with pytest.raises(InputError, match=f"limit of {cause}"):
        read_description(path)


def test_an_fmu_with_too_many_files_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "many.fmu").write_bytes(archive_of(3))
    monkeypatch.setattr("hil.controllers.fmu.description.MAX_MEMBERS", 1)
    with pytest.raises(InputError, match="more than the limit of 1 files"):
        read_description(path)
