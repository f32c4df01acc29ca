"""Find and decode files that may have been written on another system."""

import codecs
import os
from pathlib import Path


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
        return data.decode("cp1252", errors="replace")


def find_path(folder: Path, name: str) -> Path | None:
    """Look `name` up from `folder` as Windows would: either slash, any letter case.

    An exact match wins. Raises `OSError` if the name fits several files that differ only in case.
    """
    wanted = Path(name.strip().replace("\\", "/"))
    if (folder / wanted).exists():
        return (folder / wanted).resolve()
    found = folder
    for part in wanted.parts:
        if (found / part).exists():
            found /= part
            continue
        entries = found.iterdir() if found.is_dir() else ()
        matches = sorted(entry for entry in entries if entry.name.casefold() == part.casefold())
        if not matches:
            return None
        if len(matches) > 1:
            raise OSError(f"it could mean {' or '.join(map(os.fspath, matches))}")
        found = matches[0]
    return found.resolve()
