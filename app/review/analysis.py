"""The analysis that the window asks for, which is that of `gapless analyze`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gapless.app.desktop.names import bare_name, numbered_path, numbered_paths
from gapless.app.pipelines.analyze import Analysis, analyze
from gapless.app.review.experiment import Experiment
from gapless.optics import InstrumentLike, load_instrument
from gapless.progress import Progress
from gapless.tracking import TrackingSettings, is_results


@dataclass(frozen=True)
class AnalysisRequest:
    """The choices of the Analyse form. All but the tracking's apply only to a raw recording."""

    instrument: InstrumentLike | None = None
    """None for the recording's own."""
    calibration: str | Path | None = None
    calibrate: bool = True
    """Without a `calibration`, whether to measure one from the recording."""
    regardless: bool = False
    """Whether to go on if the optics do not explain the light."""
    background: str | Path = "auto"
    backend: str = "auto"
    preset: str | None = None
    """None for the one that suits the instrument."""
    changes: Mapping[str, Any] = field(default_factory=dict)
    """The tracking settings that differ from the preset's."""

    def preset_settings(self, experiment: Experiment | None) -> TrackingSettings:
        if self.preset:
            return TrackingSettings.preset(self.preset)
        if experiment is None:
            return TrackingSettings.for_instrument(load_instrument(self.instrument or "darkfield"))
        if experiment.results:
            return experiment.results.settings
        return TrackingSettings.for_instrument(experiment.instrument)

    def tracking(self, experiment: Experiment) -> TrackingSettings:
        return self.preset_settings(experiment).replace(**self.changes)

    def options(self) -> dict[str, Any]:
        """Those of `analyze`, for any plate. Without a preset, each gets the one that suits it."""
        tracking = (
            self.preset_settings(None).replace(**self.changes) if self.preset else self.changes
        )
        usual = AnalysisRequest()
        return {"tracking": tracking} | {
            name: value
            for name in _OF_RAW_RECORDINGS
            if (value := getattr(self, name)) != getattr(usual, name)
        }

    def run(self, experiment: Experiment, folder: Path, progress: Progress) -> Analysis:
        """Analyse into `folder`, or carry on with what that holds."""
        options: dict[str, Any] = {}
        if experiment.recording is None:
            source = experiment.need_images().path
        else:
            source = experiment.path
            options = {name: getattr(self, name) for name in _OF_RAW_RECORDINGS}
        tracking = self.tracking(experiment)
        return analyze(source, folder, tracking=tracking, resume=True, progress=progress, **options)


_OF_RAW_RECORDINGS = (
    "instrument",
    "calibration",
    "calibrate",
    "regardless",
    "background",
    "backend",
)


def suggested_folder(path: Path) -> Path:
    """Beside what was opened: the folder of an analysis that was interrupted, or a new one."""
    name = bare_name(path) if is_results(path) else f"{bare_name(path)}-results"
    earlier = numbered_paths(path.parent, name)
    if earlier and not is_results(last := earlier[max(earlier)]):
        return last
    return numbered_path(path.parent, name)
