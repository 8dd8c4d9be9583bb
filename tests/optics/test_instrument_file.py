import codecs
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless.errors import GaplessError
from gapless.optics import Camera, Lens, field_grid, load_instrument, save_instrument
from support.instruments import SMALL

EXAMPLE = Path(__file__).parent / "examples" / "instrument-v1.toml"
TEXT = EXAMPLE.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("typed") / "typed.toml"

    def load_content(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_instrument(path)

    return load_content


def test_the_stored_example_of_version_1_opens():
    instrument = load_instrument(EXAMPLE)
    assert (instrument.mode, instrument.magnification) == ("fluorescence", 5.5)
    assert instrument.frame_shape == (1, 2, 1568, 2048)
    assert instrument.array.pitch_um == (9000, 9500)
    assert instrument.doe.spots_um[1] == (-2900, 100.5)
    assert instrument.doe.weights == (1, 0.9, 2.5)
    assert instrument.doe.affine == ((1.005, 0.01), (-0.01, 1.005))
    assert instrument.tube_lens == Lens(centre=(0.05, -0.2), radial=(-0.003, 0.0001))
    assert instrument.cameras[0] == Camera(label="left µ", row=0, column=0, flip_x=True)


@pytest.mark.parametrize("source", ["darkfield", "fluorescence", SMALL, EXAMPLE])
def test_a_saved_instrument_reads_back_exactly(tmp_path, source):
    instrument = load_instrument(source)
    notes = {"n": np.int64(3), "N": [1, None], "unset": None, "from": {"file": tmp_path, "x": None}}
    save_instrument(instrument, tmp_path / "a.toml", notes=notes)
    assert load_instrument(tmp_path / "a.toml") == instrument


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("[array]", "[Array]").replace("label", "LABEL").replace("fluor", "Fluor"),
    ],
    ids=["bom", "utf-16", "utf-16-be", "bare-le", "bare-be", "crlf", "cr", "letter-case"],
)
def test_other_ways_of_saving_give_the_same_instrument(load, content):
    assert load(content) == load_instrument(EXAMPLE)


def test_what_a_file_leaves_out_comes_from_its_modes_preset(load):
    instrument = load('mode = "fluorescence"\n[array]\nrows = 2\npitch_um = 8000')
    preset = load_instrument("Fluorescence")
    assert instrument == preset.replace(array=preset.array.replace(rows=2, pitch_um=(8000, 8000)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("magnificaton = 3", "did you mean 'magnification'"),
        ("[array]\ncolums = 3", "did you mean 'columns'"),
        ("[array]\nrows = 0", "rows is 0, but it must be at least 1 and at most 64"),
        ("[array]\nrows = 2.5", "rows is 2.5"),
        ("[array]\nrows = true", "rows is true, but it must be a number"),
        ("[array]\npitch_um = [9000, true]", "pitch_um is true"),
        ("[array]\npitch_um = 9", "overlap"),
        ("[array]\npitch_um = 1e300", "1000000"),
        ("rows = 3", r"put rows under \[array\]"),
        ("[array]\nbinning = 2", r"put binning under \[sensor\]"),
        ("[array]\nmagnification = 2", "put magnification above"),
        ("magnification = nan", "finite"),
        ("[doe]\nspots_um = [[0, 0]]", "1 spots but 15 weights"),
        ("[tube_lens]\nradial = [0.5]", "must stay within 10%"),
        ('[[cameras]]\nlabel = ""\nrow = 0\ncolumn = 0', "label is ''"),
        ("mode = 'darkfield'\nMODE = 'fluorescence'", "given twice"),
        ("format_version = 4\nnew_setting = 1", "newer gapless"),
        ("format_version = true", "must be 1 to 3"),
        ("# nothing", "no settings"),
        ("magnification = 2,5", "line 1"),
        ("magnification =\u00a02", "no-break spaces"),
        ("mode = \u201cdarkfield\u201d", "curly quotes"),
        ("mode = 'darkfield'\n# 9000 µm".encode("cp1252"), "line 2 is not UTF-8"),
        pytest.param("a = " + "[" * 5000, "too deeply", id="nested"),
        pytest.param("magnification = " + "9" * 5000, "not valid TOML", id="digits"),
        pytest.param(" " * 2**21, "over 1 MB", id="large"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(load, content, message):
    with pytest.raises(GaplessError, match=rf"typed\.toml.*{message}"):
        load(content)


@pytest.mark.parametrize("name", ["darkfeild", "", "a\0b", "x" * 5000], ids=range(4))
def test_a_name_that_is_no_file_is_refused(name):
    with pytest.raises(GaplessError, match=r"neither a preset nor.*darkfield"):
        load_instrument(name)


def test_saving_replaces_only_our_own_files_and_only_when_asked(tmp_path):
    ours, theirs = tmp_path / "ours.toml", tmp_path / "theirs.toml"
    save_instrument(load_instrument(), ours)
    theirs.write_text("[project]")
    with pytest.raises(GaplessError, match="--overwrite"):
        save_instrument(SMALL, ours)
    with pytest.raises(GaplessError, match="not written by gapless"):
        save_instrument(SMALL, theirs, overwrite=True)
    with pytest.raises(GaplessError, match="does not exist"):
        save_instrument(SMALL, tmp_path / "absent" / "a.toml")
    save_instrument(SMALL, ours, overwrite=True)
    assert (load_instrument(ours), theirs.read_text()) == (SMALL, "[project]")
    assert sorted(tmp_path.iterdir()) == [ours, theirs]


def _usable_or_refused(load, content):
    try:
        instrument = load(content)
    except GaplessError as error:
        message = str(error)
    else:
        assert min(field_grid(instrument).shape) > 0
        return
    assert "\n" not in message
    assert "typed.toml" in message


@given(st.integers(0, len(TEXT)), st.integers(0, 400), st.binary(max_size=6))
def test_a_damaged_file_is_usable_or_refused_in_one_line(load, start, length, insert):
    data = TEXT.encode()
    _usable_or_refused(load, data[:start] + insert + data[start + length :])


_VALUES = st.recursive(
    st.floats().map(repr)
    | st.integers().map(str)
    | st.sampled_from(["true", '""', '"a\\nb"', "1979-05-27", "07:32:00", "{}", "{ a = 1 }"]),
    lambda inner: st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]"),
    max_leaves=5,
)
_SETTINGS = [line for line in TEXT.splitlines() if " = " in line and line[-1] not in "[,"]


@given(st.sampled_from(_SETTINGS), _VALUES)
def test_any_value_in_any_setting_is_usable_or_refused_in_one_line(load, line, value):
    _usable_or_refused(load, TEXT.replace(line, f"{line.split(' = ')[0]} = {value}", 1))
