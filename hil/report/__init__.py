"""Pages: each is one HTML file that works offline."""

from hil.report.run import write_report
