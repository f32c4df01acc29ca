import hashlib
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from hil.plan import bundled_plans
from hil.results.junit import suite_junit
from hil.results.suite import NoVerdict, Outcome, Suite

BAND = '[[check]]\nkind = "voltage_band"\nmin_pu = 0.99\nmax_pu = 1.01\n'


@pytest.mark.parametrize("c", [0, 0.5])
def test_the_papers_experiment_passes(run_fast, c):
    result = run_fast(bundled_plans()["paper"], controller__c=c)
    assert (result.verdict, result.exit_code, result.record.rows) == ("PASS", 0, 400)
    assert result.record.column("health")[:, result.record.header.health.index("m1_acted")].any() == bool(c)


@pytest.mark.parametrize("kind", ["none", "volt-var"])
def test_the_papers_experiment_fails_unless_the_error_is_really_cut(run_fast, kind):
    result = run_fast(bundled_plans()["paper"], controller__kind=kind)
    assert (result.verdict, result.exit_code, result.checks[0].finding.status) == ("FAIL", 1, "fail")


def test_model_based_control_finds_the_closed_form_optimum(write_plan, run_fast, two_bus_voltage):
    plan = write_plan(controller='kind = "model-based"\ninitial_step_size = 100', duration_s=5)
    record = run_fast(plan).record
    assert two_bus_voltage(record.column("q_kvar")[-1, 0]) == pytest.approx(1, abs=1e-6)


def test_a_row_pairs_voltages_with_the_power_then_in_force(write_plan, run_fast, own_controller, two_bus_voltage):
    record = run_fast(write_plan(controller=own_controller("return [1000.0]"), der="response_s = 1")).record
    delivered_kvar = record.column("q_delivered_kvar")[:, 0]
    assert delivered_kvar[[0, 10]] == pytest.approx([0, 900])
    assert record.column("v_pu")[:, 0] == pytest.approx(two_bus_voltage(delivered_kvar), abs=1e-6)


def test_the_seed_alone_decides_the_numbers(write_plan, run_fast):
    plan = write_plan(controller='kind = "paper"\nc = 0.5', feeder="load_noise = 0.1\nmeter_noise_pu = 0.001")
    first, again, other = (run_fast(plan, seed=seed).record.column("v_pu") for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


def test_two_controllers_meet_the_same_disturbances(write_plan, run_fast):
    plan = write_plan(feeder="load_noise = 0.1\nmeter_noise_pu = 0.001", der="q_min_kvar = 0")
    idle, drawing = (run_fast(plan, controller__kind=kind, der__q_max_kvar=0) for kind in ("none", "paper"))
    assert (idle.record.column("v_pu") == drawing.record.column("v_pu")).all()


def test_the_saved_plan_repeats_the_run(write_plan, run_fast):
    first = run_fast(write_plan(BAND, feeder="load_noise = 0.1"), controller__kind="paper", seed=5)
    again = run_fast(first.record.path.with_name("plan.toml"))
    assert again.record.path != first.record.path
    assert (again.mse_pu2, again.checks) == (first.mse_pu2, first.checks)


def test_the_summary_holds_the_result_and_what_repeats_it(tmp_path, write_plan, run_fast, two_bus_voltage):
    summary = json.loads(run_fast(write_plan(BAND)).record.path.with_name("summary.json").read_text())
    assert (summary["format"], summary["verdict"], summary["safe_state"], summary["seed"]) == (
        1,
        "FAIL",
        "confirmed",
        1,
    )
    assert summary["mse_pu2"] == pytest.approx((two_bus_voltage() - 1) ** 2 / 2, rel=1e-4)
    assert summary["checks"][0]["margin"] == pytest.approx(two_bus_voltage() - 0.99, abs=1e-6)
    model = tmp_path / "two.dss"
    assert summary["file_hashes"][str(model)] == f"sha256:{hashlib.sha256(model.read_bytes()).hexdigest()}"
    assert summary["versions"]["numpy"] == np.__version__


def test_junit_keeps_users_text_as_text(write_plan, run_fast):
    result = run_fast(write_plan(BAND + BAND, top='name = "<a> & \\u0007"'))
    suite = ElementTree.parse(result.record.path.with_name("junit.xml")).find("testsuite")
    assert (suite.get("name"), suite.get("tests"), suite.get("failures")) == ("<a> & \ufffd", "3", "3")
    assert [case.get("name") for case in suite] == ["verdict", "voltage_band", "voltage_band #2"]
    for failure in suite.iter("failure"):
        assert "voltage_band" in failure.text
        assert failure.text == failure.get("message")


def test_junit_gives_any_reason_for_an_error_as_text(tmp_path):
    refused = Outcome(NoVerdict.REFUSED, "]]> </error> &amp; \0 \x1b \udcfc \uffff Łódź\nnext", exit_code=2)
    error = ElementTree.fromstring(suite_junit(Suite("plans", tmp_path, {"a": refused}))).find(".//error")
    assert error.text == error.get("message") == "REFUSED: ]]> </error> &amp; \ufffd \ufffd \ufffd \ufffd Łódź\nnext"


def test_a_solve_that_fails_is_an_error_and_never_data(write_plan, run_fast):
    result = run_fast(write_plan('[[event]]\nkind = "load"\nat_s = 1\nscale = 9' + "\n" + BAND))
    assert (result.verdict, result.exit_code, result.record.rows) == ("ERROR", 3, 10)
    assert "the plant failed at 1 s" in result.reason


@pytest.mark.parametrize(
    ("misdeed", "expected"),
    [
        ("1 / 0", r"raised ZeroDivisionError: division by zero \(own_\d+.py, line 9\)"),
        ("[np.nan]", "returned NaN or infinity for DER end"),
        ("[1, 2]", r"returned shape \(2,\), where shape \(1,\) is needed"),
        ("None", "returned None"),
        ("{}", "returned a dict, which is no array of real numbers"),
        ("np.array([1j])", "no array of real numbers"),
        ("np.ma.masked_all(1)", "returned NaN or infinity"),
        ("os._exit(7)", "process of the controller exited with code 7"),
        ("sum(range(10**15))", "no answer within 2 s, so it hangs"),  # This never lets another thread run.
    ],
)
def test_a_controller_that_misbehaves_fails_and_the_plant_is_made_safe(
    write_plan, run_fast, own_controller, misdeed, expected
):
    plan = write_plan(controller=own_controller(f"return [100] if seen.t_s < 0.5 else {misdeed}"))
    result = run_fast(plan, controller__timeout_s=2 if "hangs" in expected else 60)
    assert (result.verdict, result.record.ending.safe_state) == ("FAIL", "confirmed")
    assert re.search(f"the controller failed at 0.5 s: .*{expected}", result.reason)
    assert result.record.column("q_kvar").tolist() == [[100]] * 6
