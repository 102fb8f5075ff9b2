"""A result as one HTML file that needs nothing else."""

from gridstep.report.pages import write_report

__all__ = ["write_report"]
