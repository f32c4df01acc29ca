"""The names of the files in a run's folder. A suite, a sweep and a timing test use those that they share with a run."""

PLAN_FILE = "plan.toml"  # The run keeps it locked for as long as it lives.
RIG_FILE = "rig.toml"
RECORD_FILE = "record.arrow"
LEARNT_FILE = "learnt.npz"
BASELINES_FILE = "reference.npz"
LOG_FILE = "run.log"
SUMMARY_FILE = "summary.json"
JUNIT_FILE = "junit.xml"
REPORT_FILE = "report.html"
PROFILE_FILE = "profile.json"  # A timing test saves it in place of a record.
