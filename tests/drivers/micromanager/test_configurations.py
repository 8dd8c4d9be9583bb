import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gapless import GaplessError
from gapless.drivers import Controls, open_array
from gapless.optics import Camera
from support.cameras import demo_lines, frame_pixels, picture, scripted_config, write_config
from support.instruments import TINY

LABELS = [f"Caméra {letter} left" for letter in "fbdcea"]
GOOD = "\n".join(["# Saved by hand", "", *demo_lines(labels=LABELS)]) + "\n"
PAIR = TINY.with_array(1, 2)


@pytest.mark.parametrize(
    "data",
    [
        GOOD.encode(),
        GOOD.replace("\n", "\r\n").encode("utf-8-sig"),
        GOOD.replace("\n", "\r").encode(),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.replace(",", " , ").replace("\n", " \t\n  ").encode(),
        "# 1.1 µm\n".encode("cp1252") + GOOD.encode(),
    ],
    ids=["plain", "CRLF and BOM", "CR", "UTF-16", "no BOM", "spaces", "legacy comment"],
)
def test_it_loads_however_it_was_saved_and_keeps_the_files_order(tmp_path, data):
    (tmp_path / "lab.cfg").write_bytes(data)
    with open_array(TINY, tmp_path / "lab.cfg") as array:
        assert [sensor.camera for sensor in array.health()] == LABELS
        assert array.snap().missing is None


def changed(old, new):
    return [line.replace(old, new) for line in demo_lines()]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (changed("Cam2,DemoCamera", "Cam2,Ximea"), "line 4 .*adapter 'Ximea' is not installed"),
        (changed("Cam2,DemoCamera,DCam", "Cam2,DemoCamera,DKam"), "line 4 .*DKam"),
        (changed("Device,Cam2", "Device,Cam1"), "line 4 .*Cam1"),
        (changed("Cam0,Binning", "Cam0,Bining"), "line 15 .*Bining"),
        (changed("Property,Core,Focus", "Propperty,Core,Focus"), "line 12 .*Propperty"),
        (changed("Core,Focus,Z", "Core,Focus,Zed"), "line 12 .*Zed"),
        (demo_lines()[:9], "line 2 .*Cam0.*never started"),
        (demo_lines(labels=list("abcde")), "5 cameras, the last being 'e'.*--instrument"),
        (demo_lines(labels=["a"]), "only camera, 'a'.*6 cameras, or one that delivers 196 × 384"),
        (changed("Cam3,Binning,4", "Cam3,Binning,2"), "'Cam3' delivers 196 × 256.*others.*98"),
        (changed("XSize,512", "XSize,640"), "'Cam0' delivers 98 × 160.*98 × 128"),
        ([*demo_lines(), "Property,Cam4,PixelType,16bit"], "'Cam4' differ in bits"),
        ([*demo_lines(), "Property,Cam4,PixelType,32bitRGB"], "'Cam4' delivers colour"),
        (["Device,Z,DemoCamera,DStage", "Property,Core,Initialize,1"], "0 cameras"),
        (["# nothing"], "no line 'Device"),
    ],
)
def test_a_bad_file_names_the_line_or_the_camera(tmp_path, lines, words):
    with pytest.raises(GaplessError, match=words) as refusal:
        open_array(TINY, write_config(tmp_path, lines))
    assert "lab.cfg" in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_label_in_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "lab.cfg").write_bytes(GOOD.encode("cp1252"))
    with pytest.raises(GaplessError, match="line 4, is not UTF-8"):
        open_array(TINY, tmp_path / "lab.cfg")


def test_a_good_file_loads_after_a_bad_one_while_another_is_live(tmp_path):
    with open_array(TINY, write_config(tmp_path, demo_lines())) as live:
        live.start()
        with pytest.raises(GaplessError):
            open_array(TINY, write_config(tmp_path, changed("DemoCamera", "Nope"), "bad.cfg"))
        with open_array(TINY, tmp_path / "lab.cfg") as second:
            assert second.snap().missing is None
        assert live.snap().pixels.shape == TINY.frame_shape
        assert live.running


DAMAGE = st.tuples(
    st.floats(0, 1),
    st.integers(0, 12),
    st.binary(max_size=3) | st.sampled_from([b",", b"\n", b"#", b"-1", b"0", b" ", b"\x00"]),
)


@settings(max_examples=150)
@example([])
@given(st.lists(DAMAGE, min_size=1, max_size=3))
def test_a_damaged_file_gives_an_array_or_one_line(tmp_path_factory, damages):
    data = "\n".join(demo_lines(PAIR)).encode()
    for where, removed, added in damages:
        at = int(where * len(data))
        data = data[:at] + added + data[at + removed :]
    path = tmp_path_factory.getbasetemp() / "damaged.cfg"
    path.write_bytes(data)
    try:
        with open_array(PAIR, path) as array:
            outcome = array.ring.shape == array.instrument.frame_shape
    except GaplessError as error:
        outcome = len(str(error).splitlines()) == 1 and "damaged.cfg" in str(error)
        outcome &= bool(damages)
    assert outcome


