"""Rows from a workbook, which python-calamine reads: xlsx, xlsm, xls or ods."""

import io
import re
import zipfile
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import islice

from hil.common.errors import join_names, suggest
from hil.plan.timeseries.cells import MAX_UNPACKED_BYTES, SAMPLE_ROWS, STORED, ProfileError, Rows, check_size, is_datum

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FORMULA = rb'<(\w+:|)c( r="\w+"|)(?: s="\d+"| t="n")*>\s*<\1f\b[^>]*>([^<]*)(?:</\1f>)?\s*'
_NO_VALUE = rb"(?:<\1v ?/>|<\1v>%b</\1v>)?\s*</\1c>"
_AS_TEXT = rb'<\1c\2 t="inlineStr"><\1is><\1t>=\3</\1t></\1is></\1c>'
_FILLED_CELL = re.compile(rb"""c\s(?:[^<>]*?\s)??r=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^<>]*|/?)>")
_ODS_REPEATS = re.compile(rb"""-repeated=["'](\d+)""")
_DAY_ZERO = datetime(1899, 12, 31)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def workbook_rows(data: bytes, name: str | None) -> Rows:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_prepared(data) if data.startswith(_ZIP) else data))
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in listed if name or each.visible == SheetVisibleEnum.Visible]
        sheets = {}
        for title in [_named(titles, name)] if name else titles:
            sheet = book.get_sheet_by_name(title)
            check_size(sheet.total_height, sheet.total_height * sheet.total_width)
            sheets[title] = sheet.to_python(skip_empty_area=False)
        filled = [title for title, rows in sheets.items() if _holds_numbers(_texts(rows))]
        if len(filled) > 1:
            cause = f"has numbers on several sheets, {join_names(map(repr, filled))}; name one with `sheet`"
            raise ProfileError(cause, key="sheet")
        return _texts(sheets[next(iter(filled or sheets))])
    except (ProfileError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the library's compiled code is no `Exception`.
        cause = f"is a damaged workbook, or has a password ({error}); save it again, as xlsx or CSV"
        raise ProfileError(cause) from error


def _prepared(data: bytes) -> bytes:
    """Check the size before anything is parsed, and turn formulas that were never calculated into their text."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(copy, "w") as prepared:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ProfileError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB; save it as CSV")
        members = {name: archive.read(name) for name in archive.namelist()}
        if not {"xl/workbook.xml", "content.xml"} & set(members):
            raise ProfileError("is an archive but no xlsx or ods workbook; unpack it, or save the table as xlsx or CSV")
        # Programs that write formulas without calculating them leave no value, or a zero and a flag.
        flagged = re.search(rb'fullCalcOnLoad="(?:1|true)"', members.get("xl/workbook.xml", b""))
        for name, content in members.items():
            if name.startswith("xl/worksheets/"):
                _check_extent(content)
                if re.search(rb"[<:]f[ >]", content):
                    content = re.sub(_FORMULA + _NO_VALUE % (b"0?" if flagged else b""), _AS_TEXT, content)
            elif name == "content.xml":
                _check_ods_extent(content)
            prepared.writestr(name, content)
    return copy.getvalue()


def _check_extent(sheet: bytes) -> None:
    """The library holds every cell up to the last, so one stray far-off cell could take all memory."""
    rows, used = 0, set()
    for match in _FILLED_CELL.finditer(sheet):
        rows = max(rows, int(match[2]))
        used.add(match[1])
    numbers = (sum((letter - 64) * 26**at for at, letter in enumerate(reversed(each.upper()[:8]))) for each in used)
    check_size(rows, rows * max(numbers, default=0))


def _check_ods_extent(content: bytes) -> None:
    """The same for ods, where a row or a cell says how often it is repeated. Empty ones at the end cost nothing."""
    row = column = columns = 0
    for tag, attributes in map(re.Match.groups, _ODS_TAG.finditer(content)):
        count = int(repeats[1]) if (repeats := _ODS_REPEATS.search(attributes)) else 1
        if tag == b"table":
            row = columns = 0
        elif tag == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value-type" in attributes:
                check_size(row, row * (columns := max(columns, column)))


def _named(titles: list[str], name: str) -> str:
    for title in titles:
        if title.strip().casefold() == name.strip().casefold():
            return title
    raise ProfileError(f"has no sheet {name!r}, only {join_names(map(repr, titles))}{suggest(name, titles)}")


def _holds_numbers(rows: Rows) -> bool:
    return sum(any(map(is_datum, row)) for _, row in islice(rows, SAMPLE_ROWS)) > 1


def _texts(rows: Sequence[Sequence[object]]) -> Rows:
    return ((number, [_text(value) for value in row]) for number, row in enumerate(rows, 1))


def _text(value: object) -> str:
    match value:
        case float() | int() if not isinstance(value, bool):
            return repr(value).removesuffix(".0") + STORED
        case datetime() if value.year <= 1900:  # A clock time that ran past 24:00.
            return _text(value - _DAY_ZERO)
        case date() if value.year <= 1900:
            return _text(value - _DAY_ZERO.date())
        case date() | time():
            return value.isoformat().removesuffix("T00:00:00")
        case timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        case _:
            return str(value).strip()
