"""Can this PC and this rig hold this period?"""
