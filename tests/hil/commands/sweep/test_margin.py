import json
import signal
from contextlib import nullcontext
from dataclasses import dataclass, field

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from typer.testing import CliRunner

from hil.cli import app
from hil.commands.sweep.margin import Search, make_range, plan_search, run_search
from hil.commands.sweep.trials import TrialResult
from hil.common.errors import AbortedError, InputError
from hil.results.verdict import Verdict

LOADED = '[[event]]\nkind = "load"\nat_s = 0\nscale = 1\n[[check]]\nkind = "voltage_band"\nmin_pu = 0.95'


@dataclass
class FakeExecutor:
    """`judge` takes the value and the seed, and gives a verdict or whether the run passes."""

    judge: object
    trials: list = field(default_factory=list)

    def run(self, trials):
        for trial in reversed(list(trials)):
            self.trials.append(trial)
            said = self.judge(list(trial.changes.values())[-1], trial.seed)
            verdict = said if isinstance(said, Verdict) else Verdict.PASS if said else Verdict.FAIL
            yield TrialResult(trial.number, trial.seed, verdict, "as told")


@pytest.fixture
def plan(write_plan):
    return str(write_plan(LOADED, duration_s=0.3))


@pytest.fixture
def margin(plan, tmp_path, monkeypatch):
    """Run the command on a fake crew, and return its exit code, its text and its file."""

    def run(judge):
        monkeypatch.setattr("hil.commands.sweep.executors.open_executor", lambda **_: nullcontext(FakeExecutor(judge)))
        words = ["margin", plan, "--key", "link.loss", "--from", "0", "--to", "1", "--seeds", "3", "--seed", "7"]
        done = CliRunner().invoke(app, [*words, "--out", str(tmp_path / "out")], catch_exceptions=False)
        return done.exit_code, done.output, json.loads((tmp_path / "out/margin.json").read_text())

    return run


def test_the_bracket_holds_the_load_at_which_the_voltage_leaves_the_band(
    hil, plan, two_bus_voltage, monkeypatch, as_typed
):
    exact = brentq(lambda scale: two_bus_voltage(scale=scale) - 0.95, 0.5, 2)
    words = "--key event.scale --from 0.5 --to 2 --tolerance 0.001 --seeds 1 --jobs 1 --out out"
    done = hil("margin", plan, *words.split())
    found = json.loads((hil.folder / "out/margin.json").read_text())
    assert (done.returncode, found["format"], found["outcome"]) == (0, 1, "bracket")
    assert found["last_pass"] < exact < found["first_fail"] == pytest.approx(found["last_pass"] + 0.001)
    assert found["failure"]["failed_checks"] == ["voltage_band"]
    assert found["failure"]["command"] in done.stdout
    monkeypatch.chdir(hil.folder)
    assert CliRunner().invoke(app, as_typed(found["failure"]["command"])).exit_code == 1


def test_any_threshold_is_bracketed_from_either_side(plan):
    spec = plan_search(plan, {}, "event.scale", (1, 2), 2).spec

    @settings(max_examples=100, derandomize=True, deadline=None)
    @given(st.integers(-500, 500), st.integers(-500, 500).filter(bool), st.floats(0.001, 0.999), st.data())
    def bracketed(easy, span, share, data):
        tolerance, whole = data.draw(st.floats(0.001, 2000)), data.draw(st.booleans())
        executor = FakeExecutor(lambda value, _: (value - easy) / span < share)
        *_, found = run_search(Search(spec, "x", make_range(easy, easy + span, tolerance, whole=whole)), executor)
        passed, failed, values = found.last_pass.value, found.first_fail.value, [each.value for each in found.tried]
        assert (passed - easy) / span < share <= (failed - easy) / span <= 1
        assert abs(failed - passed) <= max(tolerance, whole) + 1e-9
        assert {type(value) for value in values} == {int if whole else float}
        assert len(set(values)) == len(values) <= 6 + 17
        assert sorted(trial.number for trial in executor.trials) == list(range(2 * len(values)))

    bracketed()


