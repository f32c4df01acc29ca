"""Rigs that mislead. The controller passes on a sound rig, so every verdict here is about the rig."""

import json
import os
import random
import signal
import time

import pytest

from hil import open_run
from hil.common.errors import InputError
from hil.plan import load_scenario
from hil.rigs.emulation.mishaps import MISHAPS, Mishap, parse_mishaps

FREEZER = "return [0, 0]"
LINKS = ["typhoon", "zmq", "serial", "serial-plain", "udp"] if os.name == "posix" else ["typhoon", "zmq", "udp"]
CHAOS_SEEDS = int(os.environ.get("HIL_CHAOS_SEEDS", "15"))
NO_ECHO = {"from_rig": ["counter", "time", "voltages", "delivered"]}

# The mishap, the link, the verdict, and what its reason must name.
CASES = [
    ("frozen@2", "udp", "INVALID", "frozen or looped"),
    ("looped@2", "zmq", "INVALID", "frozen or looped"),
    ("other-feeder", "zmq", "INVALID", "another feeder"),
    ("input-unwired", "zmq", "INVALID", "load_scale"),
    ("input-scaled", "zmq", "INVALID", "load_scale"),
    ("crossed-voltages=src.2,end.2", "zmq", "INVALID", "src.2"),
    ("crossed-ders", "zmq", "INVALID", "end.1"),
    ("lost-nodes=end@1", "udp", "INVALID", "no number for end.1, end.2, end.3"),
    ("infinite-nodes=end@1", "zmq", "ERROR", "node end.1 read inf pu"),
    ("dead-meters=end.3@1", "zmq", "INVALID", "end.3 read dead"),
    ("cold-start", "udp", "PASS", "every check held"),
    ("byte-order", "zmq", "ERROR", "byte_order"),
    ("fast-clock", "typhoon", "INVALID", "times the speed"),
    ("slow-clock", "udp", "INVALID", "times the speed"),
    ("restart@2", "udp", "INVALID", "restarted"),
    ("late-frames", "udp", "INVALID", "link"),
    ("deaf@2", "udp", "INVALID", "the rig may not be safe: DER end still delivers 600 kvar"),
    ("der-ignores=end.1", "zmq", "INVALID", "DER end.1 "),
    ("der-reversed=end.1", "zmq", "INVALID", "DER end.1"),
    ("der-echoed=end.1", "zmq", "INVALID", "DER end.1"),
    ("der-latches=end", "zmq", "INVALID", "the rig may not be safe: DER end still delivers 600 kvar"),
    ("der-slider=end@1.5", "typhoon", "INVALID", "DER end"),
]


def hurried(served):
    served.edit("[safety]", "[safety]\nsafe_within_s = 1\nsteady_within_s = 3")
    return served


def test_every_mishap_has_a_case():
    assert {case[0].partition("@")[0].partition("=")[0] for case in CASES} == set(MISHAPS)


@pytest.mark.parametrize(("mishap", "kind", "verdict", "named"), CASES, ids=[case[0] for case in CASES])
def test_a_mishap_is_named_and_never_put_on_the_controller(serve, run_on, load_step, mishap, kind, verdict, named):
    plan = load_step()
    served = hurried(serve(plan, kind, mishaps=[mishap], link=NO_ECHO if mishap.startswith("deaf") else {}))
    result = run_on(plan, served)
    assert (result.verdict, named in result.reason) == (verdict, True), result.reason
    assert not any(served.delivered) or result.reason.startswith("the rig may not be safe")


def test_the_model_check_shows_in_every_output_and_is_stored(serve, run_on, load_step, hil, tmp_path):
    plan = load_step(FREEZER)
    served = serve(plan, "zmq")
    result = run_on(plan, served)
    assert (result.verdict, result.record.ending.model_check.outcome) == ("FAIL", "agrees"), result.reason
    folder = result.record.path.parent
    assert json.loads((folder / "summary.json").read_text())["model_check"]["outcome"] == "agrees"
    assert 'name="model check"' in (folder / "junit.xml").read_text()
    assert "Rig and model" in (folder / "report.html").read_text(encoding="utf-8")
    (tmp_path / "two.dss").unlink()  # As on another PC.
    assert (open_run(folder).verdict, open_run(folder).model_check) == ("FAIL", "agrees")


