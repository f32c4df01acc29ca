import pytest

from hil.common.errors import InputError
from hil.plan import load_scenario

LOAD = '[[event]]\nkind = "load"\nat_s = 1\nscale = 2'


def test_link_keys_add_one_event_for_the_whole_run(write_plan):
    short = load_scenario(write_plan(), {"link.delay_s": 0.2, "link.loss": 0.1}).plan
    written = write_plan('[[event]]\nkind = "link"\nat_s = 0\ndelay_s = 0.2\nloss = 0.1')
    assert short == load_scenario(written).plan


def test_the_added_event_and_the_plans_own_leave_each_other_alone(write_plan):
    load, link = load_scenario(write_plan(LOAD), {"link.loss": 0.1, "event.at_s": 0.5}).plan.event
    assert (load.kind, load.at_s, link.kind, link.at_s) == ("load", 0.5, "link", 0)


def test_the_callers_list_of_events_does_not_grow(write_plan):
    changes = {"event": [], "link.loss": 0.1}
    assert len(load_scenario(write_plan(LOAD), changes).plan.event) == 1
    assert changes["event"] == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link.loss": 2}, "--set link.loss: should be less than or equal to 1"),
        ({"link.los": 0.1}, "--set link.los: unknown key; did you mean 'loss'"),
        ({"link.kind": "load"}, "--set link.kind: "),
        ({"event.loss": 0.1}, "--set event.loss: changes nothing, as the plan has no event"),
        ({"event[0].loss": 0.1}, "the plan has no event"),
        ({"event.loss": 0.1, "link.delay_s": 1}, "the plan has no event"),
        ({"check": [], "check.after_s": 1}, "the plan has no check"),
        ({"controller.node.weight": 2}, "the plan has no node"),
        ({"feeder.nodes": [], "feeder.nodes.x": 1}, "changes nothing"),
    ],
)
def test_a_change_that_is_wrong_or_reaches_nothing_is_refused(write_plan, changes, message):
    with pytest.raises(InputError) as caught:
        load_scenario(write_plan(), changes)
    assert message in str(caught.value)


def test_a_new_kind_drops_the_old_kinds_keys_from_the_node_tables_too(write_plan):
    plan = write_plan(controller='kind = "band"\nnode = [{nodes = "end", min_pu = 0.97, weight = 2}]')
    (node,) = load_scenario(plan, {"controller.kind": "none"}).plan.controller.node
    assert (node.nodes, node.weight) == (["end"], 2)
