"""Kernels that shift and sum tiles: the solver's inner loop. `Backend` gives their equations."""

import numpy as np

from gapless.jit import prefetch
from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    flat,
    full,
    inverse_root,
    lanes,
    large_scratch,
    largest,
    load,
    maximum,
    minimum,
    root,
    scratch,
    slide_1,
    slide_2,
    store,
    total,
    where_less,
    where_negative,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel, subroutine
from gapless.recon.backends.cpu.tiles import (
    AREA,
    NEXT_ROW,
    WIDE,
    halves,
    read_window,
    seam_at,
    slot_at,
)
from gapless.recon.backends.interface import (
    TILE,
    WIDEST_NORMAL,
    Array,
    Data,
    Descent,
    Fold,
    Priors,
    Sharing,
    Stencil,
)

_SPAN = TILE + 2  # the pixels that three taps read along one side of a tile
_NEAR = TILE + WIDEST_NORMAL - 1  # the stride of the window round an estimate's tile
_SMALL = 9  # in a kernel no wider, looking for dark parts of the window saves nothing
_BLOCK = 4  # rows that are summed at once, as many as the registers hold


@helper
def _add_sharp(stencil: Stencil, k: int, top: int, x: int, source: Array, sums: Array) -> None:
    taps, table = stencil.taps, stencil.table
    x0, x1, x2 = taps[k, 1, 0], taps[k, 1, 1], taps[k, 1, 2]
    y0, y1, y2 = taps[k, 0, 0], taps[k, 0, 1], taps[k, 0, 2]
    column, skip, line = x // TILE, x % TILE, 0
    seam, above, level = seam_at(skip), full(0.0), full(0.0)
    while line < _SPAN:
        row, within = (top + line) // TILE, (top + line) % TILE
        a, b = halves(table, row, column, within, skip)
        c, d = halves(table, row, column + 1, within, skip)
        count, ahead = min(TILE - within, _SPAN - line), max(a, c) - skip + 2 * AREA
        # Where there are no tiles, only the two lines above still have something to give.
        dark = max(a, c) < AREA and (skip < TILE - 1 or not slot_at(table, row, column + 2))
        for i in range(min(count, 2 if line else 0) if dark else count):
            at = i * TILE
            prefetch(source, ahead + at)  # slots are in row order, so a later tile will want it
            first = where_negative(seam, load(source, a + at), load(source, b + at))
            rest = where_negative(seam, load(source, c + at), load(source, d + at))
            below = first * x0 + slide_1(first, rest) * x1 + slide_2(first, rest) * x2
            if line + i >= 2:
                at += (line - 2) * TILE
                store(sums, at, load(sums, at) + above * y0 + level * y1 + below * y2)
            above, level = level, below
        line += count


@helper
def _lit_box(window: Array, height: int, width: int) -> tuple[int, int, int, int]:
    """The first row and column of a window that are not all zero, and their ends."""
    top, left, bottom, right = height, width, 0, 0
    for x in range(0, width, TILE):
        peaks = full(0.0)
        for line in range(height):
            row = absolute(load(window, line * WIDE + x))
            peaks = maximum(peaks, row)
            if (line < top or line >= bottom) and largest(row) > 0:
                top = min(top, line)
                bottom = max(bottom, line + 1)
        if largest(peaks) > 0:
            left = min(left, x - int(largest(where_less(0.0, peaks, 0.0 - lanes(), -TILE))))
            right = x + int(largest(where_less(0.0, peaks, lanes(), 0.0))) + 1
    return top, left, bottom, right


@helper
def _add_taps(
    window: Array, stride: int, kernel: Array, first: int, shape: tuple[int, int, int], sums: Array
) -> None:
    """Apply a small kernel, shaped (rows, columns, its own stride), from `first` on in `kernel`."""
    taps, offsets, count = scratch(), scratch(), 0
    for i in range(shape[0]):  # listing the taps first spares the loop below all branches
        for j in range(shape[1]):
            value = kernel[first + i * shape[2] + j]
            taps[count], offsets[count] = value, i * stride + j
            count += value != 0
    for line in range(0, TILE, _BLOCK):
        at = line * TILE
        a, b = load(sums, at), load(sums, at + TILE)
        c, d = load(sums, at + 2 * TILE), load(sums, at + 3 * TILE)
        for index in range(count):
            tap, pixels = full(taps[index]), line * stride + int(offsets[index])
            a += load(window, pixels) * tap
            b += load(window, pixels + stride) * tap
            c += load(window, pixels + 2 * stride) * tap
            d += load(window, pixels + 3 * stride) * tap
        store(sums, at, a)
        store(sums, at + TILE, b)
        store(sums, at + 2 * TILE, c)
        store(sums, at + 3 * TILE, d)


