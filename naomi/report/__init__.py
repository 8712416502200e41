"""One offline page that shows a fit to a country team."""

from naomi.report.page import render_report

__all__ = ["render_report"]
