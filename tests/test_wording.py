import numpy as np
import pytest

from gapless import wording


@pytest.mark.parametrize(
    ("name", "value", "row"),
    [
        ("speed_um_s", np.float32(123.456), ("speed", "123.5 µm/s")),
        ("distance_um", 1234567.8, ("distance", "1,234,568 µm")),
        ("size_bytes", 999_700_000, ("size", "1 GB")),
        ("paused_share", 0.25, ("paused", "25%")),
        ("corner_light_percent", 62.5, ("corner light", "62.5%")),
        ("rotation_deg", -0.0, ("rotation", "0°")),
        ("latency_ms", np.nan, ("latency", "–")),
        ("complete", np.True_, ("complete", "yes")),
        ("pitch_um", [9000.0, 9000.0], ("pitch (µm)", "9000, 9000")),
        ("particle", 7, ("track ID", "7")),
        ("controls", {"gain": 2}, ("controls: gain", "2")),
    ],
)
def test_values_read_as_a_person_would_write_them(name, value, row):
    assert list(wording.rows({name: value})) == [row]
