"""The record of a run: an Arrow IPC stream that is appended to while the run goes on."""

from hil.record.format import RECORD_FILE, Cause, Ending, Header, Row
from hil.record.reader import Chunk, Record, open_record
from hil.record.writer import Recorder

__all__ = ["RECORD_FILE", "Cause", "Chunk", "Ending", "Header", "Record", "Recorder", "Row", "open_record"]
