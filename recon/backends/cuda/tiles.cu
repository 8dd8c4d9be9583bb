// Kernels that keep the books of tile sets, and move pools between them. Threads that meet on an
// entry of a boolean table all write the same value.

// out(y, x) = source((y, x) / zoom), bilinear between the pixels' centres
KERNEL enlarge(In source, TABLE_PARAMETERS, Indices places, int zoom, Out out) {
    const int tile = blockIdx.x, x = strip_x(places, tile) + zoom / 2;
    const float rightward = (x % zoom + 0.5f) / zoom;
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int y = strip_y(places, tile) + i + zoom / 2;
        float levels[2];
#pragma unroll
        for (int down = 0; down < 2; ++down) {
            const float left = source[TABLE.index(y / zoom - 1 + down, x / zoom - 1)];
            const float right = source[TABLE.index(y / zoom - 1 + down, x / zoom)];
            levels[down] = left + (right - left) * rightward;
        }
        out[strip_index(tile, i)] = levels[0] + (levels[1] - levels[0]) * (y % zoom + 0.5f) / zoom;
    }
}

// out(y, x) = the mean of zoom x zoom pixels of the source, from zoom (y, x) on
KERNEL shrink(In source, TABLE_PARAMETERS, Indices places, int zoom, Out out) {
    const int tile = blockIdx.x;
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int y = (strip_y(places, tile) + i) * zoom, x = strip_x(places, tile) * zoom;
        const float* corner = source + TABLE.index(y, x);  // a bin never straddles two tiles
        float sum = 0.0f;
        for (int down = 0; down < zoom; ++down) {
            for (int across = 0; across < zoom; ++across) sum += corner[down * TILE + across];
        }
        out[strip_index(tile, i)] = sum / (zoom * zoom);
    }
}

// out(y, x) = the sum of taps[i] taps[j] source((y, x) + (i, j) - side / 2), with each tile's taps
KERNEL filter_tiles(
    In source, TABLE_PARAMETERS, Indices places, Indices choices, In all_taps, int side, Out out) {
    __shared__ float between[TILE + WIDEST_KERNEL - 1][TILE];
    const int tile = blockIdx.x, x = strip_x(places, tile);
    const float* taps = all_taps + choices[entry_of(places, tile, columns)] * side + side / 2;
    int reach = side / 2;
    while (reach && taps[reach] == 0.0f) --reach;
    for (int line = threadIdx.y; line < TILE + 2 * reach; line += blockDim.y) {
        const int y = places[2 * tile] * TILE - reach + line;
        float sum = 0.0f;
        for (int j = -reach; j <= reach; ++j) sum += taps[j] * source[TABLE.index(y, x + j)];
        between[line][threadIdx.x] = sum;
    }
    __syncthreads();
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int line = threadIdx.y * STRIP + i + reach;
        float sum = 0.0f;
        for (int j = -reach; j <= reach; ++j) sum += taps[j] * between[line + j][threadIdx.x];
        out[strip_index(tile, i)] = sum;
    }
}

// Marks each tile with |pool| > least, and its neighbours that touch a pixel with |pool| > spill.
KERNEL mark_lit(
    In pool, Indices places, float least, float spill, bool* chosen, int rows, int columns) {
    const int tile = blockIdx.x;
    Strip values;
    bool lit = false;
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        values[i] = fabsf(pool[strip_index(tile, i)]);
        lit |= values[i] > least;
    }
    if (!__syncthreads_or(lit)) return;
    if (!thread_number()) chosen[entry_of(places, tile, columns)] = true;
    const int x = strip_x(places, tile);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int y = strip_y(places, tile) + i;
        const int top = max(tile_of(y - 1), 0), bottom = min(tile_of(y + 1), rows - 1);
        const int left = max(tile_of(x - 1), 0), right = min(tile_of(x + 1), columns - 1);
        if (values[i] > spill && (top != bottom || left != right)) {
            chosen[top * columns + left] = chosen[top * columns + right] = true;
            chosen[bottom * columns + left] = chosen[bottom * columns + right] = true;
        }
    }
}

// Marks the tiles, of a plane with `zoom` times smaller pixels, that lie under pool > least.
KERNEL mark_under(
    In pool, Indices places, float least, int zoom, bool* chosen, int rows, int columns) {
    const int tile = blockIdx.x, column = tile_of(strip_x(places, tile) * zoom);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int row = tile_of((strip_y(places, tile) + i) * zoom);
        if (pool[strip_index(tile, i)] > least && row < rows && column < columns) {
            chosen[row * columns + column] = true;
        }
    }
}

// sums = the sums of |estimate| and of |previous - estimate| over each `every`-th tile
KERNEL survey(In estimate, In previous, int every, Out sums) {
    float found[2] = {};
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(blockIdx.x * every, i);
        found[0] += fabsf(estimate[at]);
        found[1] += fabsf(previous[at] - estimate[at]);
    }
    write_sums(found, sums);
}

// Numbering takes two passes over a boolean table, in which each thread has a run of its entries.
struct Run {
    int first, end;

