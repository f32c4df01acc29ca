"""Input just beyond a limit of `docs/reference/size-limits.md`, at its real size."""

import io
import zipfile
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pytest

from hil.common.errors import InputError, PlantError
from hil.plan import load_scenario
from hil.plan.timeseries import Profile, load_series
from hil.rigs.config.rig_file import parse_rig
from hil.rigs.sunspec.inverter import Inverter
from hil.rigs.sunspec.points import MARKER


def load_workbook(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return load_series(Profile(file=str(path)), None)


@pytest.mark.parametrize(
    "cells",
    [
        '<c t="n" r="CL1000000"><v>1</v></c>',
        "<c r='cl1000000'><v>1</v></c>",
        '<c r="CL1000000"><v>1</v></c><c r="CL4"><v>1</v></c>',
    ],
)
def test_a_far_off_cell_of_xlsx_is_refused_before_the_library_sees_it(tmp_path, monkeypatch, cells):
    book = openpyxl.Workbook()
    book.active.append([1])
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace(b"</sheetData>", f"<row>{cells}</row></sheetData>".encode())
    monkeypatch.setattr("python_calamine.CalamineWorkbook", SimpleNamespace(from_filelike=None))
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        load_workbook(tmp_path / "sun.xlsx", members)


def test_repeated_cells_of_ods_count_unless_they_are_empty_and_last(tmp_path):
    def row(cells, repeats=1):
        return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'

    def load(rows):
        table = f'<office:spreadsheet><table:table table:name="S">{rows}</table:table></office:spreadsheet>'
        members = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": table}
        return load_workbook(tmp_path / "sun.ods", members | {"META-INF/manifest.xml": "<manifest:manifest/>"})

    one, gap = '<table:table-cell office:value-type="float" office:value="1"/>', "<table:table-cell %s/>"
    gap %= 'table:number-columns-repeated="16000"'
    assert load(row(one + gap, 3) + row(gap, 10**6)).values.tolist() == [1, 1, 1]
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        load(row(one, 3) + row(gap, 10**6) + row(gap + one))


def links(count):
    return [{"kind": "zmq", "name": f"n{at}", "address": f"tcp://127.0.0.1:{at + 1}"} for at in range(count)]


def devices(count):
    return [{"der": f"d{at}", "address": f"127.0.0.1:{at + 1}"} for at in range(count)]


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        (links(101), "link: has 101 items, past the limit of 100"),
        ({"kind": "sunspec", "device": devices(1001)}, "link.device: has 1,001 items, past the limit of 1,000"),
        (
            {"kind": "modbus", "address": "127.0.0.1:1", "from_rig": ["voltages"] * 10_001},
            "link.from_rig: has 10,001 items, past the limit of 10,000",
        ),
        (
            {"kind": "udp", "address": "127.0.0.1:1", "listen": "127.0.0.1:2", "from_rig": ["skip"] * 65_508},
            "link.from_rig: has 65,508 items, past the limit of 65,507",
        ),
    ],
    ids=["links", "inverters", "ranges", "fields"],
)
def test_a_rig_file_with_too_many_parts_is_refused(link, cause):
    with pytest.raises(InputError, match=cause):
        parse_rig({"link": link}, Path("rig.toml"))


def test_a_chain_of_sunspec_models_that_does_not_end_is_refused():
    asked = []

    def read(unit_id, table, address, count, timeout_s):
        asked.append(address)
        return MARKER if address == 40000 else [64999, 1]

    with pytest.raises(PlantError, match="limit of 200"):
        Inverter(SimpleNamespace(read=read), 1, "a", 1, None)
    assert len(asked) == 202


def test_files_of_coordinates_share_one_limit(write_plan, tmp_path):
    plan, feeder = write_plan(), tmp_path / "two.dss"
    (tmp_path / "first.csv").write_text("src, 0, 0\nend, 1, 2\n")
    with (tmp_path / "second.csv").open("wb") as file:
        file.truncate(50_000_000 - 1)
    feeder.write_text(feeder.read_text() + "buscoords first.csv\nbuscoords second.csv\n")
    geometry = load_scenario(plan).feeder.geometry
    assert geometry.points == ((0, 0), (1, 2))
    assert "more than 50,000,000 bytes" in geometry.notes[-1]
