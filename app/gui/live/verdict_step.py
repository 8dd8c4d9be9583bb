"""Set-up's last step: the verdict, and its report."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

from gapless.app.characterization.verdict import Verdict
from gapless.app.gui import dialogs
from gapless.app.gui.relay import when_done
from gapless.app.gui.widgets import BAD, CAUTION, GOOD, Note, button, column, heading, leading, row
from gapless.app.live import bring_up
from gapless.app.live.session import LiveSession

_COLOURS = {True: GOOD, False: BAD, None: CAUTION}
_FIRST = "With beads on the stage, a check judges the focus, resolution, coverage and calibration."


class VerdictStep(QWidget):
    def __init__(
        self,
        session: LiveSession,
        folder: Callable[[], Path],
        range_um: Callable[[], float | None],
    ) -> None:
        super().__init__()
        self.verdict: Verdict | None = None
        self._session, self._folder, self._range_um = session, folder, range_um
        self.check = button(
            "Check the microscope", "Sweep, calibrate, and save a dated report", self._check
        )
        self.report = button("Open the report", "In the web browser", self._open)
        self.headline, self.moved = heading(""), Note()
        self.headline.setWordWrap(True)
        self._criteria = [Note() for _ in range(4)]
        layout = column(
            row(leading(self.check), self.report, None),
            self.headline,
            *self._criteria,
            self.moved,
            None,
        )
        layout.setContentsMargins(0, 4, 0, 0)
        self.setLayout(layout)
        self.forget()

    def forget(self) -> None:
        """Show no verdict, as for a microscope that has not been checked."""
        self.verdict = None
        self.moved.say(_FIRST)
        for note in (self.headline, *self._criteria):
            note.hide()

    def refresh(self) -> None:
        self.check.setEnabled(not self._session.recordings.acquiring)
        self.report.setEnabled(self.verdict is not None)

    def _check(self) -> None:
        work = partial(bring_up.check_now, self._session, self._folder(), self._range_um())
        when_done(self._session.jobs.submit("The check", work, supersede=True), self._show, self)

    def _show(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self.headline.setText(verdict.headline)
        self.headline.show()
        for note, each in zip(self._criteria, verdict.criteria, strict=True):
            note.say(f"{each.name}: {each.outcome}. {each.finding}", _COLOURS[each.passed])
            note.show()
        use = "is in use" if verdict.calibration_passed else "is not used"
        lines = [f"Checked on {verdict.date:%Y-%m-%d at %H:%M}. Its calibration {use}."]
        if last := verdict.compared_with:
            lines += [f"Since {last.name}:", *(verdict.moved or ["Nothing has moved."])]
        self.moved.say("\n".join(lines))
        self.refresh()

    def _open(self) -> None:
        if self.verdict:
            dialogs.show_file(self.verdict.report)
