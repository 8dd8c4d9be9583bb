// What all kernels share. `Backend` in interface.py describes pools, tables and places.
// The other files are compiled after this one, with TILE, COARSE, STRIP, BIN_THREADS and
// HOT_CONTRAST defined by kernels.py. Nothing here needs a header, or double precision.

constexpr int AREA = TILE * TILE;
static_assert(TILE == 16, "tile_of and within shift and mask");

// Both round down, also for negative pixels.
__device__ __forceinline__ int tile_of(int pixel) { return pixel >> 4; }
__device__ __forceinline__ int within(int pixel) { return pixel & (TILE - 1); }

struct Table {
    const int* __restrict__ slots;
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

// Where a pool holds a pixel of this block's tile.
__device__ __forceinline__ int own_index(int y, int x) {
    return (blockIdx.x + 1) * AREA + y * TILE + x;
}
