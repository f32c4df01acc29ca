"""A first plan for a user's feeder: `hil init`."""

from hil.starter.starting import start_plan
