"""Kernels that shift and sum tiles: the solver's inner loop. `Backend` gives their equations."""

import numpy as np

from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    full,
    lanes,
    load,
    maximum,
    minimum,
    prefetch,
    root,
    scratch,
    slide_1,
    slide_2,
    store,
    where_less,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel
from gapless.recon.backends.interface import COARSE, TILE, Array, Descent, Stencil

AREA = TILE * TILE
_SPAN = TILE + 2  # the pixels that three taps read along one side of a tile


@helper
def slot_at(table: Array, row: int, column: int) -> int:
    inside = 0 <= row < table.shape[0] and 0 <= column < table.shape[1]
    slot: int = table[np.uintp(row), np.uintp(column)] if inside else 0
    return slot


@helper
def joined(pool: Array, left: int, right: int, skip: int) -> Row:
    """Sixteen pixels, from `skip` into the tile row at index `left` on into that at `right`."""
    # Only the all-zero slot can give a negative index, and any of its pixels will do.
    following = load(pool, max(right + skip - TILE, 0))
    return where_less(lanes(), TILE - skip, load(pool, left + skip), following)


@helper
def _three_slots(table: Array, y: int, x: int) -> tuple[int, int, int]:
    """The flat index of the tile at a pixel, and of the two tiles to its right."""
    row, column = y // TILE, x // TILE
    return (
        slot_at(table, row, column) * AREA,
        slot_at(table, row, column + 1) * AREA,
        slot_at(table, row, column + 2) * AREA,
    )


@helper
def _three_rows(pool: Array, slots: tuple[int, int, int], y: int, x: int) -> tuple[Row, Row, Row]:
    """The sixteen pixels from x, x + 1 and x + 2 on."""
    line, skip = y % TILE * TILE, x % TILE
    first = joined(pool, slots[0] + line, slots[1] + line, skip)
    rest = joined(pool, slots[1] + line, slots[2] + line, skip)
    return first, slide_1(first, rest), slide_2(first, rest)


@helper
def _apply(stencil: Stencil, tile: int, source: Array, sums: Array) -> None:
    for line in range(TILE):
        store(sums, line * TILE, 0.0)
    links, taps = np.int64(stencil.links[tile]), stencil.taps
    for k in range(len(taps)):
        if not links >> k & 1:
            continue
        top = stencil.places[tile, 0] * TILE + stencil.offsets[k, 0]
        x = stencil.places[tile, 1] * TILE + stencil.offsets[k, 1]
        y0, y1, y2 = taps[k, 0, 0], taps[k, 0, 1], taps[k, 0, 2]
        x0, x1, x2 = taps[k, 1, 0], taps[k, 1, 1], taps[k, 1, 2]
        slots = _three_slots(stencil.table, top, x)
        above = middle = full(0.0)
        for line in range(_SPAN):
            y = top + line
            if y % TILE == 0:
                slots = _three_slots(stencil.table, y, x)
            prefetch(source, slots[1] + AREA + y % TILE * TILE)  # the next tile will want it
            a, b, c = _three_rows(source, slots, y, x)
            below = a * x0 + b * x1 + c * x2
            if line >= 2:
                at = (line - 2) * TILE
                store(sums, at, load(sums, at) + above * y0 + middle * y1 + below * y2)
            above, middle = middle, below


