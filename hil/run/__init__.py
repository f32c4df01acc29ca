"""One run from start to finish: plan in, folder of evidence out."""

from hil.run.conduct import Watcher, run_scenario

__all__ = ["Watcher", "run_scenario"]
