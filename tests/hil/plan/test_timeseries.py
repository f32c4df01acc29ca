"""Time series that Hypothesis generates."""

from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.common.errors import InputError


@settings(max_examples=60)
@given(
    hundredths=st.lists(st.integers(-9800, 9 * 10**5), min_size=2, max_size=12),  # No marker of a missing value.
    repeats=st.sampled_from([1, 1, 1, 90]),
    step_s=st.sampled_from([1, 15, 60, 900]),
    start=st.datetimes(datetime(2001, 1, 1), datetime(2040, 1, 1)),
    stamp=st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %X", "s", ""]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.booleans(),
    trailing=st.booleans(),
)
def test_a_series_survives_being_saved(
    load, hundredths, repeats, step_s, start, stamp, marks, encoding, newline, title, trailing
):
    values, (separator, decimal) = np.array(hundredths * repeats) / 100, marks
    rows = [["Time", "Güte"]]
    for at, value in enumerate(values):
        when = str(at * step_s) if stamp in "s" else (start + timedelta(seconds=at * step_s)).strftime(stamp)
        rows.append([when, f"{value:.2f}".replace(".", decimal)])
    lines = ["Café roof", ""] * title + [separator.join(row[not stamp :] + [""] * trailing) for row in rows]
    found = load(newline.join(lines).encode(encoding), **({} if stamp else {"step_s": step_s, "decimal": decimal}))
    assert found.values.tolist() == values.tolist()
    assert found.t_s.tolist() == [at * step_s for at in range(len(values))]


_CELLS = [
    "",
    "0",
    "1",
    "2",
    "12",
    "31",
    "2020",
    "1100",
    "-9999",
    "1e308",
    "NaN",
    "x",
    "10:00",
    "1/2/2024",
    "2024-01-31",
]
_NAMES = ["Year", "Month", "Day", "DOY", "Hour", "Minute", "Time", "Date", "pv", ""]


@settings(max_examples=150, derandomize=True)
@given(st.data(), st.integers(1, 5), st.sampled_from(",; "), st.sampled_from([None, 0, 60]))
def test_any_table_gives_a_series_or_a_message(load, data, width, separator, last_t_s):
    names, cells = (st.lists(st.sampled_from(each), min_size=width, max_size=width) for each in (_NAMES, _CELLS))
    rows = [data.draw(names), *data.draw(st.lists(cells, min_size=1, max_size=5))]
    with suppress(InputError):
        found = load("\n".join(map(separator.join, rows)), last_t_s, column=width)
        assert np.isfinite(found.values).all()
        assert (np.diff(found.t_s) > 0).all()