    __device__ __forceinline__ explicit Run(int entries) {
        first = (blockIdx.x * THREADS + thread_number()) * ENTRIES_PER_THREAD;
        end = min(first + ENTRIES_PER_THREAD, entries);
    }

    __device__ __forceinline__ int count(const bool* __restrict__ chosen) const {
        int found = 0;
        for (int at = first; at < end; ++at) found += chosen[at];
        return found;
    }
};

// counts = the tiles among each block's entries
KERNEL count_tiles(
    const bool* __restrict__ chosen, int entries, int* __restrict__ counts) {
    int found[1] = {Run(entries).count(chosen)};
    write_sums(found, counts);
}

// slots = each tile's number from 1 on, and 0 where there is none; places = its row and column
// total = how many there are, in the host's memory
KERNEL number_tiles(
    const bool* __restrict__ chosen, int entries, int columns, Indices counts,
    int* __restrict__ places, int* __restrict__ slots, int* __restrict__ total) {
    __shared__ int in_run[THREADS];
    const Run run(entries);
    const int thread = thread_number();
    in_run[thread] = run.count(chosen);
    int before[1] = {};
    for (int block = thread; block < (int)blockIdx.x; block += THREADS) before[0] += counts[block];
    sum_over_block(before);
    int tile = before[0];
    for (int other = 0; other < thread; ++other) tile += in_run[other];
    for (int at = run.first; at < run.end; ++at) {
        if (chosen[at]) places[2 * tile] = at / columns, places[2 * tile + 1] = at % columns;
        slots[at] = chosen[at] ? ++tile : 0;
        if (at == entries - 1) *total = tile;
    }
}

// The remaining kernels have blocks of one dimension.

__device__ __forceinline__ int item_number() { return blockIdx.x * blockDim.x + threadIdx.x; }

KERNEL clear_bytes(unsigned char* __restrict__ bytes, int count) {
    const int first = blockIdx.x * blockDim.x * ENTRIES_PER_THREAD + threadIdx.x;
    for (int i = 0; i < ENTRIES_PER_THREAD; ++i) {
        const int at = first + i * blockDim.x;
        if (at < count) bytes[at] = 0;
    }
}

// A block has one pool, and a thread one pixel of its first and its last slot.
KERNEL clear_ends(Out pools, int slots) {
    float* pool = pools + (long long)blockIdx.x * slots * AREA;
    pool[threadIdx.x] = pool[(slots - 1) * AREA + threadIdx.x] = 0.0f;
}

// Copies each tile that has a slot, and its place, to the host's memory. A thread has one pixel.
KERNEL pack_tiles(
    Indices slots, Indices places, In tiles, int* __restrict__ packed_places, Out packed) {
    const int tile = blockIdx.x, to = slots[tile] - 1, pixel = threadIdx.x;
    if (to < 0) return;
    packed[to * AREA + pixel] = tiles[tile * AREA + pixel];
    if (pixel < 2) packed_places[2 * to + pixel] = places[2 * tile + pixel];
}

// The rows and columns of a table that one term of a stencil reads for one tile, ends included.
struct Reach {
    int top, left, bottom, right;

    __device__ __forceinline__ Reach(int row, int column, Indices box, int rows, int columns) {
        const int y = row * TILE + box[0], x = column * TILE + box[1];
        top = max(tile_of(y), 0);
        left = max(tile_of(x), 0);
        bottom = min(tile_of(y + TILE + box[2] - 2), rows - 1);
        right = min(tile_of(x + TILE + box[3] - 2), columns - 1);
    }
};

// Bit k of a tile's links says whether term k reads any tile of the source. A thread has one tile.
KERNEL link_tiles(
    Indices places, int tiles, TABLE_PARAMETERS, Indices boxes, int terms,
    unsigned long long* __restrict__ links) {
    const int tile = item_number();
    if (tile >= tiles) return;
    unsigned long long found = 0;
    for (int k = 0; k < terms; ++k) {
        const Reach reach(places[2 * tile], places[2 * tile + 1], boxes + 4 * k, rows, columns);
        for (int row = reach.top; row <= reach.bottom; ++row) {
            for (int column = reach.left; column <= reach.right; ++column) {
                if (slots[row * columns + column]) found |= 1ull << k;
            }
        }
    }
    links[tile] = found;
}

// Marks the tiles that any term reads. A thread has one entry of the marking tiles' table, since
// the host may not know yet how many they are.
KERNEL mark_reach(
    Indices own_slots, int own_rows, int own_columns, In amounts, bool has_amounts, Indices boxes,
    int terms, bool* reached, int rows, int columns) {
    const int entry = item_number();
    const int tile = entry < own_rows * own_columns ? own_slots[entry] - 1 : -1;
    if (tile < 0 || (has_amounts && !(amounts[tile] > 0.0f))) return;
    for (int k = 0; k < terms; ++k) {
        const Reach reach(entry / own_columns, entry % own_columns, boxes + 4 * k, rows, columns);
        for (int row = reach.top; row <= reach.bottom; ++row) {
            for (int column = reach.left; column <= reach.right; ++column) {
                reached[row * columns + column] = true;
            }
        }
    }
}
