import json

import pytest

from gapless.app.desktop.names import numbered_path
from gapless.app.desktop.preferences import (
    Preferences,
    load_preferences,
    preferences_path,
    save_preferences,
)
from gapless.errors import GaplessError


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GAPLESS_SETTINGS_DIR", str(tmp_path))


def stored(**values):
    return json.dumps({"format_version": 1} | values).encode()


@pytest.mark.parametrize(
    "damage",
    [
        b"",
        b"\xff\xfe\x00",
        b"[1, 2]",
        b"[" * 100_000,
        stored(length_s=-1),
        stored(length_s=float("nan")),
        stored(backend="abacus"),
        stored(controls=[3]),
        stored(self=1),
        stored(format_version=3),
    ],
    ids=range(10),
)
def test_a_damaged_file_is_set_aside_whole_each_time(damage, tmp_path, caplog):
    for number in (1, 2):
        preferences_path().write_bytes(damage)
        assert load_preferences() == Preferences()
        assert (tmp_path / f"window.damaged-{number}.json").read_bytes() == damage
    assert "window.damaged-2.json" in caplog.text
    assert not preferences_path().exists()


def test_settings_come_back_and_a_folder_that_cannot_be_written_is_only_a_notice(
    tmp_path, monkeypatch, caplog
):
    chosen = Preferences(name="línea 7", controls={"gain": 2})
    save_preferences(chosen)
    assert load_preferences() == chosen
    monkeypatch.setenv("GAPLESS_SETTINGS_DIR", str(tmp_path / "window.json/below"))
    save_preferences(chosen)
    assert "could not be saved" in caplog.text
    assert load_preferences() == Preferences()


def test_names_count_up_past_the_highest_whatever_its_case(tmp_path):
    assert numbered_path(tmp_path / "new", "a (1)", ".zarr").name == "a (1)-001.zarr"
    for name in ("a (1)-002.zarr", "A (1)-041.ZARR", "a (1)-900.png", "b-500.zarr"):
        (tmp_path / name).mkdir()
    assert numbered_path(tmp_path, "a (1)", ".zarr").name == "a (1)-042.zarr"
    with pytest.raises(GaplessError, match="cannot name a file"):
        numbered_path(tmp_path, "../a")
