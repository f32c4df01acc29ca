"""The plots of voltages, setpoints, error, inputs and the controller's diagnostics."""

from collections.abc import Iterator, Mapping

import numpy as np

from hil.common.signals import Floats
from hil.record import Header
from hil.results.html.page import number
from hil.results.html.panels import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Panel, Picker, Trace, layer, line, style
from hil.results.html.traces import Band, BaselineTraces, Lines, Voltages

NO_CONTROL = style("no control", GREY, width=1.2)
_LIMIT = style("limits", RED, "dash", 1.2) | {"legendgroup": "limits"}
_HIDDEN = {"showlegend": False}
_LOG_ABOVE_RATIO = 1e3


def envelope(found: Voltages, baselines: BaselineTraces | None, end_s: float) -> Panel:
    traces = _between(baselines.uncontrolled, NO_CONTROL, "rgba(139,149,161,0.16)") if baselines else []
    traces += _between(found.overall, style("this run", BLUE), "rgba(26,95,168,0.18)")
    traces += [_band(band, end_s) for band in found.bands]
    note = "The lowest and the highest of all measured nodes."
    if baselines:
        note += " No control is the same feeder and noise with every setpoint at zero, at sampled ticks."
    return Panel("envelope", "Voltage envelope", "pu", traces, note, height=340)


def node(
    header: Header, found: Voltages, columns: Mapping[str, Lines], baselines: BaselineTraces | None, end_s: float
) -> Panel:
    layers = [layer(baselines.uncontrolled_nodes, NO_CONTROL)] if baselines else []
    if seen := columns.get("v_seen_pu"):
        layers.append(layer(seen, style("seen by controller", ORANGE, width=1)))
    layers.append(layer(found.nodes, style("this run", BLUE), found.detail))
    # `meta` tells run.js which nodes a band is for.
    bands = [
        _band(band, end_s) | ({"meta": band.nodes} if len(band.nodes) < len(header.nodes) else {})
        for band in found.bands
    ]
    note = f"The worst node is shown first: {header.nodes[found.worst]}."
    if found.detail:
        note += f" All but the worst {len(found.detail)} nodes are in bins of {found.nodes.bin_s:g} s."
    return Panel("node", "Voltage at", "pu", bands, note, picker=Picker("node", header.nodes, layers, found.worst))


def setpoints(header: Header, columns: Mapping[str, Lines]) -> Iterator[Panel]:
    if not header.ders:
        return
    low, high = columns["q_min_kvar"], columns["q_max_kvar"]
    if header.controller_on_rig:
        heading, details = "Delivered power of", "its own limits"
        layers = [layer(columns["q_delivered_kvar"], style("delivered", BLUE))]
    else:
        heading, details = "Setpoints of", "its own limits and what it delivered"
        layers = [
            layer(columns["q_kvar"], style("setpoint", BLUE)),
            layer(columns["q_delivered_kvar"], style("delivered", GREEN, "dot")),
            *([layer(columns["q_sent_kvar"], style("sent to DER", ORANGE, "dot"))] if header.injects_faults else []),
        ]
    layers += [layer(high, _LIMIT), layer(low, _LIMIT | _HIDDEN)]
    widest = Lines(low.t_s, np.column_stack((low.values.min(axis=1), high.values.max(axis=1))))
    overview = [line(widest, 0, _LIMIT | {"name": "widest limits"}), line(widest, 1, _LIMIT | _HIDDEN)]
    several = len(header.ders) > 1
    note = "Positive is injection." + several * f" Choose one DER to see {details}."
    if low.bin_s:
        note += f" In bins of {low.bin_s:g} s."
    picker = Picker("DER", header.ders, layers, overview=overview if several else None)
    yield Panel("setpoints", heading, "kvar", [], note, height=300, picker=picker)


def error(found: Voltages, baselines: BaselineTraces | None) -> Panel:
    traces = [line(found.overall, 2, style("this run", BLUE))]
    if baselines:
        optimum = style("optimum", GREEN, width=1)
        traces = [line(baselines.uncontrolled, 2, NO_CONTROL), *traces, line(baselines.optimal, 2, optimum)]
    note = "Voltage less target, squared, and averaged over the measured nodes."
    return Panel("error", "Mean square error", "pu²", traces, note, log=True)


def inputs(header: Header, columns: Mapping[str, Lines]) -> Iterator[Panel]:
    layers = [
        layer(columns[column], style(name, PURPLE), first=first)
        for column, name, first in (("inputs", "input", 0), ("positions", "position", len(header.inputs)))
        if column in columns
    ]
    # Taps that never move are not worth a plot.
    if header.inputs or (layers and not all(map(_is_constant, columns["positions"].values.T))):
        picker = Picker("signal", header.inputs + header.devices, layers)
        yield Panel("inputs", "Input or tap", "", [], height=170, picker=picker)


def health(header: Header, columns: Mapping[str, Lines], baselines: BaselineTraces | None) -> tuple[list[Panel], str]:
    """Return a small plot for each diagnostic that changed, and a sentence on those that did not."""
    panels, constant = [], []
    if baselines and len(baselines.estimate_error.t_s):
        dots = line(baselines.estimate_error, 0, style("error", BLUE) | {"mode": "markers", "cliponaxis": False})
        note = "Relative error of the estimated sensitivities, at sampled ticks."
        panels.append(Panel("estimate", "Estimate error", "", [dots], note, height=150))
    for at, name in enumerate(header.health):
        values = columns["health"].values[:, at]
        if _is_constant(values):
            constant.append(f"{name} = {number(np.fmax.reduce(values))}")
            continue
        # A log axis would hide a zero, so it is only for what stays above zero once it has left it.
        begun = values[np.argmax(values > 0) :]
        wide = np.nanmin(values) >= 0 and np.nanmax(begun) / _LOG_ABOVE_RATIO > np.nanmin(begun) > 0
        trace = line(columns["health"], at, style(name, BLUE, width=1.1))
        panels.append(Panel(f"health-{at}", name, "", [trace], height=150, log=bool(wide)))
    return panels, f"Constant throughout: {', '.join(constant)}." if constant else ""


def _is_constant(values: Floats) -> bool:
    return not np.fmin.reduce(values) < np.fmax.reduce(values)


def _between(overall: Lines, look: Trace, fill: str) -> list[Trace]:
    look = look | {"legendgroup": look["name"]}
    return [line(overall, 0, look | _HIDDEN), line(overall, 1, look | {"fill": "tonexty", "fillcolor": fill})]


def _band(band: Band, end_s: float) -> Trace:
    check = band.check
    ends_s = [check.after_s, max(check.after_s, min(check.until_s or end_s, end_s))]
    edges = {"x": [*ends_s, None, *ends_s], "y": [check.min_pu, check.min_pu, None, check.max_pu, check.max_pu]}
    return style(band.name, RED, "dash", 1.2) | edges | {"hoverinfo": "skip"}