@shared_kernel
def mark_reach(queue: Queue, places: Array, offsets: Array, reached: Array) -> None:
    for tile in claimed(queue):
        for k in range(len(offsets)):
            y, x = places[tile, 0] * TILE + offsets[k, 0], places[tile, 1] * TILE + offsets[k, 1]
            for row in range(max(y // TILE, 0), min((y + _SPAN - 1) // TILE + 1, len(reached))):
                last = min((x + _SPAN - 1) // TILE + 1, reached.shape[1])
                for column in range(max(x // TILE, 0), last):
                    reached[row, column] = True


@shared_kernel
def link(queue: Queue, stencil: Stencil) -> None:
    places, offsets = stencil.places, stencil.offsets
    for tile in claimed(queue):
        links = 0
        for k in range(len(offsets)):
            y, x = places[tile, 0] * TILE + offsets[k, 0], places[tile, 1] * TILE + offsets[k, 1]
            found = 0
            for row in range(y // TILE, (y + _SPAN - 1) // TILE + 1):
                for column in range(x // TILE, (x + _SPAN - 1) // TILE + 1):
                    found |= slot_at(stencil.table, row, column)
            links |= (found != 0) << k
        stencil.links[tile] = links


@shared_kernel
def misfit(
    queue: Queue, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
) -> None:
    """Also the plain gather, when `weight` has no elements."""
    sums = scratch()
    for tile in claimed(queue):
        if weight.size and not stencil.links[tile]:
            continue
        _apply(stencil, tile, source, sums)
        for line in range(0, AREA, TILE):
            at, value = (tile + 1) * AREA + line, load(sums, line)
            prefetch(weight, at + 2 * AREA)
            prefetch(out, at + 2 * AREA)
            if data.size:
                prefetch(data, at + 2 * AREA)
                value -= load(data, at)
                value = where_less(load(weight, at), 0.0, minimum(value, 0.0), value)
            if weight.size:
                value *= absolute(load(weight, at))
            store(out, at, value)


@helper
def _add_variation_slope(places: Array, tile: int, descent: Descent, sums: Array) -> None:
    """Add −tv · div(∇x / sqrt(|∇x|² + knee²)), with forward differences."""
    top, x = places[tile, 0] * TILE - 1, places[tile, 1] * TILE - 1
    knee = descent.tv_knee**2
    slots = _three_slots(descent.table, top, x)
    left, centre, right = _three_rows(descent.ahead, slots, top, x)
    flow_above = full(0.0)
    for line in range(-1, TILE):
        y = top + line + 2
        if y % TILE == 0:
            slots = _three_slots(descent.table, y, x)
        below_left, below, below_right = _three_rows(descent.ahead, slots, y, x)
        down, across = below - centre, right - centre
        scale = 1.0 / root(down * down + across * across + knee)
        if line >= 0:
            left_down, left_across = below_left - left, centre - left
            norm = root(left_down * left_down + left_across * left_across + knee)
            slope = flow_above + left_across / norm - (down + across) * scale
            at = (tile + 1) * AREA + line * TILE
            prefetch(descent.tv, at + 2 * AREA)
            store(sums, line * TILE, load(sums, line * TILE) + slope * load(descent.tv, at))
        flow_above = down * scale
        left, centre, right = below_left, below, below_right


@shared_kernel
def descend(queue: Queue, stencil: Stencil, misfit: Array, descent: Descent) -> None:
    slopes = scratch()
    for tile in claimed(queue):
        _apply(stencil, tile, misfit, slopes)
        _add_variation_slope(stencil.places, tile, descent, slopes)
        for line in range(0, AREA, TILE):
            at = (tile + 1) * AREA + line
            for pool in (
                descent.step,
                descent.ahead,
                descent.penalty,
                descent.estimate,
                descent.next_ahead,
            ):
                prefetch(pool, at + 2 * AREA)
            step = load(descent.step, at)
            moved = load(descent.ahead, at) - step * load(slopes, line)
            shrink = step * load(descent.penalty, at)
            estimate = maximum(moved - shrink, 0.0)
            if not descent.non_negative:
                estimate += minimum(moved + shrink, 0.0)
            change = estimate - load(descent.estimate, at)
            store(descent.estimate, at, estimate)
            store(descent.next_ahead, at, estimate + change * descent.momentum)


@shared_kernel
def enlarge(queue: Queue, source: Array, table: Array, places: Array, out: Array) -> None:
    rows = scratch()
    count = TILE // COARSE + 2  # coarse pixels under a tile, with one more on either side
    position = (lanes() + 0.5) / COARSE + 0.5
    for tile in claimed(queue):
        for i in range(count):
            y, row = places[tile, 0] * (TILE // COARSE) - 1 + i, full(0.0)
            for j in range(count):
                x = places[tile, 1] * (TILE // COARSE) - 1 + j
                value = source[slot_at(table, y // TILE, x // TILE), y % TILE, x % TILE]
                row += maximum(1.0 - absolute(position - j), 0.0) * value
            store(rows, i * TILE, row)
        for line in range(TILE):
            at = (line + 0.5) / COARSE + 0.5
            upper, lower = load(rows, int(at) * TILE), load(rows, (int(at) + 1) * TILE)
            store(out, (tile + 1) * AREA + line * TILE, upper + (lower - upper) * (at - int(at)))
