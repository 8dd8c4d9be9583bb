// Kernels that shift and sum tiles: the solver's inner loop.
//
// A block of TILE x (TILE / STRIP) threads fills one tile, and each thread STRIP pixels of one
// column, so half a warp always reads and writes one 64-byte row. Neighbours share their reads
// through the L1 cache: there is no shared memory, no barrier and no atomic.

constexpr int SPAN = TILE + 2;  // the pixels that three taps read along one side of a tile

// The pixels that three taps read for one thread.
struct Patch {
    float at[STRIP + 2][3];
};

__device__ __forceinline__ Patch read_patch(
    const float* __restrict__ pool, const Table& table, int top, int left) {
    // A patch touches 2 x 2 tiles at most.
    const int first_row = tile_of(top), last_row = tile_of(top + STRIP + 1);
    const int first_column = tile_of(left), last_column = tile_of(left + 2);
    const int upper_left = table.slot(first_row, first_column);
    const int upper_right = table.slot(first_row, last_column);
    const int lower_left = table.slot(last_row, first_column);
    const int lower_right = table.slot(last_row, last_column);
    Patch patch;
#pragma unroll
    for (int j = 0; j < 3; ++j) {
        const bool on_left = within(left) + j < TILE;
        const int upper = (on_left ? upper_left : upper_right) * AREA + within(left + j);
        const int lower = (on_left ? lower_left : lower_right) * AREA + within(left + j);
#pragma unroll
        for (int i = 0; i < STRIP + 2; ++i) {
            const int column = within(top) + i < TILE ? upper : lower;
            patch.at[i][j] = pool[column + within(top + i) * TILE];
        }
    }
    return patch;
}

// sums(y, x) = sum over k, i, j of taps[k, 0, i] taps[k, 1, j] source((y, x) + offsets[k] + (i, j))
__device__ __forceinline__ void sum_copies(
    const float* __restrict__ source, const Table& table, const int* __restrict__ offsets,
    const float* __restrict__ taps, unsigned long long links, int y, int x, float (&sums)[STRIP]) {
#pragma unroll
    for (int i = 0; i < STRIP; ++i) sums[i] = 0.0f;
    for (; links; links &= links - 1) {
        const int k = __ffsll(links) - 1;
        const Patch patch = read_patch(source, table, y + offsets[2 * k], x + offsets[2 * k + 1]);
        const float *down = taps + 6 * k, *across = down + 3;
        float rows[STRIP + 2];
#pragma unroll
        for (int i = 0; i < STRIP + 2; ++i) {
            const float(&row)[3] = patch.at[i];
            rows[i] = row[0] * across[0] + row[1] * across[1] + row[2] * across[2];
        }
#pragma unroll
        for (int i = 0; i < STRIP; ++i) {
            sums[i] += rows[i] * down[0] + rows[i + 1] * down[1] + rows[i + 2] * down[2];
        }
    }
}

// The first of this thread's pixels, in the whole plane.
__device__ __forceinline__ int strip_y(const int* places) {
    return places[2 * blockIdx.x] * TILE + (int)threadIdx.y * STRIP;
}
__device__ __forceinline__ int strip_x(const int* places) {
    return places[2 * blockIdx.x + 1] * TILE + (int)threadIdx.x;
}
__device__ __forceinline__ int strip_index(int i) {
    return own_index(threadIdx.y * STRIP + i, threadIdx.x);
}

// out = stencil(source)
__global__ void gather(
    const int* __restrict__ places, const unsigned long long* __restrict__ links,
    const int* __restrict__ slots, int rows, int columns, const int* __restrict__ offsets,
    const float* __restrict__ taps, const float* __restrict__ source, float* __restrict__ out) {
    float sums[STRIP];
    sum_copies(source, Table{slots, rows, columns}, offsets, taps, links[blockIdx.x],
               strip_y(places), strip_x(places), sums);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) out[strip_index(i)] = sums[i];
}

// out = |weight| (stencil(source) - data), at most zero where weight is negative
__global__ void misfit(
    const int* __restrict__ places, const unsigned long long* __restrict__ links,
    const int* __restrict__ slots, int rows, int columns, const int* __restrict__ offsets,
    const float* __restrict__ taps, const float* __restrict__ source,
    const float* __restrict__ data, bool has_data, const float* __restrict__ weight,
    float* __restrict__ out) {
    if (!links[blockIdx.x]) return;
    float sums[STRIP];
    sum_copies(source, Table{slots, rows, columns}, offsets, taps, links[blockIdx.x],
               strip_y(places), strip_x(places), sums);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(i);
        float value = sums[i];
        if (has_data) {
            value -= data[at];
            if (weight[at] < 0.0f) value = fminf(value, 0.0f);
        }
        out[at] = value * fabsf(weight[at]);
    }
}

// -div(grad x / sqrt(|grad x|^2 + knee^2)) at patch.at[i][1], with forward differences
__device__ __forceinline__ float variation_slope(const Patch& patch, int i, float knee) {
    const auto& x = patch.at;
    const auto scale = [knee](float down, float across) {
        return rsqrtf(down * down + across * across + knee * knee);
    };
    const float down = x[i + 1][1] - x[i][1], across = x[i][2] - x[i][1];
    const float from_above = x[i][1] - x[i - 1][1], from_left = x[i][1] - x[i][0];
    return from_above * scale(from_above, x[i - 1][2] - x[i - 1][1])
         + from_left * scale(x[i + 1][0] - x[i][0], from_left)
         - (down + across) * scale(down, across);
}