def test_cameras_fill_the_array_row_by_row(tmp_path):
    with open_array(TINY, scripted_config(tmp_path)) as array:
        assert (array.snap().pixels == frame_pixels(0)).all()


def test_a_lower_frame_rate_in_the_file_is_kept(tmp_path):
    with open_array(TINY, scripted_config(tmp_path, "C0,FrameRate,25")) as array:
        assert array.instrument.frame_rate_fps == float(array.core.getProperty("C5", "FrameRate"))
        assert array.controls.frame_rate_fps == 25


def test_the_instrument_can_place_and_turn_cameras(tmp_path):
    cameras = [Camera(label="C2", row=0, column=0, flip_y=True)]
    cameras += [Camera(label="C0", row=0, column=1, flip_y=True, flip_x=True)]
    with open_array(PAIR.replace(cameras=cameras), scripted_config(tmp_path, cameras=3)) as array:
        pixels = array.snap().pixels
    assert (pixels[0, 0] == picture(2, 0)[::-1]).all()
    assert (pixels[0, 1] == picture(0, 0)[::-1, ::-1]).all()


@pytest.mark.parametrize(
    ("label", "column", "words"),
    [("C9", 1, "does not load"), ("C0", 1, "twice"), ("C1", 0, "so is 'C0'"), ("C1", 2, "outside")],
)
def test_impossible_places_are_refused(tmp_path, label, column, words):
    cameras = [Camera(label="C0", row=0, column=0), Camera(label=label, row=0, column=column)]
    with pytest.raises(GaplessError, match=words):
        open_array(PAIR.replace(cameras=cameras), scripted_config(tmp_path, cameras=2))


@pytest.mark.parametrize(("down", "across"), [(2, 3), (6, 1)])
def test_one_camera_can_deliver_the_array_tiled(tmp_path, down, across):
    shape = (down * 98, across * 128)
    config = scripted_config(tmp_path, f"C0,Height,{shape[0]}", f"C0,Width,{shape[1]}", cameras=1)
    with open_array(TINY, config) as array:
        pixels = array.snap().pixels
    top, left = divmod(4, across)
    assert (pixels[1, 1] == picture(0, 0, shape)[top * 98 :, left * 128 :][:98, :128]).all()


def test_a_native_camera_can_deliver_the_array_tiled_in_16_bits(tmp_path):
    whole = TINY.replace(sensor=TINY.sensor.replace(height_px=784, width_px=1536, pixel_um=0.1))
    lines = [*demo_lines(whole, ["Big"], fast=False), "Property,Big,PixelType,16bit"]
    with open_array(TINY, write_config(tmp_path, lines)) as array:
        pixels = array.snap().pixels
    assert (pixels.shape, pixels.dtype) == (TINY.frame_shape, np.uint16)
    assert pixels.max() > 255


def test_controls_reach_native_devices_while_live(tmp_path):
    with open_array(TINY, write_config(tmp_path, demo_lines())) as array:
        core = array.core
        assert array.instrument.frame_rate_fps == 100  # the file leaves the exposure at 10 ms
        array.start()
        array.apply(Controls(exposure_ms=20, gain=2, binning=2, focus_um=12.5, sensors=[1, 5]))
        frame = array.snap()
        assert frame.pixels.shape == (2, 3, 196, 256)
        assert frame.missing.flat[[0, 2, 3, 4]].all()
        assert (core.getExposure("Cam5"), core.getProperty("Cam5", "Gain")) == (20, "2")
        assert core.getPosition("Z") == pytest.approx(12.5)
        assert [core.is_streaming(f"Cam{n}") for n in (0, 1)] == [False, True]
        assert core.getShutterOpen("Shutter")
        array.apply(Controls(illumination=0))
        assert not core.getShutterOpen("Shutter")
        with pytest.raises(GaplessError, match="cannot be dimmed"):
            array.apply(Controls(illumination=0.5))
        with pytest.raises(GaplessError, match="same size"):
            array.set_property("Cam2", "Binning", "4")
        assert (core.getProperty("Cam2", "Binning"), array.running) == ("2", True)


def test_the_trigger_starts_after_the_cameras_and_stops_after_them(tmp_path):
    presets = [f"ConfigGroup,Trigger,{p},Cam0,Offset,{v}" for p, v in (("Start", 7), ("Stop", 3))]
    with open_array(TINY, write_config(tmp_path, [*demo_lines(), *presets])) as array:
        seen, core = [], array.core
        set_config = core.setConfig

        def watched(group, preset):
            seen.append((preset, all(core.is_streaming(f"Cam{n}") for n in range(6))))
            set_config(group, preset)

        core.setConfig = watched
        array.start(30)
        array.wait()
        assert seen == [("Stop", False), ("Start", True), ("Stop", False)]
        assert core.getProperty("Cam0", "Offset") == "3"
