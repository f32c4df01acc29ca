import numpy as np
import pytest

from hil.common.errors import InputError
from hil.plan import bundled_plans, load_scenario


def load_scale(write_plan, keys, duration_s):
    scenario = load_scenario(write_plan(f'[[event]]\nkind = "load"\nat_s = 0\n{keys}', duration_s=duration_s))
    return np.array([scenario.timeline.at(tick).inputs[0] for tick in range(scenario.context.ticks)])


def test_a_swing_is_a_sine(write_plan):
    found = load_scale(write_plan, "scale = 0.8\nswing = 0.3\nswing_period_s = 2", 2)
    assert found[[0, 5, 10, 15]] == pytest.approx([0.8, 1.1, 0.8, 0.5])


def test_a_wander_has_the_spread_and_the_memory_asked_for(write_plan):
    found = load_scale(write_plan, "scale = 1\nwander = 0.1\nwander_s = 1", 4000)
    assert (found.mean(), found.std()) == pytest.approx((1, 0.1), abs=0.006)
    assert np.corrcoef(found[:-10], found[10:])[0, 1] == pytest.approx(1 / np.e, abs=0.05)


def test_a_switch_cuts_a_section_off_and_a_tie_brings_it_back(run_fast):
    events = [{"kind": "switch", "at_s": 0.1, "open": "Line.SW5"}, {"kind": "switch", "at_s": 0.2, "close": "sw7"}]
    record = run_fast(
        bundled_plans()["ieee123"], duration_s=0.3, event=events, check=[], controller__kind="none"
    ).record
    before, cut_off, tied = record.column("v_pu")[:, record.header.nodes.index("101.1")]
    assert (before > 0.85, cut_off, tied > 0.85) == (True, 0, True)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('open = "fed"', "event[0].open: the feeder has no line 'fed'; did you mean 'feed'?"),
        ("", "event[0]: operates nothing"),
        ('open = "feed"\nclose = "FEED"', "'feed' is in open too"),
    ],
)
def test_a_switch_event_is_checked_against_the_feeder(write_plan, keys, expected):
    with pytest.raises(InputError) as refused:
        load_scenario(write_plan(f'[[event]]\nkind = "switch"\nat_s = 0\n{keys}'))
    assert expected in str(refused.value)


@pytest.mark.parametrize(("until_s", "noted"), [(2, True), (1.5, False)])
def test_an_event_that_an_inherited_one_overrides_throughout_is_noted(write_plan, tmp_path, until_s, noted):
    event = '[[event]]\nkind = "load"\nat_s = 1\n'
    write_plan(f"{event}scale = 0.5\nuntil_s = {until_s}", name="base")
    (plan := tmp_path / "heavier.toml").write_text(f'extends = "base.toml"\n{event}scale = 2')
    scenario = load_scenario(plan)
    assert scenario.timeline.at(19).inputs[0] == (0.5 if noted else 2)
    notes = [note.partition(",")[0] for note in scenario.notes() if note.startswith("event")]
    assert notes == ["event[0] never sets load_scale"] * noted
