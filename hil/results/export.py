"""A record as a flat table, a row a tick."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np

from hil.record import Record
from hil.signals import Floats, signals

_SCALARS = ("late_us", "link_us", "compute_us", "age_us", "plant_t_s")
_BY_NAME = ("v_pu", "q_kvar", "q_delivered_kvar", "v_seen_pu", "q_sent_kvar")


def column_names(record: Record) -> list[str]:
    header = record.header
    named = (name for column in _BY_NAME for name in signals(column, header.labels()[column]))
    return ["t_s", *named, *_SCALARS, *header.inputs, *header.devices, *signals("health", header.health)]


def blocks(record: Record) -> Iterator[Floats]:
    """Yield the table for some rows at a time, in the order of `column_names`."""
    order = ("t_s", *_BY_NAME, *_SCALARS, "inputs", "positions", "health")
    for chunk in record.chunks(*order):
        yield np.column_stack([chunk[name] for name in order])


def write_csv(record: Record, path: Path) -> None:
    # Every name starts with our own prefix, so a spreadsheet never takes a user's name for a formula.
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(column_names(record))
        for block in blocks(record):
            table.writerows(cast(list[list[float]], block.tolist()))
