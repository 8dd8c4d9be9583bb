import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from gapless.app.pipelines.simulate import simulate
from gapless.drivers.simulation import (
    Imager,
    ImagingSettings,
    StillSpecimen,
    as_built,
    built_imaging,
    make_specimen,
)
from gapless.errors import GaplessError
from gapless.optics import save_instrument
from gapless.storage import open_recording
from support.instruments import TINY


@pytest.fixture
def tiny(tmp_path):
    save_instrument(TINY, tmp_path / "tiny.toml")
    return "--instrument", tmp_path / "tiny.toml"


def test_the_command_records_what_the_imager_renders(gapless, tmp_path, tiny):
    options = "--frames", 3, "--seed", 5, "--fps", 10, "--imaging", "black_level=9"
    assert gapless("simulate", tmp_path / "a.zarr", *tiny, *options).status == 0
    imager = Imager(TINY, make_specimen("worms", TINY, seed=5), ImagingSettings(black_level=9), 5)
    with open_recording(tmp_path / "a.zarr") as recording:
        assert recording.complete
        assert recording.instrument == TINY.replace(frame_rate_fps=10)
        assert recording.settings["simulation"]["seed"] == 5
        assert recording.times_s == pytest.approx([0, 0.1, 0.2])
        assert (recording.read(2).pixels == imager.frame(2, 0.2).pixels).all()


def test_a_z_stack_records_its_planes(gapless, tmp_path, tiny):
    options = "--specimen", "beads", "--z-stack", "40:-40:-40", "--frames", 2
    assert gapless("simulate", tmp_path / "a.zarr", *tiny, *options).status == 0
    with open_recording(tmp_path / "a.zarr") as recording:
        assert recording.z_um.tolist() == [40, 40, 0, 0, -40, -40]
        assert np.argmax([frame.pixels.max() for frame in recording]) in (2, 3)


def test_cancelling_keeps_the_frames_so_far(tmp_path):
    def cancel(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path / "a.zarr", instrument=TINY, frames=5, progress=cancel)
    with open_recording(tmp_path / "a.zarr") as recording:
        assert (len(recording), recording.complete) == (2, False)


def test_nothing_is_overwritten_unless_asked_and_never_the_picture(gapless, tmp_path, tiny):
    out = tmp_path / "a.zarr"
    assert gapless("simulate", out, *tiny).status == 0
    assert "--overwrite" in gapless("simulate", out, *tiny).err
    assert gapless("simulate", out, *tiny, "--overwrite").status == 0
    Image.fromarray(np.eye(8, dtype=np.uint8)).save(out / "p.png")
    assert gapless("simulate", out, *tiny, "--overwrite", "--specimen", out / "p.png").status == 1
    assert (out / "p.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--frames", 0), "at least 1"),
        (("--frames", 10**10), "simulate at most"),
        (("--flash", 5), "outside the recording"),
        (("--specimen", "bead"), "did you mean 'beads'"),
        (("--imaging", "vigneting=0.2"), "did you mean 'vignetting'"),
        (("--imaging", "vignetting=2"), "below 1"),
        (("--imaging", "vignetting"), "NAME=VALUE"),
        (("--z-stack", "0:10:0"), "-60:60:5"),
        (("--z-stack", "0:-1:2"), "-60:60:5"),
        (("--imaging", "read_noise=1e300"), "at most 65535"),
        (("--imaging", "TILT=0,x"), "valid number"),
        (("--fps", 1e-320), "at least 1e-06"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(gapless, tmp_path, tiny, options, message):
    result = gapless("simulate", tmp_path / "a.zarr", *tiny, *options)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert message in result.err
    assert not (tmp_path / "a.zarr").exists()


def test_fluorescence_films_pharynges_from_python_too(tmp_path):
    filmed = simulate(tmp_path / "a.zarr", instrument=TINY.replace(mode="fluorescence"))
    assert len(filmed.pumps(10))


@pytest.mark.parametrize("options", [{"z_um": [0, np.nan]}, {"z_um": []}, {"seed": -1}], ids=str)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(GaplessError, match=next(iter(options))):
        simulate(tmp_path / "a.zarr", specimen=StillSpecimen(), instrument=TINY, **options)
    assert not list(tmp_path.iterdir())


def test_flashes_and_notes_are_recorded_and_the_worms_back_away(tmp_path):
    options = {"instrument": TINY, "frames": 3, "frame_rate_fps": 1, "notes": {"strain": "N2"}}
    filmed = simulate(tmp_path / "a.zarr", flashes_s=[0.7], count=3, **options)
    assert (filmed.truth(1.5)["forward_um_s"] < 0).all()
    with open_recording(tmp_path / "a.zarr") as recording:
        ((onset, end),) = recording.record.stimuli()
        assert (onset.t_s, onset.frame, end.frame) == (0.7, 1, 2)
        assert recording.record.notes == {"strain": "N2"}


def test_a_built_microscope_films_but_only_its_design_is_stored(gapless, tmp_path, tiny):
    options = "--built", "--imaging", "flicker=0"
    assert gapless("simulate", tmp_path / "a.zarr", *tiny, *options).status == 0
    true = as_built(TINY, 0)
    imager = Imager(true, make_specimen("worms", TINY), built_imaging(true).replace(flicker=0))
    with open_recording(tmp_path / "a.zarr") as recording:
        assert recording.instrument == TINY
        assert (recording.read(0).pixels == imager.frame().pixels).all()


@pytest.mark.parametrize(
    ("name", "size"), [("a.png", 10_000), ("a.png", 20_000), ("a.tif", 30_000)]
)
def test_a_vast_image_is_refused_by_its_header(gapless, tmp_path, tiny, name, size):
    if name.endswith("tif"):
        tifffile.imwrite(
            tmp_path / name,
            iter([b"0"] * 900),
            shape=(size, size),
            dtype="u1",
            tile=(1024, 1024),
            compression="zlib",
        )
    else:
        Image.new("1", (8, 8)).save(tmp_path / name)
        data = bytearray((tmp_path / name).read_bytes())
        data[16:24] = size.to_bytes(4) * 2
        data[29:33] = zlib.crc32(data[12:29]).to_bytes(4)
        (tmp_path / name).write_bytes(data)
    run = gapless("simulate", tmp_path / "a.zarr", *tiny, "--specimen", tmp_path / name)
    assert "too large for a specimen" in run.err
