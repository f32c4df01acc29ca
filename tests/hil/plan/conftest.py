import openpyxl
import pytest

from hil.plan.timeseries import Profile, load_series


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
