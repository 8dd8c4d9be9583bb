"""Reading rows of a sensor's pixels, up to its edges and past its hot pixels."""

from gapless.recon.backends.cpu.simd import (
    Row,
    flat,
    full,
    lanes,
    largest,
    load,
    load_where,
    maximum,
    where_less,
)
from gapless.recon.backends.cpu.threads import helper
from gapless.recon.backends.interface import TILE, Array, Sensors
from gapless.storage.static.posing import HOT_CONTRAST


@helper
def inside(box: tuple[int, int, int, int], y: int, x: int) -> Row:
    """One in the lanes from (y, x) on that lie within (top, left, bottom, right)."""
    right = box[3] if box[0] <= y < box[2] else box[1]
    return where_less(lanes(), box[1] - x, 0.0, where_less(lanes(), right - x, 1.0, 0.0))


@helper
def read(pixels: Array, sensor: int, y: int, x: int) -> Row:
    """Sixteen pixels of a sensor; zero beyond its edges."""
    height, width = pixels.shape[2:]
    at, box = (sensor * height + y) * width + x, (0, 0, height, width)
    if 0 <= at <= pixels.size - TILE:
        row = load(pixels, at)
        return row if 0 <= y < height and 0 <= x <= width - TILE else row * inside(box, y, x)
    return load_where(pixels, at, inside(box, y, x))


@helper
def hot_limits(sensors: Sensors, sensor: int) -> tuple[float, float]:
    return flat(sensors.hot_above)[2 * sensor], flat(sensors.hot_above)[2 * sensor + 1]


@helper
def read_mended(sensors: Sensors, sensor: int, y: int, x: int) -> tuple[Row, Row]:
    """Sixteen pixels with the hot ones replaced, and a row that is one where they were."""
    pixels = sensors.pixels
    floor, limit = hot_limits(sensors, sensor)
    row = read(pixels, sensor, y, x)
    if largest(row) <= limit:
        return row, full(0.0)
    up, down = read(pixels, sensor, y - 1, x), read(pixels, sensor, y + 1, x)
    left, right = read(pixels, sensor, y, x - 1), read(pixels, sensor, y, x + 1)
    brightest = maximum(maximum(maximum(up, down), maximum(left, right)), floor)
    hot = where_less((brightest - floor) * HOT_CONTRAST + limit, row, 1.0, 0.0)
    return where_less(0.0, hot, maximum((up + down + left + right) * 0.25, floor), row), hot
