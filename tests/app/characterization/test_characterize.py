import json

import numpy as np
import pytest

from gapless.app.characterization import characterize
from gapless.app.pipelines.simulate import simulate
from gapless.drivers.simulation import ImagingSettings, StillSpecimen, make_specimen
from gapless.optics import save_instrument
from gapless.optics.wiring import Wiring
from support import instruments
from support.instruments import TINY, misaligned
from support.through_focus import expected_depth_um

HALF = misaligned(instruments.HALF)
ROW = Wiring(np.array([1, 0]), np.eye(2, dtype=bool)).on(HALF.with_array(1, 2))
"""Its two sensors arrive exchanged and mirrored."""
OPTICS = ImagingSettings(spot_um=1.2, defocus_slope=0.08)


def test_curvature_tilt_and_depth_of_field_are_recovered_to_a_tenth(gapless, tmp_path):
    imaging = OPTICS.replace(field_curvature_um=35, tilt=(0.002, -0.001))
    stack = tmp_path / "stack.zarr"
    bars = simulate(
        stack, specimen="bars", instrument=HALF, imaging=imaging, z_um=range(-54, 90, 9)
    )
    result = gapless("characterize", stack, "--json", "--plot", tmp_path / "maps.png")
    figures = json.loads(result.out)
    assert figures["field_curvature_um"] == pytest.approx(35, rel=0.1)
    assert figures["tilt_y_um_per_mm"] == pytest.approx(2, rel=0.1)
    assert figures["tilt_x_um_per_mm"] == pytest.approx(-1, rel=0.1)
    depths_um = [sensor["depth_of_field_um"] for sensor in figures["sensors"]]
    depth_um = expected_depth_um(bars.sprites(0)[0], HALF, imaging)
    assert depths_um == pytest.approx([depth_um] * 9, rel=0.1)
    assert 3.9 < figures["resolution_um"] < 5.6
    assert (tmp_path / "maps.png").stat().st_size > 10_000


def test_stacks_of_a_moved_target_are_merged_and_astigmatism_is_bridged(tmp_path):
    imaging, stacks = OPTICS.replace(astigmatism_um=150), [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    for stack, target in zip(stacks, make_specimen("bars", ROW).sprites(0), strict=True):
        simulate(
            stack,
            specimen=StillSpecimen([target]),
            instrument=ROW,
            imaging=imaging,
            z_um=range(-72, 73, 12),
        )
    sensors = characterize(stacks).sensors
    split_um = 150 * 2250**2 / ((ROW.hull_um / 2) ** 2).sum()
    assert sensors["astigmatism_um"].tolist() == pytest.approx([split_um] * 2, rel=0.1)
    assert sensors["best_focus_um"].abs().max() < 4
    assert characterize(stacks[0]).sensors["best_focus_um"].isna().tolist() == [False, True]


def test_a_stack_from_acquire_is_read(gapless, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_instrument(ROW, "row.toml")
    options = "--instrument", "row.toml", "--specimen", "bars", "--z-range", 80, "--z-step", 10
    assert gapless("acquire", "stack.zarr", *options).status == 0
    figures = json.loads(gapless("characterize", "stack.zarr", "--json").out)
    assert figures["best_focus_um"] == pytest.approx(0, abs=2)
    assert figures["field_curvature_um"] is None
    assert (tmp_path / "characterize.png").exists()


def test_a_snapshot_gives_the_resolution_alone(gapless, tmp_path):
    simulate(tmp_path / "a.zarr", specimen="bars", instrument=ROW)
    result = gapless(
        "characterize", tmp_path / "a.zarr", "--per-sensor", "--plot", tmp_path / "p.png"
    )
    assert "only the resolution" in result.err
    assert "not measured" in result.out
    figures = characterize(tmp_path / "a.zarr").figures()
    assert 1 <= figures["resolution_um"] / figures["sampling_limit_um"] < 1.3


def test_unusable_input_gets_one_line(gapless, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate("dark.zarr", specimen="empty", instrument=ROW, z_um=[0, 5, 10])
    simulate("other.zarr", specimen="empty", instrument=TINY)
    for arguments, message in (
        (["dark.zarr"], "no sensor shows a target"),
        (["dark.zarr", "other.zarr"], "other sensors or binning"),
        (["dark.zarr", "--window", 0], "above 0"),
        (["absent.zarr"], "absent.zarr"),
    ):
        result = gapless("characterize", *arguments)
        assert result.status == 1
        assert message in result.err.splitlines()[-1]
