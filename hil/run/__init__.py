"""One run from start to finish: plan in, folder of evidence out."""

from hil.run.conduct import Watcher, run_scenario
from hil.run.jobs import Job, load_jobs, scenario_of
