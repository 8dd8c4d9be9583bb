import pytest

from gapless import GaplessError
from gapless.drivers import Controls, FaultSettings, Protocol, Recorder, open_array
from gapless.drivers.micromanager import adapters
from gapless.storage import open_recording
from support.cameras import (
    TRIGGER,
    Lamp,
    Led,
    OtherLamp,
    ScriptedCamera,
    demo_lines,
    picture,
    scripted_config,
    wait_until,
    write_config,
)
from support.instruments import TINY

PAIR = TINY.with_array(1, 2)


def pair(tmp_path, *properties, instrument=PAIR, **options):
    config = scripted_config(tmp_path, *properties, cameras=2, **options)
    return open_array(instrument, config, faults=FaultSettings(timeout_s=60))


def recorded(array, path, frames):
    with Recorder(array, path, Protocol(frames=frames)) as recorder:
        recorder.start()
        assert recorder.wait(120)
    return open_recording(path)


def gaps(recording):
    """The frames that lack a sensor. Every image that is there must be of its frame's pulse."""
    for frame in recording:
        for sensor in frame.present_sensors():
            assert (frame.pixels[0, sensor] == picture(sensor, frame.number)).all()
    return [frame.number for frame in recording if frame.missing is not None]


def test_an_image_dropped_without_a_counter_is_marked_and_the_file_says_so(tmp_path):
    with pair(tmp_path, "C0,Counts,0", "C1,Counts,0", "C1,Skips,20") as array:
        recording = recorded(array, tmp_path / "r", 30)
    assert gaps(recording) == [20, 21]
    assert "camera 'C1' fell an image behind" in recording.warnings[0]


def test_counters_start_anywhere_and_wrap(tmp_path):
    with pair(tmp_path, "C0,FirstCount,9000", "C1,FirstCount,235", "C1,Wraps,256") as array:
        recording = recorded(array, tmp_path / "r", 25)
    assert (gaps(recording), recording.lost, recording.warnings) == ([], (), ())


def test_the_trigger_is_off_before_arming_and_waits_for_a_python_camera(tmp_path):
    with pair(
        tmp_path, "C1,ArmsIn,0.2", "P,State,1", devices={"P": "Pulser"}, lines=TRIGGER
    ) as array:
        assert gaps(recorded(array, tmp_path / "r", 3)) == []
    assert ScriptedCamera.pulses.armed_at_start == {"C0", "C1"}


def test_a_slow_start_names_the_time_out(tmp_path):
    with pair(tmp_path, "C1,ArmsIn,0.5") as array:
        array.faults = FaultSettings(timeout_s=0.01)
        with pytest.raises(GaplessError, match="slow to start, raise --timeout"):
            array.snap()


def test_cameras_that_disagree_are_refused_until_the_setting_reaches_all(tmp_path):
    with pair(tmp_path, "C0,Exposure,2", "C1,Exposure,7") as array:
        with pytest.raises(
            GaplessError, match=r"'C0' has exposure_ms 2 but 'C1' has 7.*--exposure"
        ):
            array.start()
        array.apply(Controls(exposure_ms=2))
        assert (array.core.getExposure("C1"), array.snap().missing) == (2, None)


@pytest.mark.parametrize(
    ("kind", "named"),
    [
        ("SwitchedCamera", {}),
        ("OddlyNamedCamera", {"frame_rate": "Pace", "frame_rate_enable": "Paced"}),
    ],
)
def test_the_rate_is_switched_on_and_read_back(tmp_path, caplog, kind, named):
    with pair(tmp_path, kind=kind, instrument=PAIR.replace(camera_properties=named)) as array:
        array.apply(Controls(frame_rate_fps=100))
        assert "took 80 fps, and not 100" in caplog.text
        recording = recorded(array, tmp_path / "r", 5)
    assert recording.instrument.frame_rate_fps == 80
    assert recording.record.measured_fps == pytest.approx(80)


def test_a_rate_that_cannot_be_set_is_stored_as_measured(tmp_path, caplog):
    with pair(tmp_path, kind="OddlyNamedCamera") as array:
        array.apply(Controls(frame_rate_fps=100))
        assert "[camera_properties]" in caplog.text
        assert recorded(array, tmp_path / "r", 12).instrument.frame_rate_fps == pytest.approx(50)


