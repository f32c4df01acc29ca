"""One mistake in a plan gives one error."""

import pytest

from hil.common.errors import InputError
from hil.plan import load_scenario

PLAN = """
duration_s = 10
[feeder]
model = "ieee123"
[controller]
kind = "none"
[[der]]
name = "farm"
bus = "66"
p_kw = 100
q_max_kvar = 50
curtailable = true
[[line]]
name = "l65"
max_a = 150
[[event]]
kind = "switch"
at_s = 1
open = "sw3"
[[event]]
kind = "der"
at_s = 2
fault = "trip"
ders = "farm"
[[check]]
kind = "line_current"
lines = "l65"
[[check]]
kind = "curtailed_energy"
max_share = 0.4
[[check]]
kind = "voltage_band"
nodes = "49"
min_pu = 1.06
max_pu = 1.1
"""


@pytest.fixture
def places(tmp_path):
    def of(*edits):
        text = PLAN
        for right, wrong in edits:
            text = text.replace(right, wrong)
        (path := tmp_path / "plan.toml").write_text(text)
        with pytest.raises(InputError) as caught:
            load_scenario(path)
        return [problem.removeprefix(f"{path}: ").partition(": ")[0] for problem in caught.value.problems]

    return of


@pytest.mark.parametrize(
    ("right", "wrong", "place"),
    [
        ("max_a", "max_amp", "line[0].max_amp"),
        ("max_a = 150", "max_a = -1", "line[0].max_a"),
        ("[[line]]", "[[lines]]", "lines"),
        ("curtailable", "curtailble", "der[0].curtailble"),
        ('name = "farm"', 'nme = "farm"', "der[0].nme"),
        ("max_share", "max_shar", "check[1].max_shar"),
        ("max_share = 0.4", "max_share = 40", "check[1].max_share"),
        ("max_pu", "maxpu", "check[2].maxpu"),
        ("open", "opn", "event[0].opn"),
    ],
)
def test_one_mistake_gives_one_error(places, right, wrong, place):
    assert places((right, wrong)) == [place]


def test_other_mistakes_are_still_listed(places):
    assert places(("max_pu", "maxpu"), ('"49"', '"490"'), ("at_s = 1", "at_s = 11"), ("max_share = 0.4", "")) == [
        "check[2].maxpu",
        "event[0].at_s",
        "check[1]",
        "check[2].nodes",
    ]


@pytest.mark.parametrize(
    ("wrong", "place"),
    [("duration = 1", "duration"), ("duration_s = -1", "duration_s"), ("duration_s = 1\nperiod_ms = 10", "period_ms")],
)
def test_nothing_is_judged_against_a_duration_or_period_that_was_refused(places, tmp_path, wrong, place):
    (tmp_path / "sun.csv").write_text("1\n" * 11)
    timed = 'profile = {file = "sun.csv"}\n[[check]]\nkind = "overshoot"\nmax_pu = 1\n[[line]]'
    assert places(("duration_s = 10", wrong), ("[[line]]", timed)) == [place]
