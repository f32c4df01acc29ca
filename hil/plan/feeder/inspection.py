"""Load a plan's feeder once, to learn what the plan can refer to."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import fallback_plant
from fallback_plant.ders import InverterSettings
from fallback_plant.geometry import Geometry
from hil.common.errors import PlantError, join_names, suggest
from hil.common.plan_context import name_problems
from hil.common.signals import bus_of, select
from hil.common.toml.schema import Problem
from hil.plan.feeder.plant import PlantSpec, bundled_feeders
from hil.plan.schema import Plan


@dataclass(frozen=True)
class FeederInfo:
    """What loading the feeder once tells us."""

    files: tuple[Path, ...]
    base_v: dict[str, float]
    v_pu: dict[str, float]  # With every setpoint at zero.
    der_nodes: tuple[tuple[str, ...], ...]
    source_pu: float
    source_base_v: float
    switches: dict[str, bool]
    devices: tuple[str, ...]
    notes: tuple[str, ...]
    node_branches: dict[str, fallback_plant.Branch]
    der_branches: tuple[tuple[fallback_plant.Branch, ...], ...]
    der_settings: tuple[InverterSettings, ...]
    geometry: Geometry | None


def plant_spec(plan: Plan) -> PlantSpec:
    ders = (
        fallback_plant.Der(
            name,
            der.bus,
            der.lower_kvar,
            der.q_max_kvar,
            within_kva(der.p_kw, der.kva),
            der.kva,
            der.response_s,
            der.replaces,
            der.var_priority,
        )
        for name, der in zip(plan.der_names(), plan.der, strict=True)
    )
    return PlantSpec(
        model=bundled_feeders().get(plan.feeder.model, Path(plan.feeder.model)),
        ders=tuple(ders),
        controls=plan.feeder.controls,
        load_noise=plan.feeder.load_noise,
        meter_noise_pu=plan.feeder.meter_noise_pu,
        period_s=plan.period_s,
        seed=plan.seed,
        optional=plan.optional_signals(),
    )


def within_kva(power: float, kva: float | None) -> float:
    """Clamp a power in kW or kvar to an inverter's rating, if it has one."""
    return power if kva is None else max(-kva, min(power, kva))


def inspect_feeder(spec: PlantSpec, problems: list[Problem], *, with_map: bool) -> FeederInfo | None:
    if not spec.model.is_file():
        hint = suggest(spec.model.name, bundled_feeders())
        problems.append(Problem(("feeder", "model"), f"{spec.model} is no file or bundled feeder{hint}"))
        return None
    try:
        with spec.build() as plant:
            return FeederInfo(
                fallback_plant.read_model(spec.model).files,
                dict(zip(plant.nodes, map(float, plant.base_v), strict=True)),
                dict(zip(plant.nodes, map(float, plant.solve([0.0] * len(spec.ders))), strict=True)),
                tuple(map(tuple, plant.der_nodes)),
                plant.source_pu,
                plant.source_base_v,
                dict(plant.switches),
                tuple(plant.devices),
                (*plant.notes, *_overload_notes(plant, spec)),
                dict(zip(plant.nodes, plant.node_branches, strict=True)),
                plant.der_branches,
                plant.der_settings,
                plant.geometry() if with_map else None,
            )
    except fallback_plant.DerError as error:
        for at, cause in error.faults.items():
            problems.append(Problem(("der", at, error.key), cause.removeprefix(f"{error.key} ")))
        # Without its DERs the feeder still serves to check the names in events and checks.
        return inspect_feeder(spec.model_copy(update={"ders": ()}), problems, with_map=False)
    except fallback_plant.ModelError as error:
        problems += [Problem(("feeder", "model"), problem) for problem in error.problems]
        return None
    except PlantError as error:
        raise PlantError(f"{spec.model}: while it was loading, {error}") from error


def _overload_notes(plant: fallback_plant.Plant, spec: PlantSpec) -> list[str]:
    """Name the transformers that the DERs' reactive power can overload, since no check watches them."""
    if not spec.ders or spec.model in bundled_feeders().values():
        return []
    plant.solve([0.0] * len(spec.ders))
    loading = {name: abs(flow) / kva for name, (flow, kva) in plant.transformer_flows().items() if abs(flow) <= kva}
    for q_kvar in ([der.q_min_kvar for der in spec.ders], [der.q_max_kvar for der in spec.ders]) if loading else ():
        with suppress(fallback_plant.SolveError):
            plant.solve([within_kva(q, der.kva) for q, der in zip(q_kvar, spec.ders, strict=True)])
            flows = plant.transformer_flows()
            loading = {name: max(share, abs(flows[name][0]) / flows[name][1]) for name, share in loading.items()}
    overloaded = [f"{name} to {share:.0%}" for name, share in loading.items() if share > 1]
    return [f"at their reactive limits the DERs load transformer {join_names(overloaded)}"] if overloaded else []


def measured_nodes(plan: Plan, nodes: tuple[str, ...], problems: list[Problem]) -> tuple[str, ...]:
    if plan.feeder.nodes is not None:
        problems += [f.under("feeder") for f in name_problems("nodes", plan.feeder.nodes, nodes, "energised node")]
        if not plan.feeder.nodes:
            problems.append(Problem(("feeder", "nodes"), "is empty"))
        return tuple(nodes[at] for at in select(nodes, plan.feeder.nodes))
    if plan.feeder.model == "ieee123-balanced":
        # Its three phases are alike, and the paper measures each bus once, the source excepted.
        return tuple(node for node in nodes if node.endswith(".1") and bus_of(node) != "150")
    return nodes
