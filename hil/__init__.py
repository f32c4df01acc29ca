"""A hardware-in-the-loop test harness for voltage control on distribution feeders."""
