import threading

import pyarrow as pa
import pytest

from hil.common.errors import InputError
from hil.record import Ending, Recorder, TickRecord, open_record, writer


def test_any_arrow_reader_sees_the_same_numbers(write_plan, run_fast):
    record = run_fast(write_plan(feeder="load_noise = 0.1")).record
    table = pa.ipc.open_stream(record.path).read_all()
    assert table["v_pu"].to_pylist() == record.column("v_pu").tolist()
    assert table["tick"].to_pylist() == list(range(20))


def test_a_record_cut_anywhere_keeps_every_whole_batch(tmp_path, write_plan, run_fast, monkeypatch):
    monkeypatch.setattr(writer, "_BATCH_BYTES", 1000)
    whole = run_fast(write_plan(feeder="load_noise = 0.1")).record
    data, v_pu = whole.path.read_bytes(), whole.column("v_pu")
    schema_bytes = pa.ipc.open_stream(data).schema.serialize().size
    rows = []
    for size in range(schema_bytes, len(data) - 8, 37):
        (tmp_path / "cut.arrow").write_bytes(data[:size])
        cut = open_record(tmp_path / "cut.arrow")
        assert cut.ending.how == "cut-off"
        assert cut.column("v_pu").tolist() == v_pu[: cut.rows].tolist()
        rows.append(cut.rows)
    assert rows == sorted(rows)
    assert (rows[0], rows[-1]) == (0, 20)
    assert len(set(rows)) > 3


@pytest.mark.parametrize("content", [b"", b"t_s,v\n0,1\n", bytes(200)])
def test_what_is_no_record_is_refused(tmp_path, content):
    (tmp_path / "record.arrow").write_bytes(content)
    with pytest.raises(InputError, match="is not a readable record"):
        open_record(tmp_path)


def test_a_later_format_is_refused_rather_than_misread(write_plan, run_fast):
    path = run_fast(write_plan()).record.path
    path.write_bytes(path.read_bytes().replace(b'{"format":1,"plan"', b'{"format":2,"plan"'))
    with pytest.raises(InputError, match="has format 2; upgrade"):
        open_record(path)


def test_a_disk_that_hangs_holds_up_no_row_and_loses_none(tmp_path, write_plan, run_fast, monkeypatch):
    header = run_fast(write_plan()).record.header.model_copy(update={"mode": "real-time", "ticks": 500})
    monkeypatch.setattr(writer, "_BATCH_BYTES", 1000)
    recorder, disk_is_back = Recorder(tmp_path / "slow.arrow", header), threading.Event()
    write = recorder._write
    recorder._write = lambda *batch: disk_is_back.wait() and write(*batch)
    row = TickRecord(
        **dict.fromkeys(TickRecord._fields, 0) | {name: [0] * len(names) for name, names in header.labels().items()}
    )
    for tick in range(499):
        recorder.append(row._replace(tick=tick))
    recorder._max_backlog_rows = 100
    with pytest.raises(OSError, match=r"slow.arrow: cannot be written: the disk has fallen \d+ ticks behind"):
        recorder.append(row._replace(tick=499))
    disk_is_back.set()
    recorder.close(Ending(how="completed"))
    assert open_record(tmp_path / "slow.arrow").column("tick").tolist() == list(range(500))
