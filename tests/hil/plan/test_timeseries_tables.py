"""Plain tables: their values, their times, and what is refused."""

import re
from datetime import date, datetime, time, timedelta

import numpy as np
import pytest

from hil.common.errors import InputError

VALUES = [0.5, 0.75, 1.0]


def timed(*times, header="time,pv"):
    return "\n".join([header, *(f"{at},{value}" for at, value in zip(times, VALUES, strict=True))])


def sheet(*times):
    return {"Data": [["Time", "PV"], *zip(times, VALUES, strict=True)]}


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("0.5\n0.75\n1\n\n\n", {}),
        ("0,5\r0,75\r1", {}),
        ("PV\n0,50\n0,75\n1,00", {}),
        ('"0,5"\n"0,75"\n"1"', {}),
        ("0.5,\n0.75,\n1,\n,\n", {}),
        ("Roof array, 2024\n\nPV\n[kW]\n0.5\n0.75\n1", {}),
        ("Roof array\n\n0.5\n0.75\n1", {}),
        ("pv\r\r\n0.5\r\r\n0.75\r\r\n1\r\r\n", {}),
        ("50%\n75 %\n100%", {}),
        ("PV (%)\n50\n75\n100", {"scale": 0.01}),
        (",pv\n7,0.5\n\n8,0.75\n9,1", {}),
        (",0\n0,0.5\n1,0.75\n2,1", {}),
        ("0.5\n\n0.75\n1", {"empty_rows": "skip"}),
        ("a,PV_kW\n9,0.5\n9,0.75\n9,1", {"column": "pv (kw)"}),
        ("9,0.5\n9,0.75\n9,1", {"column": 2}),
        ("a;Мощность\n9;0,5\n9;0,75\n9;1".encode("cp1251"), {"column": "Мощность"}),
        ("500\n750\n1.000", {"decimal": ",", "scale": 0.001}),
        ("pv\n500.0\n750.0\n1,000.0", {"scale": 0.001}),
        ("500,0\n750,0\n1\u00a0000,0", {"scale": 0.001, "decimal": ","}),
        (timed(5, 5, 5), {"time_column": "none"}),
        ({"Notes": [["From the roof"]], "Data": [[], [None, "PV"], [None, 0.5], [None, "0,75"], [None, 1]]}, {}),
        ({"A": [[1], [2]], "B": [[0.5], [0.75], [1]]}, {"sheet": "b"}),
    ],
)
def test_values_without_times_are_a_second_apart(load, content, keys):
    found = load(content, 2, **keys)
    assert found.t_s.tolist() == [0, 1, 2]
    assert found.values == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("0,0.5\n60,0.75\n\n120,1", {}),
        ("sep=;\nZeit;PV\n0;0,5\n60;0,75\n120;1", {}),
        ("Site,Roof\nLatitude,35.2\npv,t,Remarks\n0.5,0,ok\n0.75,60,ok\n1,120,ok", {}),
        (",time,pv\n0,0,0.5\n1,60,0.75\n2,120,1", {}),
        (timed(100, 160, 220), {"step_s": 60}),
        (timed(0, 60, 120, header="time,49"), {"column": 49}),
        (timed(0, 1, 2, header="Time (min),pv"), {}),
        (timed(0, 1, 2, header="TIME,PV\nmin,kW"), {}),
        ("minute,hour,pv\n0,0,0.5\n1,0.0167,0.75\n2,0.0333,1", {}),
        (timed("1059", "1100", "1101"), {"time_unit": "hhmm", "max_gap_s": 41}),
        (timed(0, 60000, 120000, header="# t_ms,pv"), {}),
        (timed(0, 1, 2, header="x,y"), {"time_column": "x", "time_unit": "min"}),
        (timed(1706745600, 1706745660, 1706745720), {}),
        (timed(45292, 45292.000694444, 45292.001388889), {"time_unit": "d"}),
        (timed("23:59", "0:00", "0:01"), {}),
        (timed("11:59:00 AM", "12:00:00 PM", "12:01:00 PM"), {}),
        (timed("00:30", "01:30", "02:30", header="Time (mm:ss),pv"), {}),
        (timed("0 days 23:59:00", "1 days 00:00:00", "1 days 00:01:00"), {}),
        (timed("2024-03-31T01:59+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:01Z"), {}),
        (timed("2024/03/31 01:59 +0100", "2024/03/31 03:00 +0200", "2024/03/31 01:01 UTC"), {}),
        (timed("01/02/2024 10:00", "01/02/2024 10:01", "01/02/2024 10:02"), {}),
        (timed("01/02/24 23:59", "02/02/24", "02/02/24 00:01"), {}),
        (timed("31-Jan-24 23:59", "31-Jan-24 24:00", "1-Feb-24 00:01"), {}),
        (timed("31.01.2024,23:59", "01.02.2024,00:00", "01.02.2024,00:01", header="Datum,Uhrzeit,PV"), {}),
        (sheet(*(datetime(2024, 1, 31, 23, 59) + timedelta(minutes=at) for at in range(3))), {}),
        (sheet(time(23, 59), timedelta(hours=24), timedelta(hours=24, minutes=1)), {}),
        ({"S": [[date(2024, 1, 31), time(0, at), value] for at, value in enumerate(VALUES)]}, {}),
    ],
)
def test_every_way_to_write_minutes_gives_the_same_series(load, content, keys):
    found = load(content, 120, **keys)
    assert found.t_s == pytest.approx([0, 60, 120])
    assert found.values == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("time,pv\n", {}, "row 1: .*no rows of numbers"),
        ("pv\n987\n1.234", {}, r'row 3: .*decimal = "\." for 1.234, or "," for 1234'),
        ("t;pv\n0;1,234\n1;2,345", {}, "row 2: .*decimals or thousands"),
        ("0,5\n1,6\n2,7", {}, "row 1: .*one number or two; set decimal"),
        ("t;pv\n0;0,5\n1;0.7", {}, "row 3: .*decimal mark"),
        ("t,pv\n0,0,5\n1,0,7", {"column": "pv"}, "row 2: has more than the table's 2 columns"),
        ("0.5\n0.6\n0,7\n0.8", {}, "row 3: "),
        ("t,a,b\n0,1,2\n1,1,2", {}, "row 1: .*'a', 'b'; name one with `column`"),
        ("t,solar\n0,1\n1,1", {"column": "sollar"}, "row 1: .*did you mean 'solar'"),
        ("a,a\n5,1\n5,1", {"column": "a"}, "column = 1 or 2"),
        (timed(0, 60, 120, header="x,y"), {"column": "y"}, "row 1: .*time_column = 1"),
        (timed(0, 60, 120), {"step_s": 1}, "row 3: .*steps by 60 s, but step_s is 1"),
        (timed(0, 1, 2, header="Time (weeks),pv"), {}, "row 2: .*time_unit"),
        (timed(45292, 45292.25, 45292.5), {}, "row 2: .*time_unit"),
        (timed(0, 0.000694, 0.001389), {}, "row 2: .*time_unit"),
        (timed(1706745600000, 1706745601000, 1706745602000), {}, "row 2: .*time_unit"),
        (timed("01/01/2024", "02/01/2024", "03/01/2024"), {}, 'row 3: .*date_order = "dmy" or "mdy"'),
        (timed("28/02/2023", "29/02/2023", "01/03/2023"), {}, "row 3: .*has no date"),
        (timed("2024-01-01 10:00Z", "2024-01-01 10:01", "2024-01-01 10:02"), {}, "row 3: .*time zone"),
        (timed(0, 1, 3), {}, "row 4: a gap: .*max_gap_s = 2"),
        (timed(2, 1, 0, header="t,pv"), {"column": "pv"}, "row 3: time runs backwards"),
        (timed("00:15", "00:30", "00:45", header="Time (min),pv"), {}, "row 2: .*hours or minutes"),
        pytest.param("pv,load\n" + ",1\n" * 300 + "2,1", {}, "'pv', 'load'; name one", id="starts late"),
        (timed(0, 1, 1), {}, "row 4: time does not advance"),
        (timed("10:00", "10:01", "09:02"), {}, "row 4: time runs backwards"),
        (timed(0, "", 2), {}, "row 3: .*gap"),
        ("t,pv\n0,\n1,2\n2,3", {}, "row 2: .*gap"),
        ("0,n/a\n1,2\n2,3", {}, "row 1: 'n/a'"),
        ("0.5\n\n0.75\n1", {}, 'row 2: is empty.*empty_rows = "skip"'),
        ("pv\n\n0.75\n1", {}, "row 2: is empty"),
        (",pv\n0,0.5\n1,0.5\n3,0.5", {}, "row 4: a gap"),
        ("NaN\n0.75\n1", {}, "row 1: 'NaN'"),
        ("pv\nabout 0.5\n0.75\n1", {}, "row 2: 'about 0.5'"),
        ("1\n1e999", {}, "row 2: .*too large"),
        ("50%\n0.75", {}, "row 2: .*percent sign"),
        ("PV (%)\n50\n75", {}, "row 1: .*scale = 0.01"),
        ('t,pv,note\n0,1,"a\n1,1,b\n2,1,c', {}, "row 2: .*quotation mark"),
        ("1\n2\n3", {"start_s": 2.5}, "row 3: the profile ends at 2 s, before the run does, at 2.5 s.*`start_s`"),
        (b"\xd0\xcf\x11\xe0 and so on", {}, "damaged workbook"),
        (b"PK\x03\x04 and so on", {}, "damaged workbook"),
        ({"A": [[1], [2]], "B": [[1], [2]]}, {}, "'A', 'B'; name one with `sheet`"),
        ({"A": [["pv"], ["=1+1"], [2]]}, {}, "row 2: the formula '=1\\+1' has no saved value"),
        ({"A": [[1], [2], [], [3]]}, {}, "row 3: is empty"),
    ],
)
def test_what_is_unclear_or_wrong_is_refused_with_row_and_fix(load, content, keys, message):
    with pytest.raises(InputError, match=f"^{re.escape(str(load.path))}: .*{message}"):
        load(content, **keys)


def test_values_are_scaled_shifted_and_interpolated(load):
    found = load("t,pv\n0,0\n10,100\n50,20", 45, start_s=5, scale=0.01, max_gap_s=40)
    assert found.at(np.array([0, 5, 25, 45.0])) == pytest.approx([0.5, 1, 0.6, 0.2])


def test_date_order_settles_days_against_months(load):
    content = timed("01/01/2024", "02/01/2024", "03/01/2024")
    assert (load(content, date_order="dmy").t_s / 86400).tolist() == [0, 1, 2]
    assert (load(content, date_order="mdy").t_s / 86400).tolist() == [0, 31, 60]
