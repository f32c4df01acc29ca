import re
import zipfile
from contextlib import suppress
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.commands.plans import validate
from hil.common.errors import InputError
from hil.plan.timeseries import Profile, cells, load_series, longest_stretch, read_samples, samples, workbook

VALUES = [0.5, 0.75, 1.0]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Load text, bytes, or a workbook given as {sheet: rows}. The suffix never says which."""
    path = tmp_path_factory.mktemp("profiles") / "sun.dat"

    def load(content, last_t_s=None, **keys):
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        elif content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_series(Profile(file=str(path), **keys), last_t_s)

    load.path = path
    return load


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


def test_a_number_stored_in_a_workbook_has_no_locale(load):
    assert load({"A": [[1.234], [2.345]]}, decimal=",").values.tolist() == [1.234, 2.345]


@pytest.mark.parametrize("saved", [7, 0])
def test_a_formula_gives_its_saved_value_unless_that_is_a_placeholder(load, saved):
    with pytest.raises(InputError):
        load({"A": [[1], ["=3+4"]]})
    with zipfile.ZipFile(load.path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(load.path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % saved, data))
    if saved:
        assert load(None).values.tolist() == [1, 7]
    else:
        with pytest.raises(InputError, match="row 2: the formula"):
            load(None)


def test_an_opendocument_file_is_read(load):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = "".join(f"<table:table-row>{cell.format(value)}</table:table-row>" for value in VALUES)
    with zipfile.ZipFile(load.path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="A">{rows}</table:table>')
    assert load(None).values.tolist() == VALUES


def test_a_far_off_cell_is_refused_before_it_takes_all_memory(load):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(load.path)
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        load(None)


@pytest.mark.parametrize(
    ("module", "limit", "content"),
    [
        (samples, "MAX_BYTES", "11\n12\n13\n"),
        (cells, "MAX_ROWS", "21\n22\n23\n"),
        (cells, "MAX_CELLS", "t,v\n0,1\n"),
        (cells, "MAX_COLUMNS", "t,a,b\n0,1,1\n"),
        (cells, "MAX_ROWS", {"A": [[31], [32], [33]]}),
        (workbook, "MAX_UNPACKED_BYTES", {"A": [[41], [42]]}),
    ],
)
def test_a_file_past_a_limit_is_refused(load, monkeypatch, module, limit, content):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="the limit of"):
        load(content)


def test_a_shared_file_is_parsed_once_and_again_when_it_changes(load, monkeypatch):
    parsed, find_table = [], samples.find_table
    monkeypatch.setattr(samples, "find_table", lambda *given: parsed.append(1) or find_table(*given))
    content = "t,a,b,c,d,e,f,g,h,k\n0,1,2,3,4,5,6,7,8,9\n1,1,2,3,4,5,6,7,8,9"
    assert [load(content, column=name).values[0] for name in "abcdefghk"] == list(range(1, 10))
    assert len(parsed) == 1
    assert load(content.replace("9", "0"), column="k").values[0] == 0


def test_the_file_is_found_in_any_letter_case(load):
    load("1\n2")
    assert load_series(Profile(file=str(load.path.with_name("SUN.DAT"))), 1).values.tolist() == [1, 2]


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


def epw(*rows):
    head = ["LOCATION,Here", *(f"PART {at},0" for at in range(6)), "DATA PERIODS,1,1,Data,Monday,1/1,12/31"]
    return "\n".join(head + [f"{when},60,?9,4,2,70,99000,0,1400,300,{ghi},7,8" for when, ghi in rows])


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (epw(("1999,1,31,23", 5), ("1999,1,31,24", 7), ("1987,2,1,1", 9)), "GHI"),
        (epw(("1996,2,28,24", 5), ("2004,3,1,1", 7), ("2004,3,1,2", 9)), "Global Horizontal Radiation"),
        (
            "Date (MM/DD/YYYY),Time,GHI (W/m^2),GHI source\n02/28/1996,23:00,5,1\n"
            "02/28/1996,24:00,7,1\n03/01/1990,01:00,9,1",
            "GHI",
        ),
        (
            "month,year\n1,2018\ntime(UTC),T2m,G(h)\n20180131:2200,1,5\n"
            "20180131:2300,1,7\n20070201:0000,1,9\n\nT2m: air",
            "GHI",
        ),
        (
            "Source,Zone\nNSRDB,-7\nYear,Month,Day,Hour,Minute,GHI\n2019,12,31,23,30,5\n2020,1,1,0,30,7\n2020,1,1,1,30,9",
            None,
        ),
        ("Size:,4\nMonth,Day,Hour,AC (W)\n2,28,22,5\n2,28,23,7\n3,1,0,9\nTotals, , ,21", "AC"),
        ("Year,DOY,MST,P\n2020,9,2300,5\n2020,10,0,7\n2020,10,100,9\n2020,10,200,9", "P"),
        ("Date,Hour Ending,MW\n2024-01-01,23,5\n2024-01-01,24,7\n2024-01-02,1,9", None),
        ("Date,Time,P\n2024-01-01 00:00:00,22:00,5\n2024-01-01 00:00:00,23:00,7\n2024-01-02 00:00:00,00:00,9", None),
        ("Day,Hour,P\n2,47,5\n3,48,7\n3,49,9", None),
        ("Day,Hour,P\n31,23,5\n1,0,7\n1,1,9", None),
        ("time_s,Hour,Minute,P\n0,0,0,5\n3600,0,0,7\n7200,0,0,9", "P"),
        (
            "MTU,Solar - Actual [MW],Wind\n"
            + "".join(f"01.06.2024 0{h}:00 - 01.06.2024 0{h + 1}:00 (CET),{5 + 2 * h},1\n" for h in range(3)),
            "Solar",
        ),
        ("Time,P\n00:00-01:00,5\n01:00-02:00,7\n02:00-03:00,9", None),
        (
            "# Period;P\n"
            + "".join(f"2020-06-01T0{h}:00:00.0/2020-06-01T0{h + 1}:00:00.0;{5 + 2 * h}\n" for h in range(3)),
            None,
        ),
        (
            "Datum bis;Datum von;P\n"
            + "".join(f"01.06.2024 0{h * h}:30;01.06.2024 0{h}:00;{5 + 2 * h}\n" for h in range(3)),
            None,
        ),
        ("DATE,START TIME,END TIME,USAGE\n1/13/24,22:00,22:59,5\n1/13/24,23:00,23:59,7\n1/14/24,00:00,00:59,9", None),
        (";A;A\n;Yield;Power\n;Analog;Analog\nhh:mm;kWh;kW\n10:00;1;5\n11:00;1;7\n12:00;1;9", "Power"),
        (
            "TIMESTAMP_START,TIMESTAMP_END,P\n202401312300,202402010000,5\n202402010000,202402010100,7\n202402010100,202402010200,9",
            None,
        ),
        ("! a day\nNew Loadshape.a mult=(1 1)\nNew Loadshape.b npts=3 minterval=60\n~ mult=[5, 7 9 11] ! kW", "B"),
        ("new loadshape.a interval=0 hour=(1 2 3) mult=(50 70 90) pbase=10 action=normalize", None),
        ("hour,P (total) [Wh],P [W]\n1,1,5\n2,1,7\n3,1,9", "P"),
        ("Time,Date,P\n22:00,12/01/2024,5\n23:00,12/01/2024,7\n00:00,12/02/2024,9", None),
        ("Day,Hour,P\n1,22,5\n1,23,7\n2,24,9", None),
        ("Time,P\n0900,5\n1000,7\n1100,9\n1200,9", None),
        ("time,P\n2024-01-01 12:00,9\n2024-01-01 11:00,7\n2024-01-01 10:00,5", None),
        ("  hour   P (kW)\n  1  5\n  2  7\n  3  9", None),
        ("time P\n2024-01-01 10:00 5,0\n2024-01-01 11:00 7,0\n2024-01-01 12:00 9,0", None),
        ("date time P\n2024-01-01 10:00 5\n2024-01-01 11:00 7\n2024-01-01 12:00 9", None),
        ("hour,P\n1,5\n2,7\n3,9\nTotal,21\nMax,9\n* estimated", None),
    ],
)
def test_exports_play_with_only_a_column(load, content, column):
    found = load(content, 7200, column=column)
    assert found.t_s.tolist() == [0, 3600, 7200]
    assert found.values.tolist() == [5, 7, 9]


def test_a_total_below_a_long_table_is_not_played(load):
    for count in (499, 500, 501, 1000):
        assert len(load("day,pv\n" + "Mon,1\n" * count + "Total,9\nSource: meter").values) == count


@pytest.mark.parametrize(
    "flaw", ["03:00,", "03:00,NaN", "03:00,-9999", "03:00,oops", "3 h,4", "02:00,4", "", "01:30,4"]
)
def test_a_flaw_matters_only_inside_the_run(load, flaw):
    rows = [f"0{hour}:00,{hour + 1}" for hour in range(8)]
    content = "\n".join(["time,P", *rows[:3], flaw, *rows[4:]])
    assert load(content, 3600).values.tolist() == [1, 2]
    assert load(content, 3600, start_s=4.5 * 3600).at(np.array([0, 3600])).tolist() == [5.5, 6.5]
    with pytest.raises(InputError, match=r"row [56]: "):
        load(content, 4 * 3600)


def test_a_time_that_comes_again_later_is_refused(load):
    with pytest.raises(InputError, match=r"row 5: time runs backwards.*several series"):
        load("t,P\n0,1\n1,1\n2,1\n0,5\n1,5\n2,5", 1, time_column="t")


def test_hours_that_count_on_do_not_add_to_the_day(load):
    rows = "".join(f"{k // 48 + 1},{k // 2},{k % 2 * 30},{k}\n" for k in range(100))
    assert load(f"Day,hour,min,pv\n{rows}").t_s == pytest.approx(1800 * np.arange(100))


def test_a_missing_day_is_seen_when_only_the_clock_is_named(load):
    content = "DATE,START,END,P\n2024-01-01,10:00,10:59,1\n2024-01-01,11:00,11:59,1\n2024-01-02,12:00,12:59,1"
    with pytest.raises(InputError, match=r"row 4: a gap.* 90000 s later"):
        load(content, time_column="START")


def test_the_advice_for_a_missing_value_gives_the_line_between_its_neighbours(load):
    content = "t_s,P\n0,10\n10,-9999\n20,30"
    with pytest.raises(InputError, match=r"row 3: '-9999' .*marks a missing value.*max_gap_s = 20 "):
        load(content)
    found = load(content, max_gap_s=20)
    assert found.at(np.array([10])) == 20
    assert found.notes == ("row 3: the run interpolates over 1 missing value",)


@pytest.mark.parametrize("rows", ["5\n-999\n5", "5\n65535\n5", "5\n9.9e37\n5", "5\n-9999\n5\n-8000"])
def test_a_marker_is_never_played(load, rows):
    with pytest.raises(InputError, match=r"row 2: .*marks a missing value"):
        load(rows, decimal=".")


def test_each_field_of_an_epw_file_has_its_own_marker(load):
    with pytest.raises(InputError, match=r"row 9: '99\.9' .*marks a missing value"):
        load(epw(("1999,1,1,1", 5), ("1999,1,1,2", 5)).replace("?9,4", "?9,99.9"), column="Dry Bulb Temperature")


@pytest.mark.parametrize(
    ("content", "step_s", "note"),
    [
        ("9800\n9999\n10100", 1, "row 2: 9999 can mark a missing value"),
        ("0,0.5\n1,0.6\n2,0.7", 1, 'read as seconds.*"h" for an OpenDSS shape'),
        ("MST,P\n1058,1\n1059,1\n1100,1\n1101,1", 60, "read as clock times"),
        ("0.5\n" * 24, 1, "24 rows are played 1 s apart"),
        ("load pv\n1 500\n1 520", 1, "'1 500' is read as one number"),
        ("t_s,Import (kWh)\n0,7\n9,8\n18,9\n27,11", 9, "running total"),
        ("local,UTC,P\n2024-01-01 10:00,2024-01-01 09:00,1\n2024-01-01 10:01,2024-01-01 09:01,1", 60, "to use 'UTC'"),
    ],
)
def test_what_is_assumed_is_noted(load, content, step_s, note):
    found = load(content)
    assert set(np.diff(found.t_s)) == {step_s}
    assert re.search(note, "".join(found.notes))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Time,P\n1000,1\n1100,2\n1200,3\n1300,4", 'row 2: .*"hhmm"'),
        ("New Loadshape.a mult=(file=a.csv)", "row 1: .*name that file"),
        ("1 500\n2 520\n3 540", "row 1: .*one number or two between spaces"),
        ("t_s a b\n0 1 2\n1 2\n2 1 2", "row 3: has 2 cells"),
    ],
)
def test_a_guess_that_could_change_the_result_is_not_made(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_the_longest_stretch_avoids_gaps_and_repeated_times(load):
    load("t_s,P\n0,1\n1,1\n2,\n3,1\n4,1\n5,1\n6,1\n6,1\n7,1", 1)
    assert longest_stretch(read_samples(Profile(file=str(load.path)))).t_s.tolist() == [3, 4, 5]


def test_validate_shows_what_was_understood_and_a_forgotten_scale(tmp_path, write_plan, capsys):
    (tmp_path / "sun.csv").write_text("time,GHI (W/m2)\n12:00,800\n12:01,200\n12:02,900")

    def shown(der, scale=1):
        validate(str(write_plan(der=f'{der}\nprofile = {{ file = "sun.csv", scale = {scale} }}', duration_s=30)))
        return capsys.readouterr().out

    good = shown("p_kw = 100\nkva = 120", 0.001)
    assert "column 'GHI (W/m2)', time from 'time', 3 rows 60 s apart" in good
    assert "rows 2 to 3 from '12:00': 200 to 800 W/m2, scaled to 0.2 to 0.8" in good
    assert "Note" not in good
    assert "Note: sun.csv: row 2 gives 8 times p_kw = 100, far beyond" in shown("p_kw = 100\nkva = 120", 0.01)
    assert "Note: sun.csv: row 2 gives 800 times p_kw = 100;" in shown("p_kw = 100")
    with pytest.raises(InputError, match=r"row 2 gives 800 times .*`scale`"):
        shown("p_kw = 100\nkva = 120")
