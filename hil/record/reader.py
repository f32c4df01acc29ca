"""Read a record in chunks, so that memory does not grow with the length of the run."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import ValidationError

from hil.common.errors import InputError, RecordChangedError, shortened
from hil.common.run_files import RECORD_FILE
from hil.record.arrays import Baselines, load_baselines
from hil.record.consistency import require_sound_header, require_sound_rows, without_unsound_geometry
from hil.record.digest import find_change, stated_digest
from hil.record.format import DIGEST_KEY, ENDING_KEY, FORMAT, HEADER_KEY, Digest, Ending, Header

Chunk = dict[str, NDArray[Any]]

UNREADABLE = (OSError, ValueError, KeyError, TypeError, RecursionError, pa.ArrowException)

_CHUNK_BYTES = 2**19
CUT_OFF = Ending(how="cut-off", reason="the record has no ending: the harness was killed, or is still running")
_UNFINISHED = {"how": "cut-off", "reason": "the record is not finished: the harness was killed, or is still at work"}


@dataclass(frozen=True)
class Record:
    """A saved run. Vector columns have shape (rows, names); `t_s` is a column too."""

    path: Path
    header: Header
    ending: Ending
    rows: int
    digest: Digest | None = None

    @cached_property
    def change(self) -> str:
        """What has changed in a finished record since the run, if anything."""
        found = find_change(self.path, self.digest)
        return found and f"the record has changed since the run: {found}"

    @cached_property
    def baselines(self) -> Baselines | None:
        """Only a run that completed on the software plant has one."""
        header = self.header
        return load_baselines(self.path.parent, header.ticks, len(header.nodes), len(header.ders))

    def chunks(self, *columns: str) -> Iterator[Chunk]:
        """Yield `tick`, `t_s` and the named columns, for some rows at a time."""
        stored = {"tick", *columns} - {"t_s"}
        gathered: list[pa.RecordBatch] = []
        size_bytes = 0
        left = self.rows  # A run that is still going may have added rows since it was opened.
        for batch, _ in _batches(self.path):
            if left <= 0:
                break
            gathered.append(batch)
            left -= batch.num_rows
            size_bytes += batch.get_total_buffer_size()
            if batch.num_rows and (size_bytes >= _CHUNK_BYTES or left <= 0):
                yield self.chunk_of(gathered, stored)
                gathered, size_bytes = [], 0

    def column(self, name: str) -> NDArray[Any]:
        """Return a whole column at once."""
        parts = [chunk[name] for chunk in self.chunks(name)]
        labels = self.header.labels()
        return np.concatenate(parts) if parts else np.empty((0, len(labels[name])) if name in labels else 0)

    def times_s(self, ticks: NDArray[Any] | int) -> NDArray[Any]:
        # Rounded, so that tick 3 is at 0.3 s and compares equal to a time typed in a plan.
        return np.asarray(np.round(ticks * self.header.period_s, 9))

    def chunk_of(self, batches: list[pa.RecordBatch], columns: set[str]) -> Chunk:
        labels = self.header.labels()
        rows = sum(batch.num_rows for batch in batches)
        chunk: Chunk = {}
        for name in columns:
            if labels.get(name) == ():
                chunk[name] = np.empty((rows, 0))
                continue
            numbers = np.concatenate([_numbers(batch[name]) for batch in batches if batch.num_rows])
            chunk[name] = numbers.reshape(rows, -1) if name in labels else numbers
        chunk["t_s"] = self.times_s(chunk["tick"])
        return chunk


def open_record(run: Path) -> Record:
    """Open the record in a run's folder, or a record file itself, as far as it was written."""
    path = run / RECORD_FILE if run.is_dir() else run
    try:
        with path.open("rb") as file:
            header = header_of(pa.ipc.open_stream(file).schema, path)
        rows, tick, ending, digest = 0, -1, CUT_OFF, None
        for batch, metadata in _batches(path):
            tick = last_tick(header, batch, tick)
            rows += batch.num_rows
            if metadata and ENDING_KEY in metadata:
                ending = Ending.model_validate_json(metadata[ENDING_KEY])
            # A digest does not cover what follows it.
            digest = Digest.model_validate_json(metadata[DIGEST_KEY]) if metadata and DIGEST_KEY in metadata else None
    except FileNotFoundError as error:
        raise InputError(f"{run}: is not a run; expected a folder that holds {RECORD_FILE}") from error
    except UNREADABLE as error:
        if stated_digest(path):
            cause = "the record has changed since the run, and is no longer readable"
            raise RecordChangedError(f"{path}: {cause}") from error
        raise InputError(f"{path}: is not a readable record: {cause_of(error)}") from error
    if header.ends_with_digest and not digest and ending is not CUT_OFF:
        ending = ending.model_copy(update=_UNFINISHED | {"signal": 0})
    return Record(path, header, ending, rows, digest)


def header_of(schema: pa.Schema, path: Path) -> Header:
    stored = json.loads(schema.metadata[HEADER_KEY])
    if stored["format"] > FORMAT:
        raise InputError(f"{path}: has format {stored['format']}; upgrade feeder-hil to read it")
    require_sound_header(header := Header.model_validate(stored), schema)
    return without_unsound_geometry(header)


def last_tick(header: Header, batch: pa.RecordBatch, tick_before: int) -> int:
    """Return the last tick so far. Raises `ValueError` unless the batch can follow `tick_before`."""
    if not batch.num_rows:
        return tick_before
    require_sound_rows(header, ticks := _numbers(batch["tick"]), _numbers(batch["cause"]), tick_before)
    return int(ticks[-1])


def cause_of(error: Exception) -> str:
    """Put one of `UNREADABLE` in a line."""
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return shortened(f"{error.title}.{'.'.join(map(str, first['loc']))}: {first['msg']}", 200)
    return shortened(f"it has no {error}" if isinstance(error, KeyError) else str(error), 200)


def whole_batches(source: Any) -> Iterator[tuple[pa.RecordBatch, Any]]:
    """Yield each batch of an open stream, with its metadata."""
    stream = pa.ipc.open_stream(source)
    while True:
        try:
            batch, metadata = stream.read_next_batch_with_custom_metadata()
            batch.validate()
        except (StopIteration, OSError, pa.ArrowException):
            # A kill can cut the last batch short; everything before it is intact.
            return
        yield batch, metadata


def _batches(path: Path) -> Iterator[tuple[pa.RecordBatch, Any]]:
    with path.open("rb") as file:
        yield from whole_batches(file)


def _numbers(column: pa.Array) -> NDArray[Any]:
    # `to_numpy` would import pandas where it is installed, which costs more than most reads.
    flat = column.values if pa.types.is_fixed_size_list(column.type) else column
    return np.frombuffer(flat.buffers()[1], np.int64 if flat.type == pa.int64() else np.float64, len(flat))
