"""An experiment under review: where the user is in it, and which animals are picked."""

import numpy as np

from gapless.app.desktop.names import bare_name, numbered_path
from gapless.app.review.corrections import Corrections
from gapless.app.review.experiment import Experiment
from gapless.app.review.scenes import SceneReader
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.app.viewing.scene import Scene
from gapless.errors import GaplessError
from gapless.storage import Reconstruction


class ReviewState:
    def __init__(self, experiment: Experiment, backend: str) -> None:
        self.experiment = experiment
        self.reader = SceneReader(experiment, backend)
        self.corrections = Corrections(experiment.results) if experiment.results else None
        self.index = 0
        self.scene: Scene | None = None
        self.chosen: int | None = None
        self.other: int | None = None
        """The second animal of a join or a swap."""
        self.doubt = ""
        """The doubtful join that was last stepped to, in words."""
        self.suggested_folder = numbered_path(
            experiment.path.parent, f"{bare_name(experiment.path)}-results"
        )
        self._doubt_at: tuple[int, int, int] | None = None

    @property
    def snapshot(self) -> ResultsSnapshot | None:
        return self.corrections.snapshot if self.corrections else None

    @property
    def number(self) -> int:
        return int(self.experiment.numbers[self.index])

    @property
    def t_s(self) -> float:
        return float(self.experiment.times_s[self.index])

    def go_to(self, index: int) -> None:
        self.index = min(max(index, 0), len(self.experiment) - 1)

    def go_to_animal(self, particle: int) -> tuple[float, float] | None:
        """Choose an animal, go to the nearest frame that has it, and return where it is."""
        self.chosen = particle
        if self.snapshot is None or (track := self.snapshot.track(particle)).empty:
            return None
        nearest = track.iloc[np.abs(track["frame"].to_numpy() - self.number).argmin()]
        self.go_to(int(np.searchsorted(self.experiment.numbers, nearest["frame"])))
        return float(nearest["y_um"]), float(nearest["x_um"])

    def step_to_doubt(self, step: int) -> tuple[float, float]:
        """Go to the next (1) or last (-1) doubtful join, pick its animals, and say where it is."""
        if self.snapshot is None:
            raise GaplessError("the tracks are still being measured; try again in a moment")
        if self.snapshot.doubtful_joins.empty:
            raise GaplessError("no join is in doubt; click an animal to correct it anyway")
        doubts = self.snapshot.doubtful_joins.sort_values(["frame", "particle", "other"])
        keys = list(zip(doubts["frame"], doubts["particle"], doubts["other"], strict=True))
        order, at = list(range(len(keys)))[::step], self._doubt_at
        ahead = [n for n in order if at is None or (keys[n] > at if step > 0 else keys[n] < at)]
        place = (ahead or order)[0]
        doubt, self._doubt_at = doubts.iloc[place], keys[place]
        self.go_to(int(np.searchsorted(self.experiment.numbers, doubt["frame"])))
        self.chosen = int(doubt["particle"])
        self.other = int(doubt["other"]) if doubt["other"] >= 0 else None
        self.doubt = f"Doubt {place + 1} of {len(keys)}: {doubt['reason']}"
        return float(doubt["y_um"]), float(doubt["x_um"])

    def need_animal(self) -> int:
        if self.chosen is None:
            raise GaplessError("no animal is chosen; click one in the picture or the table")
        return self.chosen

    def need_pair(self) -> tuple[int, int]:
        if self.other is None:
            raise GaplessError("this takes two animals; click one, then Shift-click the other")
        return self.need_animal(), self.other

    def need_reconstruction(self) -> Reconstruction:
        if self.experiment.reconstruction is None:
            raise GaplessError("this needs the whole run reconstructed; do that first")
        return self.experiment.reconstruction
