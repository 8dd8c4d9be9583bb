"""Kernels that keep the books of tile sets, and reading across tiles. See `Backend`."""

import numpy as np

from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    evens,
    full,
    lanes,
    large_scratch,
    largest,
    load,
    maximum,
    odds,
    scratch,
    store,
    store_half,
    total,
    where_less,
    where_negative,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel
from gapless.recon.backends.interface import TILE, WIDEST_KERNEL, Array, Filters, Stencil

AREA = TILE * TILE
NEXT_ROW = 48
"""So many tiles on, the one below this has most often been passed."""
WIDE = TILE + WIDEST_KERNEL - 1
"""The stride of the window that the widest kernel reads."""


@helper
def slot_at(table: Array, row: int, column: int) -> int:
    inside = 0 <= row < table.shape[0] and 0 <= column < table.shape[1]
    slot: int = table[np.uintp(row), np.uintp(column)] if inside else 0
    return slot


@helper
def halves(table: Array, row: int, column: int, line: int, skip: int) -> tuple[int, int]:
    """Where to load the sixteen pixels from `skip` into a tile's line: those that lie in that tile,
    and those in the next. `seam_at` chooses between the two."""
    first = slot_at(table, row, column) * AREA + line * TILE + skip
    second = slot_at(table, row, column + 1) * AREA + line * TILE + skip - TILE
    return first, max(second, 0)  # only the all-zero slot can be negative, and any of it will do


@helper
def seam_at(skip: int) -> Row:
    """Negative in the lanes that the first of two `halves` gives."""
    return lanes() + (skip - TILE)


@helper
def read_window(
    pool: Array, table: Array, top: int, left: int, height: int, width: int, out: Array, stride: int
) -> None:
    """Copy a box of a pool into a scratch array, its width rounded up to a multiple of 8."""
    skip = left % TILE
    seam = seam_at(skip)
    for x in range(0, width, TILE):
        column, line = (left + x) // TILE, 0
        while line < height:
            row, within = (top + line) // TILE, (top + line) % TILE
            first, second = halves(table, row, column, within, skip)
            count = min(TILE - within, height - line)
            for i in range(count):
                a, b = load(pool, first + i * TILE), load(pool, second + i * TILE)
                if width - x > TILE // 2:
                    store(out, (line + i) * stride + x, where_negative(seam, a, b))
                else:
                    store_half(out, (line + i) * stride + x, where_negative(seam, a, b))
            line += count


