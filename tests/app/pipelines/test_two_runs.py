"""Runs that meet, are interrupted or cannot write. The reports hold no pictures here."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from gapless import GaplessError, SolverSettings, analyze, compare, describe, reconstruct, track
from gapless.app.report import pictures
from gapless.files import atomic_write
from gapless.logs import log_path
from gapless.tracking import Region
from support.batch import CRAWLERS, film, store

SMALL = {"length_um": 110, "width_um": 16}


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    for name in ("track_pictures", "close_ups", "image_pictures"):
        monkeypatch.setattr(pictures, name, lambda *_: {})


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return store(tmp_path_factory.mktemp("two") / "raw", film(CRAWLERS)[:3])


@pytest.fixture(scope="module")
def images(raw):
    return reconstruct(raw, raw.with_name("images"), background="none").path


def stop(*_, **__):
    raise KeyboardInterrupt


def test_an_output_that_is_being_written_is_refused_to_a_second_run(raw, images, tmp_path):
    out, refused = tmp_path / "reconstruction.ome.zarr", []

    def meanwhile(stage, done, total):
        if (stage, done) == ("Reconstructing", 1):
            assert describe(tmp_path)["state"] == "being analysed"
            for run, paths in ((reconstruct, (raw, out)), (track, (images, tmp_path))):
                with pytest.raises(GaplessError, match="still being written"):
                    run(*paths, overwrite=True)
                refused.append(run)

    analyze(raw, tmp_path, calibrate=False, background="none", progress=meanwhile)
    assert len(refused) == 2
    assert not list(tmp_path.rglob("*.writing"))


@pytest.mark.parametrize("replacing", [False, True])
def test_resuming_keeps_the_options_from_the_first_moment(gapless, raw, tmp_path, replacing):
    if replacing:
        analyze(raw, tmp_path, calibrate=False, background="none")
    food, settings = Region.circle("food", (0, 0), 100), SolverSettings(tv=2)
    options = {"frames": slice(1, None), "background": 20, "settings": settings, "regions": [food]}
    options |= {"preset": "larva", "tracking": SMALL, "calibrate": False, "overwrite": replacing}
    with pytest.raises(KeyboardInterrupt):
        analyze(raw, tmp_path, **options, progress=stop)
    with pytest.raises(GaplessError, match="no analysis is finished"):
        compare(tmp_path, tmp_path / "comparison")
    assert "--resume" in gapless("info", tmp_path).out
    assert gapless(*shlex.split(describe(tmp_path)["next_step"])[1:]).status == 0
    made, found = describe(tmp_path / "reconstruction.ome.zarr"), describe(tmp_path)
    assert (made["settings"]["background"], made["settings"]["solver"]["tv"]) == (20, 2)
    assert made["source"]["calibration"] == {"origin": "instrument"}
    assert (found["frames"], found["complete"]) == (2, True)
    assert (found["settings"]["length_um"], found["settings"]["max_speed_um_s"]) == (110, 300)
    assert "food" in (tmp_path / "regions.json").read_text()


def test_regions_that_a_resumed_run_replaces_are_kept(images, tmp_path):
    track(images, tmp_path, regions=[Region.circle("drawn", (0, 0), 100)])
    analyze(images, tmp_path, regions=[Region.circle("given", (0, 0), 50)], resume=True)
    assert "drawn" in (tmp_path / "regions.kept1.json").read_text()


def test_an_interrupted_run_leaves_no_report_of_other_tracks(images, tmp_path, monkeypatch):
    analyze(images, tmp_path)
    monkeypatch.setattr(pictures, "track_pictures", stop)
    with pytest.raises(KeyboardInterrupt):
        track(images, tmp_path, settings=SMALL, overwrite=True)
    assert not (tmp_path / "report.html").exists()
    with pytest.raises(KeyboardInterrupt):
        analyze(images, tmp_path, resume=True)
    assert describe(tmp_path)["state"] == "interrupted"


def test_two_analyses_of_one_recording_are_no_two_plates(raw, images, tmp_path):
    first = track(images, tmp_path / "a")
    second = analyze(raw, tmp_path / "b", frames=":2", background="none", calibrate=False).results
    with pytest.raises(GaplessError, match="same recording"):
        compare([first, second], tmp_path / "out")


def test_an_output_that_cannot_be_written_is_refused_first(raw, images, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    for run, source in ((analyze, raw), (reconstruct, raw), (track, images)):
        with pytest.raises(GaplessError, match=r"cannot write.*Permission denied"):
            run(source, tmp_path / "new" / "out", progress=pytest.fail)
    assert not list(tmp_path.iterdir())


def test_what_a_killed_writer_left_goes_with_the_next(tmp_path):
    killed = (
        "import os, pathlib, sys; from gapless.files import atomic_write\n"
        "with atomic_write(pathlib.Path(sys.argv[1])) as draft: draft.touch(); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", killed, tmp_path / "[a].tif"], check=False)
    assert list(tmp_path.glob("*.partial"))
    with atomic_write(tmp_path / "[a].tif") as draft:
        draft.touch()
    assert [path.name for path in tmp_path.iterdir()] == ["[a].tif"]


def test_a_note_can_neither_command_the_terminal_nor_forge_a_line(gapless, images, tmp_path):
    track(images, tmp_path)
    words = "N2\x1b[2J\nError: forged"
    shown = gapless("note", tmp_path, f"strain={words}").out + gapless("note", tmp_path, words).err
    for text in (shown, log_path().read_text("utf-8")):
        assert "N2\\x1b[2J" in text
        assert not any(bad in text for bad in ("\x1b[2J", "\nError: forged"))
