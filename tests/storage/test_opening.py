import numpy as np
import pytest
import scipy.io
import tifffile

from gapless import GaplessError
from gapless.optics import Instrument, Lens, save_instrument
from gapless.storage import (
    RecordingWriter,
    kind_of,
    load_calibration,
    open_reconstruction,
    open_recording,
)
from support.files import (
    MAT,
    MICRO,
    all_pixels,
    noise_video,
    write_mcam,
    write_raw,
    write_reconstruction,
)
from support.instruments import misaligned


def test_a_file_is_known_by_its_content_whatever_its_name(tmp_path):
    video, folder = noise_video(), tmp_path / "essai n°1 [été]"
    folder.mkdir()
    write_mcam(folder / "Vidéo 1.TIF", video)
    tifffile.imwrite(folder / "Vidéo 2.NC", video, photometric="minisblack")
    write_raw(folder / "Vidéo 3", video)
    for path in folder.iterdir():
        with open_recording(path, MICRO) as recording:
            np.testing.assert_array_equal(all_pixels(recording), video)


def test_a_folder_opens_if_it_holds_one_recording(tmp_path):
    (tmp_path / "notes.txt").write_text("worms")
    with pytest.raises(GaplessError, match="is no recording"):
        open_recording(tmp_path, MICRO)
    write_mcam(tmp_path / "metadata.nc", noise_video(1))
    write_mcam(tmp_path / "RUN.NC", noise_video(2))
    with open_recording(tmp_path, MICRO) as recording:
        assert len(recording) == 2
    write_mcam(tmp_path / "other.nc", noise_video(1))
    with pytest.raises(GaplessError, match="name the one to open"):
        open_recording(tmp_path, MICRO)


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"", "is empty"), (b"\x89PNG\r\n", "a PNG"), (b"CDF\x01", "netCDF 3"), (b"a,b\n", "a,b")],
)
def test_other_files_are_refused_with_what_they_are(tmp_path, content, words):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(GaplessError, match=words):
        open_recording(tmp_path / "a.nc")


def test_recordings_and_reconstructions_are_not_taken_for_each_other(tmp_path):
    raw, recon = write_raw(tmp_path / "a", noise_video()), write_reconstruction(tmp_path / "b")
    assert [kind_of(p) for p in (raw, recon, tmp_path)] == ["recording", "reconstruction", None]
    with pytest.raises(GaplessError, match="is a reconstruction, not a recording"):
        open_recording(recon)
    with pytest.raises(GaplessError, match="is a recording, not a reconstruction"):
        open_reconstruction(raw)


def test_a_mat_calibration_is_turned_from_xy_to_yx(tmp_path):
    scipy.io.savemat(tmp_path / "c.MAT", MAT | {"lr__affinemat": 0.1}, appendmat=False)
    found = load_calibration(tmp_path / "c.MAT", "darkfield")
    y_um, x_um = 1.005 * np.array(Instrument().doe.spots_um).T
    expected_um = np.stack([0.03 * x_um + 1.02 * y_um, 1.01 * x_um - 0.02 * y_um], axis=1)
    np.testing.assert_allclose(found.doe.offsets_um, expected_um)
    assert found.doe.weights == (0.9,) * 14 + (2.0,)
    assert found.tube_lens == Lens(centre=(0.2, 0.1), radial=(1e-3, 0, 2e-5))
    assert found.objective == Lens(centre=(0.4, 0.3))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"affinemat": None}, "has no 'affinemat'"),
        ({"affinemat": np.eye(3)}, "must be 4 finite numbers"),
        ({"psf_weights": "no"}, "must be 2 finite numbers"),
        ({"psf_weights": [1, np.nan]}, "must be 2 finite numbers"),
        ({"affinemat": np.zeros((2, 2))}, "between 0.5 and 2"),
    ],
)
def test_a_bad_mat_calibration_names_the_value(tmp_path, change, words):
    scipy.io.savemat(tmp_path / "c.mat", {k: v for k, v in (MAT | change).items() if v is not None})
    with pytest.raises(GaplessError, match=words):
        load_calibration(tmp_path / "c.mat")


def test_a_toml_calibration_brings_only_the_element_and_the_lenses(tmp_path):
    save_instrument(misaligned(MICRO).with_array(5, 5), tmp_path / "c.toml")
    path = write_raw(tmp_path / "raw", noise_video())
    assert open_recording(path, calibration=tmp_path / "c.toml").instrument == misaligned(MICRO)


def test_a_folder_round_our_own_recording_is_answered_with_its_name(tmp_path):
    write_raw(tmp_path / "monday.ome.zarr", noise_video(1))
    with pytest.raises(GaplessError, match=r"such as monday\.ome\.zarr"):
        open_recording(tmp_path)


def test_what_is_open_outlasts_a_change_of_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    video = noise_video(1)
    stored = open_reconstruction(write_reconstruction("recon"))
    writer = RecordingWriter("raw", MICRO)
    with open_recording(write_mcam("a.nc", video), MICRO) as recording, writer:
        monkeypatch.chdir(tmp_path / "recon")
        writer.append(recording.read(0))
    assert np.asarray(stored.levels()[0][0]).any()
    np.testing.assert_array_equal(all_pixels(open_recording(tmp_path / "raw")), video)
