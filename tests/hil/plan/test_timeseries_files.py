"""Workbooks, and how a file is found, limited and cached."""

import re
import zipfile

import openpyxl
import pytest

from hil.common.errors import InputError
from hil.plan.timeseries import Profile, cells, load_series, samples, workbook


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
    rows = "".join(f"<table:table-row>{cell.format(value)}</table:table-row>" for value in (0.5, 0.75, 1.0))
    with zipfile.ZipFile(load.path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="A">{rows}</table:table>')
    assert load(None).values.tolist() == [0.5, 0.75, 1.0]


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
