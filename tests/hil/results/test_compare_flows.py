"""Limits on active power, active powers, currents and losses in a comparison."""

import numpy as np
import pytest

from hil.common.signals import OptionalSignals
from hil.record import Ending, Header, Recorder, TickRecord, open_record
from hil.results.compare import compare
from hil.results.html.comparison import write_comparison
from hil.results.verdict import judge

ALL = OptionalSignals(curtailable=("d",), lines=("l1", "l2"), losses=True)


@pytest.fixture
def make_run(tmp_path):
    """Three ticks of zeros, apart from the values given for the last."""

    def make(name, optional=ALL, **last):
        header = Header(
            plan={"duration_s": 0.3, "feeder": {"model": "x"}},
            mode="fast",
            plant="software",
            period_s=0.1,
            ticks=3,
            nodes=("n",),
            ders=("d",),
            v_target_pu=[1],
            weights=[1],
            optional=optional,
            p_max_kw=[10] * len(optional.curtailable),
            max_a=[100] * len(optional.lines),
        )
        zeros = dict.fromkeys(TickRecord._fields, 0) | {
            key: np.zeros(len(each)) for key, each in header.labels().items()
        }
        recorder = Recorder(path := tmp_path / f"{name}.arrow", header)
        for tick, values in enumerate([{}, {}, last]):
            recorder.append(
                TickRecord(**zeros | {"tick": tick} | {key: np.array(v, float) for key, v in values.items()})
            )
        recorder.close(Ending(how="completed"))
        return judge(open_record(path))

    return make


def test_each_signal_is_compared_and_plotted(make_run, tmp_path):
    a, b = make_run("a"), make_run("b", p_limit_kw=[1], p_delivered_kw=[2], i_a=[3, 4], losses_kw=[5])
    assert [str(each) for each in compare(a, b).differences[2:]] == [
        "limits on active power differ by up to 1 kW at curtailable DER d, 0.2 s",
        "active powers differ by up to 2 kW at curtailable DER d, 0.2 s",
        "currents differ by up to 4 A at line l2, 0.2 s",
        "losses differ by up to 5 kW at the feeder, 0.2 s",
    ]
    assert compare(a, b, tolerance_kw=2, tolerance_a=4).gate()[0] == "PASS"
    assert compare(a, b, tolerance_kw=1.9).gate()[0] == "FAIL"
    assert compare(a, b, tolerance_a=3.9).gate()[0] == "FAIL"
    write_comparison(compare(a, b), page := tmp_path / "page.html")
    assert "<h2>Currents</h2>" in page.read_text(encoding="utf-8")


def test_what_one_run_lacks_is_named_and_cannot_pass(make_run):
    a, b = make_run("a"), make_run("b", OptionalSignals())
    assert len(compare(a, b).differences) == 2
    assert list(compare(a, b).notes()) == [
        "only A has curtailable DER d",
        "only A has line l1, l2",
        "only A has losses",
    ]
    assert compare(b, b, tolerance_a=1).gate() == ("INVALID", "the runs have no currents in common")
