"""Gaps, markers and guesses, and what the user is told of them."""

import re

import numpy as np
import pytest

from hil.commands.plans import validate
from hil.common.errors import InputError
from hil.plan.timeseries import Profile, longest_stretch, read_samples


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
