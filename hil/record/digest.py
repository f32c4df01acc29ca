"""A finished record's digest, by which an edit or a lost tail is noticed. It is no signature: anyone can make one."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from hil.common.run_files import BASELINES_FILE, RECORD_FILE, SUMMARY_FILE
from hil.record.format import Digest

_BLOCK_BYTES = 2**20


def sha256_of(path: Path, size_bytes: int | None = None) -> str:
    """Hash a file, or its first bytes."""
    digest, left = hashlib.sha256(), path.stat().st_size if size_bytes is None else size_bytes
    with path.open("rb") as file:
        while left > 0 and (block := file.read(min(left, _BLOCK_BYTES))):
            digest.update(block)
            left -= len(block)
    return f"sha256:{digest.hexdigest()}"


def digest_of(record: Path) -> Digest:
    baselines = record.with_name(BASELINES_FILE)
    beside = {baselines.name: sha256_of(baselines)} if baselines.exists() else {}
    return Digest(size_bytes=record.stat().st_size, record=sha256_of(record), beside=beside)


def find_change(record: Path, digest: Digest | None) -> str:
    """Say what has changed since the run, or nothing. `digest` is the one that the record ends with, if any."""
    # A lost tail takes the digest with it, and then only the summary can tell the record from a killed run's.
    if (stated := stated_digest(record)) and stated != (digest and digest.record):
        how = "is not the one" if digest else "has lost its end, or is damaged: it is not the one"
        return f"{record.name} {how} that {SUMMARY_FILE} was made from"
    if digest is None:
        return ""
    if sha256_of(record, digest.size_bytes) != digest.record:
        return f"{record.name} does not match its digest"
    baselines = record.with_name(BASELINES_FILE)
    if (expected := digest.beside.get(baselines.name)) and baselines.exists():
        return "" if sha256_of(baselines) == expected else f"{baselines.name} does not match its digest"
    if expected and stated:
        return f"{baselines.name} is missing"
    return ""


def stated_digest(record: Path) -> object:
    """Return the digest in the summary beside a record, if there is one."""
    if record.name == RECORD_FILE:
        with suppress(OSError, ValueError, AttributeError, RecursionError):
            return json.loads(record.with_name(SUMMARY_FILE).read_bytes()).get("record_digest")
    return None
