"""One self-contained HTML page on an analysis."""

from gapless.app.report.page import is_report, write_report

__all__ = ["is_report", "write_report"]
