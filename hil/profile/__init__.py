"""Find out whether this PC and a rig can hold a period."""

from hil.profile.conduct import profile_job, save_profile
from hil.profile.result import Profile
