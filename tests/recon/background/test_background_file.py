import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless import GaplessError
from gapless.optics import Array, Instrument, Sensor
from gapless.recon.background import load_background, save_background

EXAMPLE = Path(__file__).parents[1] / "examples" / "background-1.npz"
INSTRUMENT = Instrument(array=Array(rows=1, columns=2), sensor=Sensor(height_px=16, width_px=24))
COUNTS = np.arange(48, dtype=np.float32).reshape(INSTRUMENT.frame_shape) / 4


def with_member(path, name, content):
    with zipfile.ZipFile(EXAMPLE) as example, zipfile.ZipFile(path, "w") as changed:
        for member in example.namelist():
            changed.writestr(member, content if member == name else example.read(member))
    return path


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_the_first_format_still_opens():
    assert np.array_equal(load_background(EXAMPLE, INSTRUMENT), COUNTS)


def test_numpy_reads_the_counts_and_the_header_says_what_made_them(tmp_path):
    save_background(COUNTS, tmp_path / "b.npz", INSTRUMENT, settings={"method": "auto"})
    with np.load(tmp_path / "b.npz") as archive:
        assert np.array_equal(archive["counts"], COUNTS)
        header = json.loads(archive["header.json"])
    assert Instrument(**header["instrument"]) == INSTRUMENT
    assert (header["format_version"], header["settings"]) == (1, {"method": "auto"})


def test_a_newer_format_is_refused_as_such(tmp_path):
    header = json.dumps({"kind": "gapless background", "format_version": 2})
    with pytest.raises(GaplessError, match="newer gapless"):
        load_background(with_member(tmp_path / "b.npz", "header.json", header), INSTRUMENT)


def test_another_instruments_background_is_refused():
    with pytest.raises(GaplessError, match="same sensors and binning"):
        load_background(EXAMPLE, INSTRUMENT.with_binning(2))


@pytest.mark.parametrize(
    "content",
    [
        npy(COUNTS * np.nan),
        npy(COUNTS.astype(object)),
        npy(COUNTS)[:-4],
        npy(COUNTS).replace(b"(1, 2, 4, 6), }      ", b"(99999999, 999999), }"),
    ],
    ids=["not numbers", "pickled", "short", "absurd size"],
)
def test_odd_counts_are_refused(tmp_path, content):
    with pytest.raises(GaplessError):
        load_background(with_member(tmp_path / "b.npz", "counts.npy", content), INSTRUMENT)


def test_only_a_background_is_overwritten_and_only_if_asked(tmp_path):
    save_background(COUNTS, tmp_path / "b.npz", INSTRUMENT)
    with pytest.raises(GaplessError, match="exists"):
        save_background(COUNTS + 1, tmp_path / "b.npz", INSTRUMENT)
    save_background(COUNTS + 1, tmp_path / "b.npz", INSTRUMENT, overwrite=True)
    assert np.array_equal(load_background(tmp_path / "b.npz", INSTRUMENT), COUNTS + 1)
    np.savez(tmp_path / "theirs.npz", counts=COUNTS)
    with pytest.raises(GaplessError, match="stays"):
        save_background(COUNTS, tmp_path / "theirs.npz", INSTRUMENT, overwrite=True)


@given(
    changes=st.lists(st.tuples(st.integers(0, EXAMPLE.stat().st_size - 1), st.integers(0, 255))),
    cut=st.just(0) | st.integers(0, EXAMPLE.stat().st_size),
)
def test_damage_gives_the_right_counts_or_one_line(tmp_path_factory, changes, cut):
    content = bytearray(EXAMPLE.read_bytes())
    for place, value in changes:
        content[place] = value
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(content[: len(content) - cut])
    try:
        outcome = load_background(path, INSTRUMENT)
    except GaplessError as error:
        outcome = str(error)
    assert "\n" not in outcome if isinstance(outcome, str) else np.array_equal(outcome, COUNTS)