// estimate = shrink(ahead - step (stencil(residual) + tv variation_slope), step penalty)
// next_ahead = estimate + momentum (its change)
__global__ void descend(
    const int* __restrict__ places, const unsigned long long* __restrict__ links,
    const int* __restrict__ slots, int rows, int columns, const int* __restrict__ offsets,
    const float* __restrict__ taps, const float* __restrict__ residual,
    const int* __restrict__ own_slots, int own_rows, int own_columns, float* __restrict__ estimate,
    const float* __restrict__ ahead, float* __restrict__ next_ahead, const float* __restrict__ step,
    const float* __restrict__ penalty, const float* __restrict__ tv, float momentum, float knee,
    bool non_negative) {
    const int y = strip_y(places), x = strip_x(places);
    float slopes[STRIP];
    sum_copies(residual, Table{slots, rows, columns}, offsets, taps, links[blockIdx.x], y, x,
               slopes);
    const Patch patch = read_patch(ahead, Table{own_slots, own_rows, own_columns}, y - 1, x - 1);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(i);
        const float slope = slopes[i] + tv[at] * variation_slope(patch, i + 1, knee);
        const float moved = patch.at[i + 1][1] - step[at] * slope, shrink = step[at] * penalty[at];
        float next = fmaxf(moved - shrink, 0.0f);
        if (!non_negative) next += fminf(moved + shrink, 0.0f);
        next_ahead[at] = next + momentum * (next - estimate[at]);
        estimate[at] = next;
    }
}

// out(y, x) = source((y, x) / COARSE), bilinear between the pixels' centres
__global__ void enlarge(
    const float* __restrict__ source, const int* __restrict__ slots, int rows, int columns,
    const int* __restrict__ places, float* __restrict__ out) {
    static_assert(COARSE / 2 % STRIP == 0, "a strip lies between two coarse rows");
    const Table table{slots, rows, columns};
    const int y = strip_y(places) + COARSE / 2, x = strip_x(places) + COARSE / 2;
    const float rightward = (x % COARSE + 0.5f) / COARSE;
    float levels[2];
#pragma unroll
    for (int i = 0; i < 2; ++i) {
        const float left = source[table.index(y / COARSE - 1 + i, x / COARSE - 1)];
        const float right = source[table.index(y / COARSE - 1 + i, x / COARSE)];
        levels[i] = left + (right - left) * rightward;
    }
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const float downward = (y % COARSE + i + 0.5f) / COARSE;
        out[strip_index(i)] = levels[0] + (levels[1] - levels[0]) * downward;
    }
}

// The remaining kernels have a thread for each tile.

// places[tile] = divmod(flat[tile], columns), and slots[flat[tile]] = tile + 1
__global__ void number_tiles(
    const long long* __restrict__ flat, int tiles, int columns, int* __restrict__ places,
    int* __restrict__ slots) {
    const int tile = blockIdx.x * blockDim.x + threadIdx.x;
    if (tile >= tiles) return;
    const int at = (int)flat[tile];
    places[2 * tile] = at / columns;
    places[2 * tile + 1] = at % columns;
    slots[at] = tile + 1;
}

// Bit k of a tile's links says whether term k reads any tile of the source.
__global__ void link_tiles(
    const int* __restrict__ places, int tiles, const int* __restrict__ slots, int rows, int columns,
    const int* __restrict__ offsets, int terms, unsigned long long* __restrict__ links) {
    const int tile = blockIdx.x * blockDim.x + threadIdx.x;
    if (tile >= tiles) return;
    const Table table{slots, rows, columns};
    unsigned long long found = 0;
    for (int k = 0; k < terms; ++k) {
        const int y = places[2 * tile] * TILE + offsets[2 * k];
        const int x = places[2 * tile + 1] * TILE + offsets[2 * k + 1];
        for (int row = tile_of(y); row <= tile_of(y + SPAN - 1); ++row) {
            for (int column = tile_of(x); column <= tile_of(x + SPAN - 1); ++column) {
                if (table.slot(row, column)) found |= 1ull << k;
            }
        }
    }
    links[tile] = found;
}

// Marks the tiles that any term reads. Threads that meet on an entry all write the same value.
__global__ void mark_reach(
    const int* __restrict__ places, int tiles, const int* __restrict__ offsets, int terms,
    bool* reached, int rows, int columns) {
    const int tile = blockIdx.x * blockDim.x + threadIdx.x;
    if (tile >= tiles) return;
    for (int k = 0; k < terms; ++k) {
        const int y = places[2 * tile] * TILE + offsets[2 * k];
        const int x = places[2 * tile + 1] * TILE + offsets[2 * k + 1];
        const int last_row = min(tile_of(y + SPAN - 1), rows - 1);
        const int last_column = min(tile_of(x + SPAN - 1), columns - 1);
        for (int row = max(tile_of(y), 0); row <= last_row; ++row) {
            for (int column = max(tile_of(x), 0); column <= last_column; ++column) {
                reached[row * columns + column] = true;
            }
        }
    }
}