@helper
def _add_blurred(stencil: Stencil, k: int, y: int, x: int, source: Array, sums: Array) -> None:
    window, rows, columns = large_scratch(), stencil.boxes[k, 2], stencil.boxes[k, 3]
    height, width = TILE + rows - 1, TILE + columns - 1
    kernels, (_, room_y, room_x) = flat(stencil.kernels), stencil.kernels.shape
    if max(rows, columns) <= _SMALL:
        read_window(source, stencil.table, y, x, height, width, window, _NEAR)
        _add_taps(
            window, _NEAR, kernels, k * room_y * room_x, (int(rows), int(columns), room_x), sums
        )
        return
    read_window(source, stencil.table, y, x, height, width + -width % TILE, window, WIDE)
    top, left, bottom, right = _lit_box(window, height, width)  # most of the window is dark
    spans = flat(stencil.spans)
    for line in range(0, TILE, _BLOCK):
        at = line * TILE
        a, b = load(sums, at), load(sums, at + TILE)
        c, d = load(sums, at + 2 * TILE), load(sums, at + 3 * TILE)
        for i in range(max(top - line - _BLOCK + 1, 0), min(bottom - line, rows)):
            row, pixels = k * room_y + i, (line + i) * WIDE
            for j in range(max(spans[2 * row], left - TILE + 1), min(spans[2 * row + 1], right)):
                tap = full(kernels[row * room_x + j])
                a += load(window, pixels + j) * tap
                b += load(window, pixels + j + WIDE) * tap
                c += load(window, pixels + j + 2 * WIDE) * tap
                d += load(window, pixels + j + 3 * WIDE) * tap
        store(sums, at, a)
        store(sums, at + TILE, b)
        store(sums, at + 2 * TILE, c)
        store(sums, at + 3 * TILE, d)


@subroutine
def _apply(stencil: Stencil, tile: int, links: np.uint64, source: Array, sums: Array) -> None:
    """sums = the terms `links` of stencil(source), on one tile."""
    for line in range(TILE):
        store(sums, line * TILE, 0.0)
    k = 0
    while links:
        if links & 1:
            y = stencil.places[tile, 0] * TILE + stencil.boxes[k, 0]
            x = stencil.places[tile, 1] * TILE + stencil.boxes[k, 1]
            if stencil.kernels.size:
                _add_blurred(stencil, k, y, x, source, sums)
            else:
                _add_sharp(stencil, k, y, x, source, sums)
        links, k = links >> np.uint64(1), k + 1


@shared_kernel
def misfit(
    queue: Queue, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
) -> None:
    """Also the plain gather, when `weight` has no elements."""
    sums = scratch()
    for tile in claimed(queue):
        if weight.size and not stencil.links[tile]:
            continue
        for at in range((tile + 1) * AREA, (tile + 2) * AREA, TILE):
            prefetch(weight, at)
            prefetch(data, at)
            prefetch(out, at)
        _apply(stencil, tile, stencil.links[tile], source, sums)
        for line in range(0, AREA, TILE):
            at, value = (tile + 1) * AREA + line, load(sums, line)
            if data.size:
                value -= load(data, at)
                value = where_less(load(weight, at), 0.0, minimum(value, 0.0), value)
            if weight.size:
                value *= absolute(load(weight, at))
            store(out, at, value)


@helper
def _read_around(
    pool: Array, table: Array, places: Array, tile: int, reach: int, out: Array
) -> None:
    top, left = places[tile, 0] * TILE - reach, places[tile, 1] * TILE - reach
    read_window(pool, table, top, left, TILE + 2 * reach, TILE + 2 * reach, out, _NEAR)


