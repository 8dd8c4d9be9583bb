"""Kernels that weigh the data and the priors between rounds. `Backend` gives their equations."""

from gapless.jit import prefetch
from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    full,
    large_scratch,
    load,
    maximum,
    minimum,
    root,
    scratch,
    store,
    total,
    where_less,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel
from gapless.recon.backends.cpu.tiles import AREA, NEXT_ROW, read_window, slot_at
from gapless.recon.backends.interface import (
    LINE_STEPS,
    TILE,
    TRUSTED,
    Array,
    Data,
    Ghosts,
    Priors,
    Texture,
    Thresholds,
)

_STRIDE = 3 * TILE
_BOX_TWICE = (1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9)


@shared_kernel
def weigh_coarse(queue: Queue, data: Data, levels: Thresholds, sums: Array) -> None:
    for tile in claimed(queue):
        passed = data.transmission[data.places[tile, 0], data.places[tile, 1]]
        bright = squares = dark = trusted = clipped = full(0.0)
        for at in range((tile + 1) * AREA, (tile + 2) * AREA, TILE):
            light, signed = load(data.light, at), load(data.trust, at)
            trust = absolute(signed)
            # Near a sensor's edge a value is the mean of one side only, so its weight falls fast.
            weight = signed * trust * trust * trust * passed / (maximum(light, 0.0) + levels.faint)
            store(data.weight, at, weight)
            store(data.trust, at, trust)
            store(data.light, at, light * (1 / passed))
            seen, whole = light * trust, where_less(TRUSTED, trust, 1.0, 0.0)
            significant = where_less(levels.significant, seen, seen, 0.0)
            bright += significant
            squares += significant * significant
            dark += where_less(light, levels.dark, whole, 0.0)
            trusted += whole
            clipped += where_less(signed, 0.0, seen, 0.0)
        sums[tile, 0], sums[tile, 1], sums[tile, 2] = total(bright), total(squares), total(dark)
        sums[tile, 3], sums[tile, 4] = total(trusted), total(clipped)


@shared_kernel
def cast_ballots(
    queue: Queue, data: Data, levels: Thresholds, predicted: Array, sums: Array
) -> None:
    for tile in claimed(queue):
        passed = data.transmission[data.places[tile, 0], data.places[tile, 1]]
        unexplained = full(0.0)
        for at in range((tile + 1) * AREA, (tile + 2) * AREA, TILE):
            light, trust = load(data.light, at) * passed, load(data.trust, at)
            left = light * trust - load(predicted, at) * (passed * (1 + levels.model_error))
            unexplained += where_less(levels.significant, left, left, 0.0)
            veto = where_less(light, levels.dark, where_less(TRUSTED, trust, 1.0, 0.0), 0.0)
            store(predicted, at, where_less(levels.significant, left, 1.0, 0.0) - veto)
        sums[tile] = total(unexplained)


@helper
def _blur(window: Array, corner: int, taps: tuple[float, ...], out: Array) -> None:
    """Filter a window along x and then y. `out` needs room for the rows in between."""
    for line in range(TILE + len(taps) - 1):
        row = full(0.0)
        for j in range(len(taps)):
            row += load(window, corner + line * _STRIDE + j) * taps[j]
        store(out, line * TILE, row)
    for line in range(TILE):
        row = full(0.0)
        for i in range(len(taps)):
            row += load(out, (line + i) * TILE) * taps[i]
        store(out, line * TILE, row)


@helper
def _raised(base: Row, power: float) -> Row:
    """base ** power, to 1e-3 for bases from 1 to 200. LLVM would call the library for each lane."""
    eighth = root(root(root(base)))
    ratio = (eighth - 1.0) / (eighth + 1.0)
    squared = ratio * ratio
    z = ratio * ((squared * 0.2 + 1 / 3) * squared + 1.0) * (2 * power)  # power · log(eighth)
    result = ((((z * (1 / 120) + 1 / 24) * z + 1 / 6) * z + 0.5) * z + 1.0) * z + 1.0
    for _ in range(3):
        result *= result
    return result


@shared_kernel
def reweight_coarse(
    queue: Queue,
    places: Array,
    table: Array,
    estimate: Array,
    sums: Array,
    copies: Array,
    ghosts: Ghosts,
    out: Priors,
) -> None:
    window, nearest = large_scratch(), scratch()
    for tile in claimed(queue):
        row, column, wide = places[tile, 0], places[tile, 1], 0.0
        for down in range(-1, 2):
            for across in range(-1, 2):
                slot = slot_at(table, row + down, column + across)
                if slot:
                    wide += sums[slot - 1, 0] * (2 - abs(down)) * (2 - abs(across))
        wide /= 16 * AREA
        speck = 1 / (1 + (wide / ghosts.lone) ** 2)
        strength, power = ghosts.l1 * ghosts.place_penalty[row, column], 1 - speck * ghosts.relief
        top, left, middle = (row - 1) * TILE, (column - 1) * TILE, TILE * (_STRIDE + 1)
        read_window(estimate, table, top, left, _STRIDE, _STRIDE, window, _STRIDE)
        _blur(window, middle - 2 * (_STRIDE + 1), _BOX_TWICE, nearest)
        for at in range(0, _STRIDE**2, TILE):
            store(window, at, minimum(load(window, at), ghosts.body))
        for line in range(0, AREA, TILE):
            at, best, every = (tile + 1) * AREA + line, full(0.0), full(0.0)
            for y, x in LINE_STEPS:
                along = full(0.0)
                for k in range(-4, 5):
                    along += load(window, middle + 3 * line + k * (y * _STRIDE + x))
                best, every = maximum(best, along), every + along
            ridge = best - every * (1 / len(LINE_STEPS))
            lit = ridge * (ghosts.ridge_share / 9) + load(nearest, line) * (
                speck**2 + ghosts.near_share
            )
            lit += ghosts.near_share * wide + ghosts.half
            store(out.penalty, at, _raised(maximum(load(copies, at), 1.0), power) * strength / lit)
            store(out.tv, at, ghosts.tv)
            store(out.size, at, load(nearest, line) + ghosts.floor)


@shared_kernel
def reweight_fine(
    queue: Queue, places: Array, table: Array, estimate: Array, texture: Texture, out: Priors
) -> None:
    window, means = scratch(), scratch()
    for tile in claimed(queue):
        top, left = places[tile, 0] * TILE - 1, places[tile, 1] * TILE - 1
        read_window(estimate, table, top, left, TILE + 2, TILE + 2, window, _STRIDE)
        _blur(window, 0, (1 / 3, 1 / 3, 1 / 3), means)
        for line in range(0, AREA, TILE):
            at, local = (tile + 1) * AREA + line, absolute(load(means, line))
            prefetch(estimate, at + NEXT_ROW * AREA)
            prefetch(out.penalty, at + 2 * AREA)
            prefetch(out.tv, at + 2 * AREA)
            prefetch(out.size, at + 2 * AREA)
            store(out.penalty, at, texture.l1 / (local + texture.l1_half))
            store(out.tv, at, texture.tv / (local + texture.tv_half))
            store(out.size, at, local + texture.tv_half)
