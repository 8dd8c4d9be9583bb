"""The chosen animal: its close-up beside its corrections, and its trace over time."""

from qtpy.QtWidgets import QSizePolicy

from gapless.app.desktop.jobs import reported
from gapless.app.gui.plots import CloseUp, TracePlot
from gapless.app.gui.review.corrections_box import CorrectionsBox
from gapless.app.gui.widgets import USERS_ACTION, choice, column, holding, offer, row
from gapless.app.review.session import ReviewSession
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.app.review.state import ReviewState

SPEED, CALCIUM, CURVATURE = "Speed", "ΔF/F", "Curvature"
_LABELS = {SPEED: "µm/s", CALCIUM: "ΔF/F", CURVATURE: "Tail … head"}
_SIDES_PX = (190, 330)
_PUMP_REACH = 0.012  # of the plot's width


class AnimalView:
    def __init__(self, session: ReviewSession, corrections: CorrectionsBox) -> None:
        self._session, self._corrections = session, corrections
        self._traced: tuple[ResultsSnapshot, int | None, str] | None = None
        self.close_up = CloseUp(_SIDES_PX[0])
        self.measure = choice(
            "Trace", "What the trace shows. Curvature is red to one side and blue to the other"
        )
        self.measure.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.measure.native.setFixedWidth(118)
        self.trace = TracePlot(
            "Click: go to that time, after which the wheel zooms. Ctrl-click: add or remove a pump"
        )
        self.trace.clicked.connect(self._on_click)
        layout = column(row(self.close_up, corrections.layout), self.trace.widget)
        layout.setStretchFactor(self.trace.widget, 1)
        self.widget = holding(layout)
        # It lies in the plot's corner, beside the time axis's label.
        self.trace.widget.setLayout(column(None, row(None, self.measure)))
        self.trace.widget.layout().setContentsMargins(0, 0, 0, 0)
        self.measure.native.setStyleSheet("QComboBox { padding: 0 4px; }")

    def fit(self, width_px: int, height_px: int) -> None:
        """Give the close-up its share of a page of this size."""
        side_px = min(max(min(width_px - 290, height_px // 3), _SIDES_PX[0]), _SIDES_PX[1])
        self.close_up.setFixedSize(side_px, side_px)

    def show_experiment(self, opened: ReviewState) -> None:
        experiment = opened.experiment
        calcium = experiment.results is not None and experiment.results.settings.calcium
        measures = [CALCIUM, SPEED] if calcium else [SPEED, CURVATURE]
        offer(self.measure, measures, measures[0])
        self.trace.fix_times(experiment.times_s[0], experiment.times_s[-1])
        self.trace.show_events([(span.t_s, span.end_s, span.kind) for span in experiment.spans])
        self.close_up.show_animal(None, None)

    def refresh(self, opened: ReviewState) -> None:
        snapshot, chosen, measure = opened.snapshot, opened.chosen, self.measure.value
        if snapshot and (snapshot, chosen, measure) != self._traced:
            self._traced = snapshot, chosen, measure
            self.trace.colour_for(chosen)
            self.trace.show_partial(snapshot.partial_spans_s(chosen))
            if measure == CURVATURE:
                self.trace.show_kymograph(_LABELS[measure], *snapshot.kymograph(chosen))
            else:
                trace = snapshot.trace(chosen, calcium=measure == CALCIUM)
                pumps_s = snapshot.pump_times_s(chosen)
                self.trace.show(_LABELS[measure], trace["t_s"], trace["value"], pumps_s)
        self.trace.mark_time(opened.t_s)

    def _on_click(self, t_s: float, edit: bool) -> None:
        with reported("The click", USERS_ACTION):
            self._session.pause()
            if edit:
                self._corrections.toggle_pump(t_s, _PUMP_REACH * self.trace.width_s)
            else:
                opened = self._session.need_opened()
                opened.go_to(opened.experiment.index_at(t_s))
