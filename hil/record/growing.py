"""Read a record while it is being written, each row once."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from hil.record.format import DIGEST_KEY, ENDING_KEY, Digest, Ending
from hil.record.reader import CUT_OFF, Chunk, Record, header_of, last_tick, whole_batches

_MOST_BYTES = 2**23  # In one read. It is several of the writer's largest batches.


@dataclass(frozen=True)
class Excerpt(Record):
    """Some rows of a record, in memory. Whatever takes a record sees only these."""

    columns: Chunk = field(default_factory=dict)

    def chunks(self, *columns: str) -> Iterator[Chunk]:
        yield {name: self.columns[name] for name in ("tick", "t_s", *columns)}


class GrowingRecord:
    """The file is open only during a call, since Windows cannot move or delete a file that is open.

    Attributes:
        record: The header, with no rows.
        behind: Whether the last read left rows for the next.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            schema = pa.ipc.open_stream(file).schema
            self._offset = file.tell()
        self.record = Record(path, header_of(schema, path), CUT_OFF, 0)
        self.ending: Ending | None = None
        self.digest: Digest | None = None
        self.behind = False
        self._tick = -1
        self._columns = {*schema.names, *self.record.header.labels()}
        # With this before them, the new bytes are a stream of their own.
        self._opening = schema.remove_metadata().serialize().to_pybytes()

    @property
    def finished(self) -> bool:
        """Whether the record has been read to the end that a run gives it. The first release wrote no digest."""
        return bool(self.digest or (self.ending and not self.record.header.ends_with_digest))

    def read(self) -> Chunk | None:
        """Return every column of the rows that are new, if any are. A batch that is half written waits."""
        with self.record.path.open("rb") as file:
            file.seek(self._offset)
            new = file.read(_MOST_BYTES)
        source, batches, taken = pa.BufferReader(self._opening + new), [], 0
        tick = self._tick
        for batch, metadata in whole_batches(source):
            tick = last_tick(self.record.header, batch, tick)
            taken = source.tell() - len(self._opening)
            if batch.num_rows:
                batches.append(batch)
            if metadata and ENDING_KEY in metadata:
                self.ending = Ending.model_validate_json(metadata[ENDING_KEY])
            if metadata and DIGEST_KEY in metadata:
                self.digest = Digest.model_validate_json(metadata[DIGEST_KEY])
        self._offset, self._tick = self._offset + taken, tick
        self.behind = taken > 0 and len(new) == _MOST_BYTES
        return self.record.chunk_of(batches, self._columns) if batches else None

    def excerpt(self, rows: Chunk) -> Excerpt:
        return Excerpt(self.record.path, self.record.header, CUT_OFF, len(rows["tick"]), columns=rows)
