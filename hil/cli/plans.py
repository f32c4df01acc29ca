"""Commands that look at plans without running them."""

from hil.cli.options import Assignments, OptionalRig, PlanNames, changes_from


def validate(plan: PlanNames, rig: OptionalRig = None, assignments: Assignments = None) -> None:
    """Check a plan against its feeder and a rig file, and list every fault."""
    from hil.run import load_jobs, scenario_of

    for scenario in map(scenario_of, load_jobs(plan, rig, changes_from(assignments))):
        scope = scenario.scope
        print(
            f"{scenario.path}: valid: {scope.ticks} ticks, {len(scope.nodes)} nodes, {len(scope.ders)} DERs, "
            f"{len(scenario.plan.event)} events, {len(scenario.plan.check)} checks"
        )
        for note in scenario.feeder.notes:
            print(f"Note: {note}")


def list_bundled() -> None:
    """List the bundled plans and feeders."""
    from hil.files.reading import read_toml
    from hil.plan import bundled_plans
    from hil.plan.feeders import BUNDLED, bundled_feeders

    plans = bundled_plans()
    print(f"Plans, in {BUNDLED}:")
    for name, path in plans.items():
        print(f"  {name:{max(map(len, plans))}}  {read_toml(path).get('description', '')}")
    print(f"Feeders: {', '.join(bundled_feeders())}")
    examples = sorted(path.name for path in BUNDLED.glob("rigs/*.toml"))
    print(f"Example rig files, in {BUNDLED / 'rigs'}: {', '.join(examples)}")
