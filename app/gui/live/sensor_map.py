"""The sensors' health as a map, on which a click turns a sensor off or on."""

from collections.abc import Mapping, Sequence

from qtpy.QtCore import QEvent, QPointF, QRectF, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QHelpEvent, QMouseEvent, QPainter, QPaintEvent
from qtpy.QtWidgets import QToolTip, QWidget

from gapless.app.gui.widgets import BAD, CAUTION, GOOD
from gapless.drivers import SensorHealth
from gapless.optics.wiring import Wiring
from gapless.recon.trust import Fault

_SATURATED_SHARE = 0.001
_OFF = "#4a4f57"


def _judge(sensor: SensorHealth, fault: Fault | None) -> tuple[str, str]:
    """A colour, and the words that go with it."""
    if sensor.state == "off":
        return _OFF, "off"
    if sensor.state != "ok":
        return BAD, "delivers nothing; check its cable"
    # The preview may be of an older frame, which the sensor may only have missed.
    if fault and (fault.kind != "missing" or not sensor.frames_missed):
        return CAUTION if fault.corrected else BAD, f"{fault.symptom}; {fault.remedy}"
    if sensor.frames_missed:
        return CAUTION, f"missed {sensor.frames_missed} frames; lower the frame rate"
    if sensor.saturated_share > _SATURATED_SHARE:
        return CAUTION, f"{sensor.saturated_share:.1%} saturated; shorten the exposure"
    return GOOD, f"OK, mean {sensor.mean_counts:.1f} counts"


class SensorMap(QWidget):
    toggled = Signal(int)
    """The sensor's number, row by row."""

    def __init__(self) -> None:
        super().__init__()
        self._sensors: Sequence[SensorHealth] = ()
        self._verdicts: list[tuple[str, str]] = []
        self._colours: list[str] = []
        self._places: list[int] = []
        self.setFixedSize(126, 144)
        self.setAccessibleName("Sensors")
        self.setToolTip("Green: OK. Amber: needs a look. Red: left out. Click: off or on")

    def show_health(
        self, sensors: Sequence[SensorHealth], faults: Mapping[int, Fault], wiring: Wiring
    ) -> None:
        """Each sensor is drawn in its true place, under the number that it has in a frame."""
        self._sensors = sensors
        self._verdicts = [_judge(each, faults.get(number)) for number, each in enumerate(sensors)]
        colours = [colour for colour, _ in self._verdicts]
        places = wiring.inverse().sources.tolist()
        if (colours, places) != (self._colours, self._places):
            self._colours, self._places = colours, places
            self.update()

    def cell(self, number: int) -> QRectF:
        last = self._sensors[-1]
        row, column = divmod(self._places[number], last.column + 1)
        width, height = self.width() / (last.column + 1), self.height() / (last.row + 1)
        return QRectF(column * width, row * height, width - 1, height - 1)

    def paintEvent(self, event: QPaintEvent) -> None:  # noqa: N802
        with QPainter(self) as painter:
            font = painter.font()
            font.setPixelSize(9)
            painter.setFont(font)
            painter.setPen(QColor("white"))
            for number, colour in enumerate(self._colours):
                painter.fillRect(self.cell(number), QColor(colour))
                painter.drawText(self.cell(number), Qt.AlignmentFlag.AlignCenter, str(number))

    def mousePressEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        if (number := self._number_at(event.position())) is not None:
            self.toggled.emit(number)

    def event(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent):
            number = self._number_at(QPointF(event.pos()))
            if number is not None:
                sensor = self._sensors[number]
                has_own_camera = self._sensors[0].camera != self._sensors[-1].camera
                name = sensor.camera if has_own_camera else (sensor.row, sensor.column)
                words = f"Sensor {name}: {self._verdicts[number][1]}"
                QToolTip.showText(event.globalPos(), f"{words}\n{self.toolTip()}")
                return True
        return super().event(event)

    def _number_at(self, point: QPointF) -> int | None:
        return next((n for n in range(len(self._sensors)) if self.cell(n).contains(point)), None)