@subroutine
def _filter(window: Array, normals: Array, tile: int, out: Array) -> None:
    """Apply a tile's own kernel to the window round it."""
    side, taps = normals.shape[1], flat(normals)
    first = tile * side * side
    if side != 3:
        for line in range(TILE):
            store(out, line * TILE, 0.0)
        _add_taps(window, _NEAR, taps, first, (side, side, side), out)
        return
    upper = middle = full(0.0)  # what the two lines above have given to the next two sums
    for line in range(_SPAN):
        at = line * _NEAR
        a, b, c = load(window, at), load(window, at + 1), load(window, at + 2)
        whole = middle + a * taps[first + 6] + b * taps[first + 7] + c * taps[first + 8]
        middle = upper + a * taps[first + 3] + b * taps[first + 4] + c * taps[first + 5]
        upper = a * taps[first] + b * taps[first + 1] + c * taps[first + 2]
        store(out, max(line - 2, 0) * TILE, whole)


@helper
def _flows(window: Array, at: int, knee: np.float32) -> tuple[Row, Row]:
    """∇x / sqrt(|∇x|² + knee) along y and x, with forward differences."""
    centre = load(window, at)
    down, across = load(window, at + _NEAR) - centre, load(window, at + 1) - centre
    scale = inverse_root(down * down + across * across + knee)
    return down * scale, across * scale


