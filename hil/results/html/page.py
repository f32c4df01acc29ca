"""What every page shares: the templates, Plotly's script, and figures as JSON."""

import base64
import html
import json
import math
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from hil.common.output import finite_or_none, replacing, to_builtin

Figure = Mapping[str, Any]

# Users' text cannot forge this mark, since its "<" would be escaped.
_PLOTLY_MARK = b"<!--plotly.js-->"


def write_page(path: Path, template: str, *, title: str, figures: Sequence[Figure] = (), **context: object) -> None:
    """Render a template from `templates/` into `path`, which is replaced whole or not at all.

    A template extends `base.html`, whose opening comment lists its blocks, macros and styles. Everything in `context`
    is escaped. The filter `number` prints a figure to 4 digits, and a dash for None or NaN.

    Args:
        figures: Plotly figures, `{"data": [...], "layout": {...}}`, which may hold NumPy arrays. The macro `plot(i)`
            places `figures[i]`. Users' text in them must pass through `label`. Plotly's script (5 MB) is inlined
            only if there are any.
    """
    page = render_page(template, title=title, figures=figures, **context)
    with replacing(path) as draft:
        draft.write_bytes(page)


def render_page(template: str, *, title: str, figures: Sequence[Figure] = (), **context: object) -> bytes:
    """Return what `write_page` would write."""
    page = _templates().get_template(template).render(title=title, figures=figures, **context)
    before, mark, after = page.encode(errors="replace").partition(_PLOTLY_MARK)
    return b"".join((before, _plotly_script() if mark else b"", after))


def label(text: str) -> str:
    """Make users' text safe for a Plotly name, title or hover text, where tags and `%{...}` would be obeyed."""
    return html.escape(text, quote=False).replace("%", "&#37;")


def number(value: float | None, digits: int = 4) -> str:
    """Print a figure to so many significant digits, but a large one in full."""
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e12 else f"{value:.{digits}g}"


def embedded(data: object) -> Markup:
    """Return JSON that cannot end the script element that holds it."""
    text = json.dumps(to_builtin(data, _packed), separators=(",", ":"), allow_nan=False)
    return Markup(text.replace("<", "\\u003c"))


def _packed(value: object) -> object:
    """Bytes are shorter and far quicker than digits, and can hold a NaN. page.js unpacks them."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and (value.dtype.kind == "f" or value.dtype == np.uint16):
        dtype = "u2" if value.dtype == np.uint16 else "f4" if value.itemsize <= 4 else "f8"
        return {"dtype": dtype, "bdata": base64.b64encode(value.astype(f"<{dtype}").tobytes()).decode()}
    return finite_or_none(value)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        optimized=False,  # Folding constants takes longer than it saves on a page that is rendered once.
    )
    environment.filters.update(number=number, embedded=embedded)
    return environment


@cache
def _plotly_script() -> bytes:
    # Found without importing Plotly's Python, which takes longer than writing a page.
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("the package plotly is not installed")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
