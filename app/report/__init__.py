"""One self-contained HTML page on an analysis."""

from gapless.app.report.page import (
    NAME,
    check_replaceable,
    load_results,
    refresh_report,
    write_report,
)

__all__ = ["NAME", "check_replaceable", "load_results", "refresh_report", "write_report"]
