"""Append rows to a record from a thread of its own, so that the disk never holds up a tick."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from hil.record.digest import digest_of
from hil.record.format import DIGEST_KEY, ENDING_KEY, Ending, Header, TickRecord, schema_for

# The loop wakes the writer just after a tick, when there is slack. The timer is the fallback for a loop that
# has stalled or ticks slowly. Together they keep the file less than a second behind, and the live page too.
_WAKE_AFTER_S = 0.25
_TIMER_S = 0.7

_BATCH_BYTES = 2**20
_MAX_BACKLOG_BYTES = 2**28


class Recorder:
    """Writes one record. Rows must not be changed once they are appended."""

    def __init__(self, path: Path, header: Header) -> None:
        self._schema = schema_for(header.model_copy(update={"ends_with_digest": True}))
        row_bytes = 8 * (len(TickRecord._fields) + sum(map(len, header.labels().values())))
        self._batch_rows = max(1, _BATCH_BYTES // row_bytes)
        self._max_backlog_rows = _MAX_BACKLOG_BYTES // row_bytes
        # With no deadline to keep, writing in line is quicker than a thread and needs no backlog.
        self._in_line = header.mode == "fast"
        self._path = path
        self._rows: deque[TickRecord] = deque()
        self._writing = threading.Lock()
        self._wake = threading.Event()
        self._woken_at_s = time.perf_counter()
        self._closing = False
        self._failure: OSError | None = None
        # Arrow holds the schema back until the first batch, and a record must open from the start.
        with self._naming_the_file():
            self._file = path.open("xb")
            self._stream = pa.ipc.new_stream(self._file, self._schema)
            self._write([])
        self._thread = threading.Thread(target=self._keep_writing, name="recorder", daemon=True)
        self._thread.start()

    def append(self, row: TickRecord) -> None:
        """Queue a row. Raises the `OSError` of an earlier write that failed."""
        if self._failure:
            with self._naming_the_file():
                raise self._failure
        self._rows.append(row)
        now_s = time.perf_counter()
        if len(self._rows) < self._batch_rows and now_s - self._woken_at_s < _WAKE_AFTER_S:
            return
        self._woken_at_s = now_s
        if self._in_line:
            self._drain()
        elif len(self._rows) > self._max_backlog_rows:
            with self._naming_the_file():
                raise OSError(f"the disk has fallen {len(self._rows)} ticks behind")
        else:
            self._wake.set()

    def end(self, ending: Ending) -> None:
        """Write the rows that are left, and the ending as far as it is known."""
        self._closing = True
        self._wake.set()
        self._thread.join()
        with self._naming_the_file():
            self._drain()
            if self._failure:
                raise self._failure
            self._write([], {ENDING_KEY: ending.model_dump_json()})

    def close(self, ending: Ending) -> None:
        """Write the final ending, and the digest."""
        try:
            self.end(ending)
            with self._naming_the_file():
                self._write([], {DIGEST_KEY: digest_of(self._path).model_dump_json()})
                self._stream.close()
        finally:
            with self._naming_the_file():
                self._file.close()

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(f"{self._path}: cannot be written: {error.strerror or error}") from error

    def _keep_writing(self) -> None:
        while not self._closing:
            self._wake.wait(_TIMER_S)
            self._wake.clear()
            self._drain()

    def _drain(self) -> None:
        with self._writing:
            while self._rows and not self._failure:
                count = min(len(self._rows), self._batch_rows)
                try:
                    self._write([self._rows.popleft() for _ in range(count)])
                except OSError as error:
                    self._failure = error

    def _write(self, rows: list[TickRecord], metadata: dict[bytes, str] | None = None) -> None:
        by_name = dict(zip(TickRecord._fields, zip(*rows, strict=True), strict=False))
        columns = [_column(by_name.get(field.name, ()), field.type) for field in self._schema]
        self._stream.write_batch(pa.record_batch(columns, schema=self._schema), custom_metadata=metadata)
        self._file.flush()


def _column(values: tuple[object, ...], kind: pa.DataType) -> pa.Array:
    # Built from buffers: `pa.array` would import pandas where it is installed, in the middle of a run.
    numbers = np.array(values, dtype=np.int64 if kind == pa.int64() else np.float64)
    buffers = [None, pa.py_buffer(numbers.ravel())]
    if not pa.types.is_fixed_size_list(kind):
        return pa.Array.from_buffers(kind, len(values), buffers)
    flat = pa.Array.from_buffers(pa.float64(), numbers.size, buffers)
    return pa.FixedSizeListArray.from_arrays(flat, kind.list_size)