@shared_kernel
def descend(queue: Queue, stencil: Stencil, misfit: Array, fold: Fold, descent: Descent) -> None:
    slopes, window, filtered = scratch(), scratch(), scratch()
    reach, knee = max(fold.normals.shape[1] // 2, 1), np.float32(descent.tv_knee**2)
    for tile in claimed(queue):
        _apply(stencil, tile, stencil.links[tile], misfit, slopes)
        _read_around(descent.estimate, descent.table, stencil.places, tile, reach, window)
        if fold.normals.size:
            _filter(window, fold.normals, tile, filtered)
        flow_above, _ = _flows(window, (reach - 1) * _NEAR + reach, knee)
        for line in range(TILE):
            at, here = (tile + 1) * AREA + line * TILE, (reach + line) * _NEAR + reach
            prefetch(descent.estimate, at + NEXT_ROW * AREA)
            prefetch(descent.tv, at + AREA)
            prefetch(descent.step, at + AREA)
            prefetch(descent.penalty, at + AREA)
            prefetch(descent.previous, at + AREA)
            if fold.normals.size:
                prefetch(fold.curvature, at + AREA)
                prefetch(fold.target, at + AREA)
            flow_down, flow_across = _flows(window, here, knee)
            variation = flow_above - flow_down - flow_across + _flows(window, here - 1, knee)[1]
            slope, flow_above = (
                load(slopes, line * TILE) + variation * load(descent.tv, at),
                flow_down,
            )
            if fold.normals.size:
                slope += load(fold.curvature, at) * load(filtered, line * TILE)
                slope -= load(fold.target, at)
            step, now = load(descent.step, at) * descent.stride, load(window, here)
            moved = now + (now - load(descent.previous, at)) * descent.momentum - step * slope
            shrink = step * load(descent.penalty, at)
            estimate = maximum(moved - shrink, 0.0)
            if not descent.non_negative:
                estimate += minimum(moved + shrink, 0.0)
            store(descent.previous, at, estimate)


@shared_kernel
def choose_steps(
    queue: Queue,
    stencil: Stencil,
    misfit: Array,
    fold: Fold,
    priors: Priors,
    knee: float,
    step: Array,
) -> None:
    sums = scratch()
    for tile in claimed(queue):
        _apply(stencil, tile, stencil.links[tile], misfit, sums)
        for line in range(0, AREA, TILE):
            at = (tile + 1) * AREA + line
            curvature = load(sums, line) / load(priors.size, at) + load(priors.tv, at) * (8 / knee)
            if fold.normals.size:
                curvature += load(fold.curvature, at)
            # A pixel that no sensor sees has no curvature, and may move as far as it likes.
            store(step, at, 1.0 / maximum(curvature, 1e-12))


@shared_kernel
def weigh_fine(
    queue: Queue,
    stencil: Stencil,
    source: Array,
    data: Data,
    shot: float,
    out: Array,
    sharing: Sharing,
) -> None:
    sums = scratch()
    for tile in claimed(queue):
        links, row, column = stencil.links[tile], data.places[tile, 0], data.places[tile, 1]
        _apply(stencil, tile, links, source, sums)
        passed, clipped = data.transmission[row, column], full(0.0)
        for line in range(0, AREA, TILE):
            at, predicted = (tile + 1) * AREA + line, load(sums, line)
            prefetch(data.light, at + 2 * AREA)
            prefetch(data.weight, at + 2 * AREA)
            prefetch(out, at + 2 * AREA)
            light, trust = load(data.light, at) * (1 / passed), load(data.weight, at)
            weight = trust * passed**2 / (maximum(predicted, 0.0) * (shot * passed) + 1.0)
            clipped = maximum(clipped, 0.0 - trust)
            store(data.light, at, light)
            store(data.weight, at, weight)
            excess = predicted - light
            store(out, at, absolute(weight) * where_less(trust, 0.0, minimum(excess, 0.0), excess))
        if links & (links - np.uint64(1)) or largest(clipped) > 0:
            sharing.shared_table[row, column], sharing.shared_links[tile] = tile + 1, links
        else:
            sharing.own_table[row, column], sharing.shared_links[tile] = tile + 1, 0


@shared_kernel
def fold(
    queue: Queue,
    stencil: Stencil,
    misfit: Array,
    weight: Array,
    normals: Array,
    table: Array,
    estimate: Array,
    out: Fold,
) -> None:
    sums, window, filtered, gains = scratch(), scratch(), scratch(), scratch()
    side, kernels, blends = normals.shape[1], flat(normals), flat(out.normals)
    count = side * side
    for k in range(len(normals)):
        gains[k] = 0
        for i in range(count):
            gains[k] += kernels[k * count + i]
        gains[k] **= 0.5
    for tile in claimed(queue):
        base, whole = (tile + 1) * AREA, np.float32(0)
        for line in range(0, AREA, TILE):
            store(out.curvature, base + line, 0.0)
            prefetch(out.curvature, base + line + AREA)
            prefetch(out.target, base + line + AREA)
            prefetch(estimate, base + line + NEXT_ROW * AREA)
        for i in range(count):
            blends[tile * count + i] = 0
        for k in range(len(normals)):
            term = stencil.links[tile] & (np.uint64(1) << np.uint64(k))
            if term:
                _apply(stencil, tile, term, weight, sums)
                seen = full(0.0)
                for line in range(0, AREA, TILE):
                    part = load(sums, line) * gains[k]
                    store(out.curvature, base + line, load(out.curvature, base + line) + part)
                    seen += part
                share = total(seen)
                whole += share
                for i in range(count):
                    blends[tile * count + i] += share / gains[k] ** 2 * kernels[k * count + i]
        scale = np.float32(1 / whole if whole > 0 else 0)
        for i in range(count):
            blends[tile * count + i] *= scale
        _apply(stencil, tile, stencil.links[tile], misfit, sums)
        _read_around(estimate, table, stencil.places, tile, side // 2, window)
        _filter(window, out.normals, tile, filtered)
        for line in range(0, AREA, TILE):
            held = load(out.curvature, base + line) * load(filtered, line)
            store(out.target, base + line, held - load(sums, line))


@shared_kernel
def correlate_residual(
    queue: Queue, stencil: Stencil, source: Array, data: Data, every: int, out: Array
) -> None:
    sums = scratch()
    for item in claimed(queue):
        tile = item * every
        _apply(stencil, tile, stencil.links[tile], source, sums)
        shared = energy = full(0.0)
        for line in range(0, AREA, TILE):
            at = (tile + 1) * AREA + line
            light, weight = load(data.light, at), maximum(load(data.weight, at), 0.0)
            residual = (load(sums, line) - light) * root(weight)
            store(sums, line, residual)
            energy += light * light * weight
            if line >= TILE:
                shared += slide_2(residual, 0.0) * load(sums, line - TILE)
            if line >= 2 * TILE:
                shared += slide_1(residual, 0.0) * load(sums, line - 2 * TILE)
        out[item, 0], out[item, 1] = total(shared), total(energy)
