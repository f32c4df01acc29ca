"""What the loop asks of its host while it runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class HostRequests:
    priority: int | None = None
    cpu: int | None = None
    lock_memory: bool = False


@contextmanager
def steady_host(requests: HostRequests) -> Iterator[dict[str, str]]:
    """Yield what came of each request."""
    yield dict.fromkeys((name for name, value in vars(requests).items() if value not in (None, False)), "not supported")
