"""Where a plan runs: the software plant, or a rig at the far end of a link."""
