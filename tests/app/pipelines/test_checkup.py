import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from gapless import check
from gapless.app.characterization.movement import moved_optics
from gapless.app.desktop.preferences import Preferences, save_preferences
from gapless.app.live.setup import Setup, with_remembered_optics
from gapless.app.pipelines import checkup
from gapless.app.pipelines.calibrate import read_date
from gapless.drivers import open_array
from gapless.drivers.opening import MCAM
from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import Placement, save_instrument
from gapless.recon.calibration import calibrate_frames
from support import owl
from support.instruments import HALF, miswired

SCOPE = HALF.with_array(2, 2)


@pytest.fixture(autouse=True)
def _own_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("GAPLESS_SETTINGS_DIR", str(tmp_path / "settings"))


def test_the_unpacked_simulator_fails_and_passes_once_its_advice_is_taken(gapless, tmp_path):
    first = check(tmp_path / "checks", instrument=SCOPE, config="unpacked", z_range_um=200)
    found = {each.name: each for each in first.criteria}
    assert (first.passed, first.moved, first.compared_with) == (False, (), None)
    assert (found["Focus"].passed, found["Coverage"].passed) == (False, False)
    words = found["Focus"].finding.split("Raise the ")[1:]
    raising = {each.split()[0]: float(each.split()[6]) for each in words}
    assert raising == pytest.approx({"bottom": 45, "left": 60}, rel=0.2)
    assert "° clockwise" in found["Coverage"].finding
    assert "fails on focus" in first.report.read_text("utf-8")
    assert abs(datetime.now().astimezone() - read_date(first.calibration)).seconds < 600

    with open_array(SCOPE, "unpacked", specimen="empty") as array:
        array.set_property("Bench", "doe_angle_deg", 4)
        for side, um in raising.items():
            array.set_property("Bench", f"raise_{side}_um", um)
    save_instrument(SCOPE, tmp_path / "scope.toml")
    last_used = {"instrument": str(tmp_path / "scope.toml"), "folder": str(tmp_path / "checks")}
    save_preferences(Preferences(config="unpacked", **last_used))
    result = gapless("check", "--config", "unpacked", "--json")
    second = json.loads(result.out)
    assert (second["passed"], result.status) == (True, 1)
    turn, *others = second["moved"]
    assert turn.startswith("The DOE has turned by")
    assert float(turn.split()[5][:-1]) == pytest.approx(21, abs=0.05)
    assert all(each.startswith("The specimen's") for each in others)


def test_without_a_focus_stage_the_rest_is_judged_and_a_stale_calibration_is_named(
    tmp_path, monkeypatch
):
    one = HALF.with_array(1, 1)
    pixels = Imager(one, make_specimen("beads", one, count=150)).frame().pixels
    owl.install(monkeypatch, (1, 1), lambda _: pixels)
    first = check(tmp_path, instrument=one, config="mcam")
    assert first.headline == "The microscope passes, but focus was not measured."
    for path in (first.calibration, first.report):  # as if it were of yesterday
        path.rename(path.with_stem("check-2000"))
    assert check(tmp_path, instrument=one, config="mcam").moved == ()
    for path in sorted(tmp_path.glob("check-*"))[2:]:
        path.unlink()
    save_instrument(one.replace(doe=one.doe.mounted(2)), tmp_path / "old.toml")
    (moved,) = check(
        tmp_path, instrument=one, config="mcam", calibration=tmp_path / "old.toml"
    ).moved
    assert "calibration in use, old.toml" in moved


def test_a_check_whose_calibration_failed_is_no_yardstick(tmp_path, monkeypatch):
    one = HALF.with_array(1, 1)
    pixels = Imager(one, make_specimen("beads", one, count=150)).frame().pixels
    owl.install(monkeypatch, (1, 1), lambda _: pixels)
    with monkeypatch.context() as patch:
        patch.setattr(
            checkup,
            "calibrate_frames",
            lambda *given: replace(calibrate_frames(*given), doubtful=True),
        )
        first = check(tmp_path, instrument=one, config="mcam")
    assert (first.headline, first.calibration_passed) == (
        "The microscope fails on calibration.",
        False,
    )
    assert check(tmp_path, instrument=one, config="mcam").compared_with is None


def test_what_has_moved_is_named():
    cameras = [{"label": f"Cam{n}", "row": n // 3, "column": n % 3} for n in range(9)]
    before = HALF.replace(cameras=cameras)
    shifted = before.replace(placements=[Placement(row=2, column=1, shift_um=(30, 40))])
    grown = before.replace(doe=before.doe.replace(affine=(1.01 * np.eye(2)).tolist()))
    assert moved_optics(before, before) == []
    assert moved_optics(before, shifted) == ["The pixels of sensor Cam7 have moved by up to 50 µm."]
    assert moved_optics(before, grown) == ["The DOE's pattern has grown by 1.00%."]
    assert "sensors Cam0, Cam1, Cam3 arrive" in moved_optics(before, miswired(before))[0]


def test_a_microscope_named_on_the_command_line_keeps_its_own_calibration(tmp_path):
    (path := tmp_path / "today.toml").touch()
    remembered = Preferences(config="mcam", calibration=str(path))
    assert with_remembered_optics(Setup(config=MCAM), remembered).calibration == path
    for other in (Setup(config=tmp_path / "lab.cfg"), Setup("fluorescence", MCAM)):
        assert with_remembered_optics(other, remembered) == other