def test_a_misspelt_property_in_the_instrument_is_refused(tmp_path):
    with pytest.raises(GaplessError, match="no property 'Gane'; correct gain"):
        pair(tmp_path, instrument=PAIR.replace(camera_properties={"gain": "Gane"}))


def test_a_cropped_image_does_not_pass_for_a_binned_one(tmp_path):
    cropped = PAIR.replace(sensor=PAIR.sensor.replace(height_px=98, width_px=128, binning=1))
    with pytest.raises(GaplessError, match=r"is at binning 1, but .* size .* at binning 4"):
        open_array(PAIR, write_config(tmp_path, demo_lines(cropped)))


def test_no_adapter_is_asked_for_a_count_that_can_abort_it(tmp_path):
    spinnaker = adapters.adapter_for("SpinnakerCamera")
    assert {spinnaker.images_to_ask(frames) for frames in (1, 70_000, 2**63 - 1)} == {-1}
    with open_array(PAIR, write_config(tmp_path, demo_lines(PAIR))) as array:
        start, counts = array.core.startSequenceAcquisition, []
        array.core.startSequenceAcquisition = lambda *given: (
            counts.append(given[1]),
            start(*given),
        )
        array.snap()
    assert counts == [65535] * 2


def test_native_cameras_at_different_paces_are_caught_by_their_times(tmp_path, monkeypatch):
    monkeypatch.setattr(adapters, "ADAPTERS", {"democamera": adapters.Adapter(has_clock=True)})
    with open_array(PAIR, write_config(tmp_path, demo_lines(PAIR))) as array:
        told = []
        array.warned.connect(told.append)
        array.start()
        wait_until(lambda: array.status.frames_acquired)
        array.core.setExposure("Cam1", 14)
        wait_until(lambda: any("'Cam1'" in each for each in told))


def test_the_multi_camera_device_is_no_sensor_and_gives_the_order(tmp_path):
    lines = demo_lines(PAIR)
    lines.insert(1, "Device,Both,Utilities,Multi Camera")
    lines += ["Property,Both,Physical Camera 1,Cam1", "Property,Both,Physical Camera 2,Cam0"]
    with open_array(PAIR, write_config(tmp_path, [*lines, "Property,Core,Camera,Both"])) as array:
        assert [sensor.camera for sensor in array.health()] == ["Cam1", "Cam0"]
        assert (array.snap().missing, array.bit_depth) == (None, 8)


@pytest.mark.parametrize("cameras", [2, 3])
def test_the_start_up_and_shutdown_presets_apply_also_if_opening_fails(tmp_path, cameras):
    lines = ["ConfigGroup,System,Startup,L,Power,7", "ConfigGroup,System,Shutdown,L,Power,1"]
    config = scripted_config(tmp_path, cameras=cameras, devices={"L": "Led"}, lines=lines)
    try:
        open_array(PAIR, config).close()
    except GaplessError:
        assert cameras == 3
    assert Led.states == [7, 1]


def test_a_preset_can_change_the_shutter(tmp_path):
    lines = ["ConfigGroup,Channel,A,Core,Shutter,Lamp", "ConfigGroup,Channel,B,Core,Shutter,Blue"]
    with pair(tmp_path, devices={"Blue": "OtherLamp"}, lines=lines) as array:
        assert (array.presets(), array.current_preset("Channel")) == ({"Channel": ("A", "B")}, "A")
        array.start()
        array.set_preset("Channel", "B")
        array.snap()
        assert (Lamp.states[-1], OtherLamp.states[-1], array.light_on) == (False, True, True)
        with pytest.raises(GaplessError, match="no preset 'C'; use one of A, B"):
            array.set_preset("Channel", "C")
    assert OtherLamp.states[-1] is False


def test_a_missing_library_is_named_and_not_the_module_that_imports_it(tmp_path, monkeypatch):
    (tmp_path / "lab_camera.py").write_text("import makers_library\n")
    monkeypatch.syspath_prepend(tmp_path)
    lines = ["#py pyDevice,A,lab_camera,Camera", "Property,Core,Initialize,1"]
    with pytest.raises(GaplessError, match="needs the library 'makers_library'"):
        open_array(PAIR, write_config(tmp_path, lines))