@pytest.mark.parametrize(
    ("key", "ends", "kind"),
    [("controller.initial_ticks", (10, 1), int), ("der.q_max_kvar", (10, 1), float), ("link.loss", (0, 1), float)],
)
def test_the_key_says_whether_values_are_whole(plan, key, ends, kind):
    search = plan_search(plan, {"controller.kind": "paper"}, key, ends, 1)
    assert type(search.range.value(1)) is kind
    assert search.range.steps == (9 if kind is int else 100)


def test_the_first_change_is_found_though_the_plan_passes_again_beyond(margin):
    code, text, found = margin(lambda value, _: not 0.135 < value < 0.45)
    assert (code, found["last_pass"], found["first_fail"]) == (0, 0.13, 0.14)
    assert "assumes" in text


def test_the_weakest_seed_decides_and_each_value_gets_the_same_seeds(margin):
    _, _, found = margin(lambda value, seed: value <= (0.3 if seed == 8 else 0.9))
    assert (found["last_pass"], found["first_fail"]) == (0.3, 0.31)
    assert found["failure"]["command"].endswith("--fast --seed 8 --set link.loss=0.31")
    assert {tuple(run["seed"] for run in point["runs"]) for point in found["tried"]} == {(7, 8, 9)}


@pytest.mark.parametrize(
    ("judge", "code", "outcome", "words"),
    [
        (lambda *_: True, 0, "passes-throughout", "passes at every value tried, as far as 1.0"),
        (lambda *_: False, 1, "fails-at-start", "even at the start of the range"),
        (lambda *_: Verdict.ERROR, 3, "fails-at-start", "An ERROR run decided"),
        (lambda value, _: value < 0.5 or Verdict.INVALID, 3, "bracket", "An INVALID run decided"),
        (lambda value, seed: value < 0.5 or (seed == 7 and Verdict.ERROR), 0, "bracket", "Seed 8 at 0.5: FAIL"),
        (lambda value, _: value < 0.5 or (value > 0.55 and Verdict.ERROR), 0, "bracket", "Seed 7 at 0.5: FAIL"),
    ],
)
def test_each_outcome_has_its_code_and_words(margin, judge, code, outcome, words):
    exit_code, text, found = margin(judge)
    assert (exit_code, found["outcome"]) == (code, outcome)
    assert words in text
    assert ("decided" in text) == (code == 3)


def test_ctrl_c_keeps_what_was_found(margin, tmp_path):
    with pytest.raises(AbortedError):
        margin(lambda value, _: signal.raise_signal(signal.SIGINT) if value == 0.3 else value < 0.35)
    found = json.loads((tmp_path / "out/margin.json").read_text())
    assert (found["outcome"], found["last_pass"], found["first_fail"]) == ("unfinished", 0.2, 0.4)
    assert [point["value"] for point in found["tried"]] == [0, 0.2, 0.4]


@pytest.mark.parametrize(
    ("changes", "key", "ends", "tolerance", "message"),
    [
        ({}, "link.loss", (0, 2), None, "link.loss: should be less than or equal to 1"),
        ({}, "link.loss", (-1, 1), None, "link.loss: should be greater"),
        ({}, "link.loss", (0, "much"), None, "--to much: should be a finite number"),
        ({}, "link.loss", (float("nan"), 1), None, "--from nan: should be a finite number"),
        ({}, "link.loss", (1, 1.0), None, "nothing to search"),
        ({}, "link.loss", (0, 1), 0, "--tolerance 0"),
        ({}, "link.loss", (0, 1), float("nan"), "--tolerance nan"),
        ({}, "feeder.noise", (0, 1), None, "unknown key"),
        ({}, "seed", (0, 9), None, "hil sweep"),
        ({"link.loss": 0.5}, "link.loss", (0, 1), None, "also given by --set"),
        ({"check": []}, "link.loss", (0, 1), None, "has no check"),
        ({"controller.kind": "paper"}, "controller.initial_ticks", (1, 2.5), None, "initial_ticks"),
    ],
)
def test_a_search_that_cannot_work_is_refused_before_any_run(plan, changes, key, ends, tolerance, message):
    with pytest.raises(InputError, match=message):
        plan_search(plan, changes, key, ends, 1, tolerance)
