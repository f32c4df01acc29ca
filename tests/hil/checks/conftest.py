import itertools

import numpy as np
import pytest
from pydantic import TypeAdapter

from hil.plan.schema import AnyCheck
from hil.record import Ending, Header, Recorder, Row, open_record


@pytest.fixture
def make_record(tmp_path):
    """Write a record of 0.1 s ticks, on nodes `a.1` and `b.1` and DER `d`, from whole columns."""
    count = itertools.count()

    def make(v_pu, *, header=None, path=None, **columns):
        known = {"plan": {}, "mode": "real-time", "plant": "software", "period_s": 0.1, "ticks": len(v_pu)}
        known |= {"nodes": ("a.1", "b.1"), "ders": ("d",), "v_target_pu": (1, 1), "weights": (1, 1)}
        head = Header(**known | (header or {}))
        zeros = {name: np.zeros(len(names)) for name, names in head.labels().items()}
        path = path or tmp_path / f"{next(count)}.arrow"
        recorder = Recorder(path, head)
        for tick in range(len(v_pu)):
            given = {name: values[tick] for name, values in {"v_pu": v_pu, **columns}.items()}
            recorder.append(Row(**dict.fromkeys(Row._fields, 0) | zeros | {"tick": tick} | given))
        recorder.close(Ending(how="completed"))
        return open_record(path)

    return make


@pytest.fixture
def measure():
    return lambda record, kind, **keys: TypeAdapter(AnyCheck).validate_python({"kind": kind, **keys}).measure(record)
