"""Find and decode files that may have been written on another system."""

import codecs
import os
import re
import unicodedata
from collections import defaultdict
from functools import cache
from pathlib import Path, PureWindowsPath

# As on Windows, the five unassigned bytes stay distinct, so that two names in another code page never merge.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte) for byte in range(128, 160)}


def decode_text(data: bytes) -> str:
    """Decode UTF-8 or UTF-16, with or without a byte-order mark, and anything else as Windows-1252."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    # Digits, blanks and Latin letters have a zero high byte in UTF-16; a stray NUL is not enough.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("latin-1").translate(_WINDOWS_1252)


def decode_name(name: str) -> str:
    """A file's name as its author spelt it. Python decodes names by the locale, but Git, for one, writes UTF-8."""
    try:
        return decode_text(os.fsencode(name))
    except UnicodeEncodeError:  # It has letters that the locale lacks, so it is text already.
        return name


def starts_with_header(path: Path) -> bool:
    """Whether the first row of a file of numbers holds words and no number."""
    with path.open("rb") as file:
        row = re.split("[\r\n]", decode_text(file.read(4096)), maxsplit=1)[0]
    cells = [cell.strip(" \"'") for cell in re.split("[,;\t]", row)]
    return any(cells) and not any(re.match(r"[-+]?\.?[0-9]", cell) for cell in cells)


class Finder:
    """Looks names up as Windows would: either slash, any letter case, any locale. Each folder is listed once."""

    def __init__(self) -> None:
        self._listing = cache(_listing)

    def find(self, folder: Path, name: str) -> Path | None:
        """An exact match wins. Raises `OSError` if the name fits several files that differ only in case."""
        wanted = Path(name.strip().replace("\\", "/"))
        if (folder / wanted).exists():
            return (folder / wanted).resolve()
        found = folder
        for part in wanted.parts:
            matches = [part] if (found / part).exists() else self._listing(found).get(_normalise_name(part))
            if not matches:
                return None
            if len(matches) > 1:
                raise OSError(f"it could mean {' or '.join(os.fspath(found / match) for match in sorted(matches))}")
            found /= matches[0]
        return found.resolve()

    def find_moved(self, folder: Path, name: str) -> Path | None:
        """Find an absolute path of the author's computer by the longest end of it that is in `folder`.

        An end that starts with a folder's name may also start further up.
        """
        original = PureWindowsPath(name.strip())
        parts = original.parts[1:] if original.root else ()
        for start in range(len(parts)):
            for base in (folder, *folder.parents) if start < len(parts) - 1 else (folder,):
                if found := self.find(base, "/".join(parts[start:])):
                    return found
        return None


def _listing(folder: Path) -> dict[str, list[str]]:
    listing = defaultdict(list)
    for entry in folder.iterdir() if folder.is_dir() and os.access(folder, os.R_OK) else ():
        listing[_normalise_name(entry.name)].append(entry.name)
    return listing


def _normalise_name(name: str) -> str:
    """macOS writes an accent as a character of its own."""
    return unicodedata.normalize("NFC", decode_name(name)).casefold()
