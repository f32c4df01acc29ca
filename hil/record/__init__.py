"""What a run saves. The record itself is an Arrow IPC stream that is appended to while the run goes on."""

from hil.common.run_files import LEARNT_FILE, PLAN_FILE, RECORD_FILE
from hil.record.arrays import Baselines, load_learnt, save_baselines, save_learnt
from hil.record.digest import sha256_of
from hil.record.format import Cause, Ending, Header, TickRecord
from hil.record.misses import causes_by_tick, count_by_cause, fill_skipped
from hil.record.model_check import ModelCheck
from hil.record.outages import Outage, OutageMask
from hil.record.reader import Chunk, Record, open_record
from hil.record.writer import Recorder
