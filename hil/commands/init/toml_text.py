"""Pieces of TOML in which a user's names stay text."""

import os
import textwrap
from pathlib import Path

from fallback_plant.files import decode_name
from hil.plan.feeder.plant import bundled_feeders

_WIDTH = 110


def quoted(text: str) -> str:
    return '"' + _printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def comment(text: str) -> list[str]:
    lines = textwrap.wrap(_printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False)
    return [f"# {line}" for line in lines]


def number(value: float) -> str:
    return f"{value + 0.0:.7g}"  # Adding zero turns -0 into 0.


def path_from(folder: Path, file: Path) -> str:
    """Relative if the two lie in one project, so that they can move together; otherwise absolute."""
    # Spelt as on any other PC, whatever this one's locale.
    return "/".join(map(decode_name, _path_from(folder, file).split("/")))


def _path_from(folder: Path, file: Path) -> str:
    try:
        relative = Path(os.path.relpath(file, folder))
    except ValueError:  # They are on different drives.
        return file.as_posix()
    ups = relative.parts.count("..")
    if ups > 2 or (ups and ups >= len(folder.parts) - 1):
        return file.as_posix()
    text = relative.as_posix()
    return f"./{text}" if text.startswith("~") or text in bundled_feeders() else text


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in text)
