"""Warnings are returned and stored with their kinds, whatever becomes of the log."""

import logging
import pickle

import numpy as np
import tifffile

import gapless
from gapless import WarningText
from gapless.records import read_json, to_json, verified, with_checksum
from gapless.storage import Quality, ReconstructedFrame, ReconstructionWriter
from support.batch import SLOW
from support.files import MICRO, random_image


def test_a_warning_is_text_that_keeps_its_kind_on_the_way_from_a_worker():
    warning = pickle.loads(pickle.dumps(WarningText("dense", "Thin it.").after("frame 3")))
    assert (warning, warning.kind) == ("frame 3: Thin it.", "dense")


def test_a_run_stores_its_own_warnings_and_not_what_is_logged_meanwhile(tmp_path, caplog):
    caplog.set_level(logging.ERROR, "gapless")
    tifffile.imwrite(
        tmp_path / "raw.tif", np.zeros((2, *SLOW.frame_shape), np.uint8), photometric=1
    )
    field = gapless.reconstruct(
        tmp_path / "raw.tif",
        tmp_path / "field",
        instrument=SLOW,
        calibration=SLOW.replace(mode="fluorescence"),
        background="none",
        progress=lambda *_: logging.getLogger("gapless.test").error("something else"),
    )
    assert [each.kind for each in field.warnings()][:2] == ["timing", "calibration"]
    assert not any("something else" in each for each in field.warnings())


def write(path, *warnings):
    numbers = range(len(warnings))
    with ReconstructionWriter.create(path, MICRO, numbers, numbers) as writer:
        for number, found in enumerate(warnings):
            writer.write(
                number, ReconstructedFrame(random_image()[1], quality=Quality(warnings=found))
            )
    return gapless.open_reconstruction(path)


def test_frames_are_counted_by_the_kind_of_their_warnings_and_not_by_the_words(tmp_path):
    left, right = (WarningText("frozen_sensor", f"{name} is frozen.") for name in ("Left", "Right"))
    stored = write(tmp_path / "field", (), (left, right), (right, "Odd."), ("Odder.",))
    assert stored.warnings() == (
        "In 2 of 4 frames, first in frame 1: Left is frozen.",
        "In 1 of 4 frames, first in frame 2: Odd.",
        "In 1 of 4 frames, first in frame 3: Odder.",
    )


def test_the_frames_of_a_release_that_stored_no_kinds_are_still_counted_together(tmp_path):
    texts = [
        f"The calibration does not fit: {share}% of the light is unexplained" for share in (8, 31)
    ]
    stored = write(tmp_path / "field", *zip(texts))
    for path in stored.path.glob("quality/*.json"):
        record = verified(read_json(path))
        del record["warning_kinds"]
        path.write_bytes(to_json(with_checksum(record)))
    (warning,) = stored.warnings()
    assert warning == f"In 2 of 2 frames, first in frame 0: {texts[0]}"
    assert warning.kind == "unexplained_light"
