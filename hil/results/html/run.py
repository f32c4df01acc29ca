"""A run's report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import tomli_w

from hil.common.output import to_builtin
from hil.results.html import regulation
from hil.results.html.flows import flow_panels
from hil.results.html.model_check import model_check_panels
from hil.results.html.moments import report_map
from hil.results.html.page import Figure, write_page
from hil.results.html.panels import Panel, figure, marks
from hil.results.html.paper import paper_plots
from hil.results.html.timing import timing_plots
from hil.results.html.traces import Voltages, trace_baselines, trace_columns, trace_voltages
from hil.results.verdict import Result, describe_model_check


@dataclass(frozen=True)
class _Section:
    heading: str
    panels: Sequence[Panel]
    note: str = ""
    histograms: Mapping[str, Figure] = field(default_factory=dict)


def write_report(result: Result, path: Path) -> None:
    """Write one HTML file that works offline, from any record: a killed run's and an empty one too."""
    record = result.record
    end_s = float(record.times_s(result.timing.ticks))
    sections: list[_Section] = []
    figures: dict[str, Figure] = {}
    if record.rows:
        found = trace_voltages(result)
        sections, shared = _sections(result, found, end_s), marks(result, found.bands, end_s)
        for section in sections:
            figures |= {panel.key: figure(panel, shared, end_s) for panel in section.panels} | dict(section.histograms)
    panels = [panel for section in sections for panel in section.panels]
    write_page(
        path,
        "run.html",
        title=f"{result.verdict}: {result.plan.name}",
        figures=list(figures.values()),
        index={key: at for at, key in enumerate(figures)},
        sections=sections,
        pickers={panel.key: vars(panel.picker) for panel in panels if panel.picker},
        map=report_map(result),
        result=result,
        end_s=end_s,
        # The first release stored a controller's setting of inf or nan as null, which TOML cannot hold.
        plan_text=tomli_w.dumps(to_builtin(record.header.plan, lambda value: "unknown" if value is None else value)),
    )


def _sections(result: Result, found: Voltages, end_s: float) -> list[_Section]:
    header = result.record.header
    columns, baselines = trace_columns(result), trace_baselines(result.record)
    panels = [
        regulation.envelope(found, baselines, end_s),
        regulation.node(header, found, columns, baselines, end_s),
        *regulation.setpoints(header, columns),
        *flow_panels(header, columns),
        regulation.error(found, baselines),
        *regulation.inputs(header, columns),
    ]
    note = "Drag to zoom every plot, and double-click to go back. Grey marks an event; red, time outside a band"
    note += " or the worst moment of a failed check."
    if bin_s := found.overall.bin_s:
        note += f" Each {bin_s:g} s is drawn as its least and its greatest value, so no extreme is hidden."
    sections = [
        _Section("Regulation", panels, note),
        _Section("Controller diagnostics", *regulation.health(header, columns, baselines)),
    ]
    if check := result.record.ending.model_check:
        outcome = f"Model check {describe_model_check(check)}."
        sections.insert(1, _Section("Rig and model", model_check_panels(check), outcome))
    if result.plan.controller.kind == "paper":
        sections.append(_Section("The paper's plots", *paper_plots(result, found, baselines)))
    if header.mode != "fast":
        panel, histograms = timing_plots(result)
        sections.append(_Section("Timing", [panel], histograms=histograms))
    return [section for section in sections if section.panels or section.note]
