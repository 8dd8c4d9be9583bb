// What all kernels share. interface.py describes pools, tables and places, and operations.py gives
// each kernel's equation. The other files are compiled after this one, with the constants that
// kernels.py defines. Nothing here needs a header, an atomic or double precision.
//
// Unless a kernel says otherwise, a block of TILE x (TILE / STRIP) threads works on one tile, and
// each thread on STRIP pixels of one column. Half a warp so reads and writes one 64-byte row.

constexpr int AREA = TILE * TILE, THREADS = AREA / STRIP;
static_assert(TILE == 16, "tile_of and within shift and mask");

using Strip = float[STRIP];
using In = const float* __restrict__;
using Out = float* __restrict__;
using Indices = const int* __restrict__;

// A graph fixes its kernels' arguments and grids, and ours change with every frame. So the device
// launches `run<kernel>`, which reads the call from memory: a word with the number of blocks along
// x, and a word for each argument. The grid may have more blocks than that. An integer takes its
// word's lower half and a float the upper, so that tests can tell which of them was given.
#define KERNEL __device__ __forceinline__ void

struct Argument {
    unsigned long long word;

    template <typename Item>
    __device__ __forceinline__ operator Item*() const {
        return (Item*)__cvta_global_to_generic(word);
    }
    __device__ __forceinline__ operator int() const { return (int)word; }
    __device__ __forceinline__ operator bool() const { return (int)word != 0; }
    __device__ __forceinline__ operator float() const { return __int_as_float((int)(word >> 32)); }
};

template <typename Function> struct Parameters;
template <typename... Types> struct Parameters<void (*)(Types...)> {
    static constexpr int COUNT = sizeof...(Types);
};

template <auto kernel, typename... Read>
__device__ __forceinline__ void call_with(const unsigned long long* words, Read... read) {
    if constexpr (sizeof...(Read) == Parameters<decltype(kernel)>::COUNT) {
        kernel(read...);
    } else {
        call_with<kernel>(words + 1, read..., Argument{*words});
    }
}

template <auto kernel>
__global__ void run(const unsigned long long* __restrict__ call) {
    if (blockIdx.x < call[0]) call_with<kernel>(call + 1);
}

// Both round down, also for negative pixels.
__device__ __forceinline__ int tile_of(int pixel) { return pixel >> 4; }
__device__ __forceinline__ int within(int pixel) { return pixel & (TILE - 1); }

struct Table {
    Indices slots;
    int rows, columns;

    __device__ __forceinline__ int slot(int row, int column) const {
        const bool inside = row >= 0 && row < rows && column >= 0 && column < columns;
        return inside ? slots[row * columns + column] : 0;
    }

    // Where a pool holds the pixel (y, x).
    __device__ __forceinline__ int index(int y, int x) const {
        return slot(tile_of(y), tile_of(x)) * AREA + within(y) * TILE + within(x);
    }
};

// A kernel takes a structure as its separate members, so that tests can check each one's type.
#define TABLE_PARAMETERS Indices slots, int rows, int columns
#define TABLE (Table{slots, rows, columns})

__device__ __forceinline__ int thread_number() { return threadIdx.y * TILE + threadIdx.x; }

// The first of this thread's pixels, in the whole plane.
__device__ __forceinline__ int strip_y(Indices places, int tile) {
    return places[2 * tile] * TILE + (int)threadIdx.y * STRIP;
}
__device__ __forceinline__ int strip_x(Indices places, int tile) {
    return places[2 * tile + 1] * TILE + (int)threadIdx.x;
}

// Where a pool holds this thread's pixel `i` of a tile.
__device__ __forceinline__ int strip_index(int tile, int i) {
    return (tile + 1) * AREA + (threadIdx.y * STRIP + i) * TILE + threadIdx.x;
}

// A tile's entry in a table with that many columns.
__device__ __forceinline__ int entry_of(Indices places, int tile, int columns) {
    return places[2 * tile] * columns + places[2 * tile + 1];
}

// Replaces each thread's values by their sums over the block, always added in the same order.
template <typename Number, int COUNT>
__device__ __forceinline__ void sum_over_block(Number (&values)[COUNT]) {
    __shared__ Number parts[THREADS][COUNT], totals[COUNT];
    const int thread = thread_number();
#pragma unroll
    for (int i = 0; i < COUNT; ++i) parts[thread][i] = values[i];
    __syncthreads();
    if (thread < COUNT) {
        Number total = 0;
        for (int part = 0; part < THREADS; ++part) total += parts[part][thread];
        totals[thread] = total;
    }
    __syncthreads();
#pragma unroll
    for (int i = 0; i < COUNT; ++i) values[i] = totals[i];
}

// Row `blockIdx.x` of `sums` = the block's sums of `values`.
template <typename Number, int COUNT>
__device__ __forceinline__ void write_sums(Number (&values)[COUNT], Number* sums) {
    sum_over_block(values);
    if (thread_number()) return;
#pragma unroll
    for (int i = 0; i < COUNT; ++i) sums[blockIdx.x * COUNT + i] = values[i];
}

// The pixels that three taps read for one thread. Neighbours share them through the L1 cache.
struct Patch {
    float at[STRIP + 2][3];
};

__device__ __forceinline__ Patch read_patch(In pool, const Table& table, int top, int left) {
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

// The block copies a box of a pool into shared memory. Says if this thread met anything but zero.
__device__ __forceinline__ bool read_window(
    In pool, const Table& table, int top, int left, int height, int width, float* out, int stride) {
    bool lit = false;
    for (int i = threadIdx.y; i < height; i += blockDim.y) {
        for (int j = threadIdx.x; j < width; j += TILE) {
            const float value = pool[table.index(top + i, left + j)];
            out[i * stride + j] = value;
            lit |= value != 0.0f;
        }
    }
    return lit;
}
