"""An experiment under review: where the user is in it, and which animals are picked."""

import numpy as np

from gapless.app.review.corrections import Corrections
from gapless.app.review.experiment import Experiment
from gapless.app.review.scene_reader import SceneReader
from gapless.app.review.snapshot import Check, ResultsSnapshot
from gapless.app.viewing.scene import CanvasScene
from gapless.errors import GaplessError


class ReviewState:
    """Only the interface's thread moves about in it. Another thread leaves each new `scene`."""

    def __init__(self, experiment: Experiment, backend: str, subject: str) -> None:
        self.experiment = experiment
        self.subject = subject
        """What its messages are `about`."""
        self.reader = SceneReader(experiment, backend)
        self.corrections = Corrections(experiment.results) if experiment.results else None
        self.index = 0
        self.scene: CanvasScene | None = None
        self.chosen: int | None = None
        self.other: int | None = None
        """The second animal of a join or a swap."""
        self.range: tuple[int, int] | None = None
        """The indices of the first and last frames to which edits and exports are limited."""
        self._check: Check | None = None

    @property
    def snapshot(self) -> ResultsSnapshot | None:
        return self.corrections.snapshot if self.corrections else None

    @property
    def number(self) -> int:
        return int(self.experiment.numbers[self.index])

    @property
    def t_s(self) -> float:
        return float(self.experiment.times_s[self.index])

    @property
    def range_frames(self) -> tuple[int, ...]:
        """The numbers of the range's first and last frames, or nothing."""
        return tuple(int(self.experiment.numbers[index]) for index in self.range or ())

    def describe_range(self) -> str:
        first_s, last_s = self.experiment.times_s[list(self.range or (0, -1))]
        return f"{first_s:.2f}–{last_s:.2f} s"

    def go_to(self, index: int) -> None:
        self.index = min(max(index, 0), len(self.experiment) - 1)

    def go_to_frame(self, number: int) -> None:
        self.go_to(int(np.searchsorted(self.experiment.numbers, number)))

    def go_to_animal(self, particle: int) -> tuple[float, float] | None:
        """Choose an animal, go to the nearest frame that has it, and return where it is."""
        self.chosen, self.other = particle, None
        if self.snapshot is None or (track := self.snapshot.track(particle)).empty:
            return None
        nearest = track.iloc[np.abs(track["frame"].to_numpy() - self.number).argmin()]
        self.go_to_frame(nearest["frame"])
        return float(nearest["y_um"]), float(nearest["x_um"])

    @property
    def check(self) -> Check | None:
        """The stretch that was last gone to, for as long as it is listed and its animal chosen."""
        check, snapshot = self._check, self.snapshot
        listed = check and snapshot and any(each.order == check.order for each in snapshot.checks)
        return check if check and listed and check.particle == self.chosen else None

    def go_to_check(self, check: Check) -> None:
        self._check, self.chosen, self.other = check, check.particle, check.other
        self.go_to_frame(check.frame)
        self.range = None
        if check.last_frame is not None:
            self.range = self.index, self.experiment.indices([check.last_frame])[0]

    def next_check(self, step: int) -> Check:
        """The stretch after (1) or before (-1) the last one, going round at the ends."""
        checks, at = self.need_snapshot().checks[::step], self._check
        if not checks:
            raise GaplessError("nothing is listed to check; click an animal to correct it anyway")
        ahead = [
            each
            for each in checks
            if at is None or (each.order > at.order if step > 0 else each.order < at.order)
        ]
        return (ahead or checks)[0]

    def need_corrections(self) -> Corrections:
        if self.corrections is None:
            raise GaplessError("this needs tracks; press Analyse first")
        return self.corrections

    def need_snapshot(self) -> ResultsSnapshot:
        if (snapshot := self.need_corrections().snapshot) is None:
            raise GaplessError("the tracks are still being measured; try again in a moment")
        return snapshot

    def need_animal(self) -> int:
        if self.chosen is None:
            raise GaplessError("no animal is chosen; click one in the image or the table")
        return self.chosen

    def need_pair(self) -> tuple[int, int]:
        if self.other is None:
            raise GaplessError("this takes two animals; click one, then Shift-click the other")
        return self.need_animal(), self.other
