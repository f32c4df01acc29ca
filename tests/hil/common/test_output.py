import json
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pytest

from hil.common.output import csv_text, finite_or_none, replacing, to_builtin


def test_nested_numpy_values_become_strict_json():
    data = {"a": (np.float32("nan"), np.int64(3)), "b": MappingProxyType({"c": np.array([[1.5, np.inf]])}), "d": "text"}
    text = json.dumps(to_builtin(data, finite_or_none), allow_nan=False)
    assert text == '{"a": [null, 3], "b": {"c": [[1.5, null]]}, "d": "text"}'


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "  =1", "\tx", "\rx"])
def test_a_formula_is_quoted(text):
    assert csv_text(text) == f"'{text}"


def test_a_file_that_is_locked_for_a_moment_is_replaced(tmp_path, monkeypatch):
    def locked_once(*_):
        monkeypatch.undo()
        raise PermissionError

    monkeypatch.setattr(Path, "replace", locked_once)
    with replacing(tmp_path / "a.csv") as draft:
        draft.write_text("new")
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"a.csv": "new"}


def test_other_text_is_left_alone():
    assert csv_text("a=b") == "a=b"
