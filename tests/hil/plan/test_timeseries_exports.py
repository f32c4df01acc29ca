"""What weather services, meters, grid operators and OpenDSS export."""

import numpy as np
import pytest

from hil.common.errors import InputError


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


def test_hours_that_count_on_do_not_add_to_the_day(load):
    rows = "".join(f"{k // 48 + 1},{k // 2},{k % 2 * 30},{k}\n" for k in range(100))
    assert load(f"Day,hour,min,pv\n{rows}").t_s == pytest.approx(1800 * np.arange(100))


def test_each_field_of_an_epw_file_has_its_own_marker(load):
    with pytest.raises(InputError, match=r"row 9: '99\.9' .*marks a missing value"):
        load(epw(("1999,1,1,1", 5), ("1999,1,1,2", 5)).replace("?9,4", "?9,99.9"), column="Dry Bulb Temperature")
