"""The plots of active power, line currents and losses, for a plan that has them."""

from collections.abc import Iterator, Mapping

import numpy as np

from hil.record import Header
from hil.results.html.panels import BLUE, GREEN, GREY, ORANGE, RED, Panel, Picker, layer, line, style
from hil.results.html.traces import Lines


def flow_panels(header: Header, columns: Mapping[str, Lines]) -> Iterator[Panel]:
    if ders := header.optional.curtailable:
        available, limit = columns["p_available_kw"], columns["p_limit_kw"]
        set_by_harness = not header.controller_on_rig
        layers = [
            layer(available, style("available", GREY)),
            *([layer(limit, style("limit", BLUE))] if set_by_harness else []),
            *([layer(columns["p_sent_kw"], style("sent to DER", ORANGE, "dot"))] if header.injects_faults else []),
            layer(columns["p_delivered_kw"], style("delivered", GREEN, "dot")),
        ]
        deepest = int(np.maximum(available.values - limit.values, 0.0).sum(axis=0).argmax())
        note = "The most curtailed DER is shown first."
        if set_by_harness:
            note += " No limit is drawn at the most power that the DER has in the run."
        yield Panel("active-power", "Active power of", "kW", [], note, picker=Picker("DER", ders, layers, deepest))
    if lines := header.optional.lines:
        currents = columns["i_a"]
        ratings = Lines(currents.t_s[[0, -1]], np.tile(header.max_a, (2, 1)))
        layers = [layer(currents, style("current", BLUE)), layer(ratings, style("rating", RED, "dash", 1.2))]
        worst = int(np.nan_to_num(np.fmax.reduce(currents.values) / header.max_a).argmax())
        note = "The most loaded phase. The line with the highest loading is shown first."
        yield Panel("currents", "Current in", "A", [], note, picker=Picker("line", lines, layers, worst))
    if header.optional.losses:
        yield Panel("losses", "Losses", "kW", [line(columns["losses_kw"], 0, style("losses", BLUE))], height=170)