@helper
def _tiles_read(places: Array, tile: int, boxes: Array, k: int) -> tuple[int, int, int, int]:
    """The first row and column of the tiles that one term reads, and their ends."""
    y, x = places[tile, 0] * TILE + boxes[k, 0], places[tile, 1] * TILE + boxes[k, 1]
    bottom, right = y + TILE + boxes[k, 2] - 2, x + TILE + boxes[k, 3] - 2
    return max(y // TILE, 0), max(x // TILE, 0), bottom // TILE + 1, right // TILE + 1


@shared_kernel
def number_tiles(queue: Queue, indices: Array, places: Array, table: Array) -> None:
    for tile in claimed(queue):
        row, column = divmod(indices[tile], table.shape[1])
        places[tile, 0], places[tile, 1], table[row, column] = row, column, tile + 1


@shared_kernel
def mark_reach(queue: Queue, places: Array, amounts: Array, boxes: Array, reached: Array) -> None:
    for tile in claimed(queue):
        if amounts.size and not amounts[tile] > 0:
            continue
        for k in range(len(boxes)):
            top, left, bottom, right = _tiles_read(places, tile, boxes, k)
            for row in range(top, min(bottom, reached.shape[0])):
                for column in range(left, min(right, reached.shape[1])):
                    reached[np.uintp(row), np.uintp(column)] = True


@shared_kernel
def link(queue: Queue, stencil: Stencil) -> None:
    table = stencil.table
    for tile in claimed(queue):
        links = 0
        for k in range(len(stencil.boxes)):
            top, left, bottom, right = _tiles_read(stencil.places, tile, stencil.boxes, k)
            bottom, right = min(bottom, table.shape[0]), min(right, table.shape[1])
            found = 0
            if bottom - top == 2 and right - left == 2:  # by far the commonest
                row, column, one = np.uintp(top), np.uintp(left), np.uintp(1)
                found = table[row, column] | table[row, column + one]
                found |= table[row + one, column] | table[row + one, column + one]
            else:
                while top < bottom and not found:
                    at = left
                    while at < right and not found:
                        found, at = table[np.uintp(top), np.uintp(at)], at + 1
                    top += 1
            links |= (found != 0) << k
        stencil.links[tile] = links


@helper
def _peaks(pool: Array, base: int, first: int, stop: int) -> Row:
    peaks = full(0.0)
    for line in range(first, stop):
        peaks = maximum(peaks, absolute(load(pool, base + line * TILE)))
    return peaks


@helper
def _side(step: int) -> tuple[int, int]:
    """The pixels of a tile, along one axis, that touch the neighbour `step` away."""
    return (TILE - 1 if step > 0 else 0), (1 if step < 0 else TILE)


@helper
def _between(row: Row, first: int, stop: int) -> Row:
    return where_less(lanes(), first, 0.0, where_less(lanes(), stop, row, 0.0))


@shared_kernel
def mark_lit(
    queue: Queue, pool: Array, places: Array, least: float, spill: float, chosen: Array
) -> None:
    for tile in claimed(queue):
        base = (tile + 1) * AREA
        whole = _peaks(pool, base, 0, TILE)
        if not largest(whole) > least:
            continue
        chosen[places[tile, 0], places[tile, 1]] = True
        for down in range(-1, 2):
            peaks = _peaks(pool, base, *_side(down)) if down else whole
            for across in range(-1, 2):
                row, column = places[tile, 0] + down, places[tile, 1] + across
                inside = 0 <= row < chosen.shape[0] and 0 <= column < chosen.shape[1]
                if inside and largest(_between(peaks, *_side(across))) > spill:
                    chosen[row, column] = True


@shared_kernel
def mark_under(
    queue: Queue, pool: Array, places: Array, least: float, zoom: int, chosen: Array
) -> None:
    side = TILE // zoom
    for tile in claimed(queue):
        for y in range(TILE):
            row = places[tile, 0] * zoom + y // side
            if row < chosen.shape[0] and largest(load(pool, (tile + 1) * AREA + y * TILE)) > least:
                for x in range(TILE):
                    column = places[tile, 1] * zoom + x * zoom // TILE
                    if pool[tile + 1, y, x] > least and column < chosen.shape[1]:
                        chosen[row, column] = True


@shared_kernel
def pick(queue: Queue, tiles: Array, indices: Array, out: Array) -> None:
    for item in claimed(queue):
        for at in range(0, AREA, TILE):
            store(out, item * AREA + at, load(tiles, indices[item] * AREA + at))


@shared_kernel
def survey(queue: Queue, estimate: Array, previous: Array, every: int, sums: Array) -> None:
    for item in claimed(queue):
        light = moved = full(0.0)
        base = (item * every + 1) * AREA
        for at in range(base, base + AREA, TILE):
            light += absolute(load(estimate, at))
            moved += absolute(load(previous, at) - load(estimate, at))
        sums[item, 0], sums[item, 1] = total(light), total(moved)


@shared_kernel
def enlarge(
    queue: Queue, source: Array, table: Array, places: Array, zoom: int, out: Array
) -> None:
    rows, tents, side = scratch(), scratch(), TILE // zoom
    count, pitch = side + 2, 1 / zoom  # large pixels under a tile, with one more on either side
    for j in range(count):
        store(tents, j * TILE, maximum(1.0 - absolute((lanes() + 0.5) * pitch + (0.5 - j)), 0.0))
    for tile in claimed(queue):
        for i in range(count):
            y, row = places[tile, 0] * side - 1 + i, full(0.0)
            for j in range(count):
                x = places[tile, 1] * side - 1 + j
                value = source[slot_at(table, y // TILE, x // TILE), y % TILE, x % TILE]
                row += load(tents, j * TILE) * value
            store(rows, i * TILE, row)
        for line in range(TILE):
            at = (line + 0.5) * pitch + 0.5
            upper, lower = load(rows, int(at) * TILE), load(rows, (int(at) + 1) * TILE)
            store(out, (tile + 1) * AREA + line * TILE, upper + (lower - upper) * (at - int(at)))


@shared_kernel
def shrink(queue: Queue, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
    columns, share = scratch(), np.float32(1 / zoom**2)
    for tile in claimed(queue):
        for line in range(TILE):
            y = (places[tile, 0] * TILE + line) * zoom
            for part in range(zoom):
                at = slot_at(table, y // TILE, places[tile, 1] * zoom + part) * AREA
                row = full(0.0)
                for i in range(y % TILE, y % TILE + zoom):
                    row += load(source, at + i * TILE)
                store(columns, part * TILE, row * share)
            width = zoom * TILE
            while width > TILE:
                width //= 2
                for x in range(0, width, TILE):
                    a, b = load(columns, 2 * x), load(columns, 2 * x + TILE)
                    store(columns, x, evens(a, b) + odds(a, b))
            store(out, (tile + 1) * AREA + line * TILE, load(columns, 0))


@helper
def _filter_four(
    source: Array, first: int, stride: int, tap_stride: int, taps: Array, out: Array, at: int
) -> None:
    """Four lines at once, whose sums do not wait for each other."""
    a = b = c = d = full(0.0)
    for index in range(len(taps)):
        tap, pixels = full(taps[index]), first + index * tap_stride
        a += load(source, pixels) * tap
        b += load(source, pixels + stride) * tap
        c += load(source, pixels + 2 * stride) * tap
        d += load(source, pixels + 3 * stride) * tap
    store(out, at, a)
    store(out, at + TILE, b)
    store(out, at + 2 * TILE, c)
    store(out, at + 3 * TILE, d)


@shared_kernel
def filter_tiles(
    queue: Queue, source: Array, table: Array, places: Array, filters: Filters, out: Array
) -> None:
    window, between, middle = large_scratch(), scratch(), filters.taps.shape[1] // 2
    for tile in claimed(queue):
        row, column = places[tile, 0], places[tile, 1]
        taps, reach = filters.taps[filters.choices[row, column]], middle
        while reach and not taps[middle - reach]:
            reach -= 1
        taps, side = taps[middle - reach : middle + reach + 1], TILE + 2 * reach
        top, left = row * TILE - reach, column * TILE - reach
        read_window(source, table, top, left, side, side, window, WIDE)
        for block in range(0, side, 4):
            line = min(block, side - 4)
            _filter_four(window, line * WIDE, WIDE, 1, taps, between, line * TILE)
        for at in range(0, AREA, 4 * TILE):
            _filter_four(between, at, TILE, TILE, taps, out, (tile + 1) * AREA + at)
