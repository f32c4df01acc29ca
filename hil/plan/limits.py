"""How large a plan may be. Each limit is well above real use; `docs/reference/size-limits.md` lists them."""

MAX_DERS = 1000
MAX_LINES = 10_000
MAX_NODES = 200_000
MAX_NODES_TIMES_DERS = 20_000_000
MAX_EVENTS = 10_000
MAX_CHECKS = 1000
MAX_EXTENDS = 32
MAX_METER_READINGS = 10_000_000
