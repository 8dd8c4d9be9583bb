import re
import shutil
from datetime import datetime

import numpy as np
import pytest

import gapless
from gapless.app.cli import run
from gapless.app.report import pictures
from gapless.drivers.simulation import truth_image
from gapless.optics import field_grid
from gapless.storage import (
    Event,
    LostFrames,
    Quality,
    ReconstructedFrame,
    ReconstructionWriter,
    Record,
)
from gapless.tracking import Region
from gapless.warning import WarningText
from support.batch import CRAWLERS, SLOW
from support.pages import Page

SMALL = {"length_um": 110, "width_um": 16}


def write(path, quality=Quality(), **options):  # noqa: B008 (frozen)
    times_s = np.arange(5) / 5
    with ReconstructionWriter.create(path, SLOW, [0, 1, 2, 5, 6], times_s, **options) as writer:
        for n, t_s in enumerate(times_s):
            image = truth_image(CRAWLERS, t_s, field_grid(SLOW))
            writer.write(n, ReconstructedFrame(image, quality=quality))
    return path


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(pictures, "track_pictures", lambda *_: {})


def test_it_tells_the_experiment_in_words_and_follows_corrections(tmp_path, monkeypatch):
    record = Record(
        datetime.fromisoformat("2025-03-14T09:26:53+01:00"),
        {"strain": "N2", "text": "dry plate"},
        events=(Event(0.4, 2, "stimulus", "blue light", 1),),
    )
    simulator = {"specimen": "worms", "imaging": {"read_noise": 1.234}}
    source = write(tmp_path / "r", record=record, source={"settings": {"simulation": simulator}})
    food = Region.circle("food", (-120, -250), 150)
    done = gapless.analyze(source, tmp_path / "out", tracking=SMALL, regions=[food])
    page = Page(done.report)
    for words in ("There were no warnings", "2025-03-14 09:26", "dry plate", "blue light", "food"):
        assert words in page.text
    assert "simulated specimen" in page.text
    assert "1.234" not in page.text
    assert page.pictures >= {"field", "calibration", "motion", "kymograph", "responses", "regions"}
    assert not re.search(r"\w_(um|s|hz|share)\b|\bnan\b|None|particle", page.labels)
    # One speed: the headline is the mean of the table's column.
    assert page.headlines["mean speed"] == f"{done.results.summary['speed_um_s'].mean():.3g} µm/s"
    assert page.headlines["tracks"] == "2"

    monkeypatch.setattr(pictures, "track_pictures", lambda *_: {})
    monkeypatch.setattr(pictures, "image_pictures", None)  # they are taken from the last page
    results = gapless.load_results(tmp_path / "out")
    results.delete(0)
    results.save()
    page = Page(done.report)
    assert (page.headlines["tracks"], "projection" in page.pictures) == ("1", True)
    assert "include 1 correction" in page.text


@pytest.mark.usefixtures("no_plots")
def test_the_warnings_of_every_stage_stay_with_the_results_when_the_images_go(tmp_path, capsys):
    source = write(
        tmp_path / "r",
        Quality(warnings=(WarningText("saturated", "12% is saturated."),)),
        warnings=[WarningText("timing", "120 frames a second are assumed.")],
        lost=[LostFrames(3, 2, "the disk was slow"), LostFrames(7, 9, "it was stopped")],
        settings={"background_found": {"note": "Little light moves.", "doubtful": True}},
    )
    results = gapless.track(source, tmp_path / "out", settings=SMALL | {"calcium": True})
    shutil.rmtree(source)
    warnings = Page(gapless.write_report(gapless.load_results(results.folder))).warnings
    expected = ("lacks the images", "assumed", "lost 2", "Little light", "5 of 5 frames", "Pumps")
    assert [sum(words in each for each in warnings) for words in expected] == [1] * 6
    kinds = [each.kind for each in gapless.load_results(results.folder).warnings]
    assert kinds == ["timing", "lost_frames", "background", "saturated", "missed_pumps"]
    assert run(["info", str(results.folder)]) == 0
    assert "Little light moves" in capsys.readouterr().out
