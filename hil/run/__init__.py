"""One run from start to finish: plan in, folder of evidence out."""

from hil.run.conduct import Watcher, run_scenario
from hil.run.jobs import Job, load_jobs, scenario_of

__all__ = ["Job", "Watcher", "load_jobs", "run_scenario", "scenario_of"]