def test_cannot_tell_leaves_the_verdict_unless_the_plan_refuses_it(serve, run_on, write_plan):
    plan = write_plan(duration_s=1.5)
    served = serve(plan, "zmq")
    result = run_on(plan, served)
    assert (result.verdict, "model check cannot tell: " in result.reason) == ("PASS", True), result.reason
    assert run_on(plan, served, model_check={"require_agreement": True}).verdict == "INVALID"


def test_a_verdict_says_that_the_rig_file_turned_the_check_off(serve, run_on, load_step):
    plan = load_step(duration_s=4)
    served = serve(plan, "zmq", mishaps=["input-unwired"])
    served.edit("[safety]", "[model_check]\nenabled = false\n[safety]")
    result = run_on(plan, served)
    assert (result.verdict, "model check off" in result.reason) == ("PASS", True), result.reason


def test_a_controller_that_chokes_on_a_lost_node_is_not_blamed(serve, run_on, load_step):
    plan = load_step("return seen.v_pu[:2]")
    result = run_on(plan, serve(plan, "zmq", mishaps=["lost-nodes=end@1"]))
    assert (result.record.ending.how, result.verdict) == ("controller", "INVALID"), result.reason


def test_mishaps_are_read_with_their_targets_and_time(load_step):
    context = load_scenario(load_step()).context
    assert parse_mishaps(["lost-nodes=END@2.5"], context, []) == [
        Mishap("lost-nodes", ("end.1", "end.2", "end.3"), 2.5)
    ]
    with pytest.raises(InputError) as refused:
        parse_mishaps(["frozn", "deaf=end", "der-ignores=edn", "crossed-voltages=end", "frozen@soon"], context, [])
    causes = ["did you mean 'frozen'", "takes no target", "matches no DER", "needs two nodes", "should be seconds"]
    assert [cause in said for cause, said in zip(causes, refused.value.problems, strict=True)] == [True] * 5


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 6)) for seed in range(CHAOS_SEEDS)]
)
def test_random_mishaps_kills_and_signals_give_no_false_pass_and_no_unsafe_end(
    hil, serve, load_step, wait_for, interpreter, seed
):
    draw, kind = random.Random(seed), LINKS[seed % len(LINKS)]
    # It injects, but too little: on a sound rig it fails, so that any PASS is false.
    plan = load_step("return [100, 100]")
    mishaps = [f"{draw.choice(sorted(MISHAPS))}@{draw.choice([0, 0.8, 1.2])}" for _ in range(draw.choice([0, 1, 1, 2]))]
    served = hurried(serve(plan, kind, mishaps=mishaps, link={"attach": True} if kind == "typhoon" else {}))
    run = hil.start("run", plan, "--rig", served.rig, "--out", "out", "--set", "timing.max_spoiled_share=0.6")
    wait_for(lambda: any(served.delivered) or run.poll() is not None)
    time.sleep(draw.uniform(0, 2))
    blow = ["none", "kill", "signal", "kill children", "pause"][(seed // len(LINKS) + seed) % 5]
    if run.poll() is None:
        _strike(hil, interpreter(run), blow, draw)
    said, _ = run.communicate(timeout=100)
    story = f"{kind}, {mishaps}, {blow}: exit {run.returncode}: {said}"

    assert run.returncode != 0, story
    assert open_run(hil.folder / "out").verdict != "PASS", story
    # Nothing can make a rig safe that does not obey, and nothing can tell of one that also reports safe power.
    disobeys = any(each.startswith(("deaf", "der-latches", "der-slider")) for each in mishaps)
    hides = any(each.startswith(("frozen", "looped", "der-echoed", "late-frames", "byte-order")) for each in mishaps)
    if not disobeys:
        wait_for(lambda: not any(served.delivered), timeout_s=30)
    elif blow != "kill" and not hides and max(map(abs, served.delivered)) > 75:
        assert (run.returncode, hil.summary()["reason"].startswith("the rig may not be safe")) == (3, True), story


def _strike(hil, process, blow, draw):
    if blow == "kill":
        process.kill()
    elif blow == "signal" and os.name != "posix":
        hil.press_ctrl_c(process)
    elif blow == "signal":
        process.send_signal(draw.choice([signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGUSR1, signal.SIGALRM]))
    elif blow == "kill children":
        for child in process.children():
            child.kill()
    elif blow == "pause":
        process.suspend()
        time.sleep(2.3)
        process.resume()
