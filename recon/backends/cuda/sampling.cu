// Kernels that read sensors and resample through a lens.
//
// A block of TILE x TILE threads resamples one tile. It copies the source's window into shared
// memory once, and filters it along x and then along y.

constexpr int MAX_TAPS = 12;
constexpr int WINDOW = TILE + MAX_TAPS - 1;

template <typename Pixel>
struct Sensor {
    const Pixel* __restrict__ pixels;
    int height, width;
    float dark, hot_limit;

    __device__ __forceinline__ bool holds(int y, int x) const {
        return y >= 0 && y < height && x >= 0 && x < width;
    }

    __device__ __forceinline__ float read(int y, int x) const {
        return holds(y, x) ? (float)pixels[y * width + x] : 0.0f;
    }

    // Says whether `value`, read at (y, x), is hot, and then replaces it by its neighbours' mean.
    __device__ __forceinline__ bool mend(int y, int x, float& value) const {
        if (value <= hot_limit) return false;
        const float up = read(y - 1, x), down = read(y + 1, x);
        const float left = read(y, x - 1), right = read(y, x + 1);
        const float brightest = fmaxf(fmaxf(fmaxf(up, down), fmaxf(left, right)), dark);
        if (value <= (brightest - dark) * HOT_CONTRAST + hot_limit) return false;
        value = fmaxf((up + down + left + right) * 0.25f, dark);
        return true;
    }
};

template <typename Pixel>
__device__ __forceinline__ Sensor<Pixel> sensor_at(
    const Pixel* pixels, int height, int width, const float* hot_above, int sensor) {
    return {pixels + (long long)sensor * height * width, height, width, hot_above[2 * sensor],
            hot_above[2 * sensor + 1]};
}

__device__ __forceinline__ float triangle(int i) { return COARSE - fabsf(i - (TILE - 1) / 2.0f); }

// means = sum of triangle(i) triangle(j) pixels(COARSE (y, x) - COARSE / 2 + (i, j)), normalised
//
// The grid is (runs of coarse pixels, coarse rows, sensors). Each thread sums one raw column, and
// then the first few add up the columns of one coarse pixel each.
template <typename Pixel>
__global__ void bin_sensors(
    const Pixel* __restrict__ pixels, int height, int width, const float* __restrict__ hot_above,
    float* __restrict__ means, float* __restrict__ peaks) {
    constexpr int RUN = BIN_THREADS / COARSE - 1;
    __shared__ float sums[BIN_THREADS], maxima[BIN_THREADS];
    const Sensor<Pixel> sensor = sensor_at(pixels, height, width, hot_above, blockIdx.z);
    const int thread = threadIdx.x, first = blockIdx.x * RUN;
    const int top = (int)blockIdx.y * COARSE - COARSE / 2, left = first * COARSE - COARSE / 2;

    float values[TILE], sum = 0.0f, peak = 0.0f, weight_y = 0.0f;
#pragma unroll
    for (int i = 0; i < TILE; ++i) values[i] = sensor.read(top + i, left + thread);
#pragma unroll
    for (int i = 0; i < TILE; ++i) {
        if (top + i < 0 || top + i >= height) continue;
        sensor.mend(top + i, left + thread, values[i]);
        sum += values[i] * triangle(i);
        peak = fmaxf(peak, values[i]);
        weight_y += triangle(i);
    }
    sums[thread] = sum;
    maxima[thread] = peak;
    __syncthreads();

    const int rows = height / COARSE, columns = width / COARSE;
    if (thread >= RUN || first + thread >= columns) return;
    float weight_x = sum = peak = 0.0f;
#pragma unroll
    for (int j = 0; j < TILE; ++j) {
        const int column = thread * COARSE + j;
        sum += sums[column] * triangle(j);
        peak = fmaxf(peak, maxima[column]);
        if (sensor.holds(0, left + column)) weight_x += triangle(j);
    }
    const int at = (blockIdx.z * rows + blockIdx.y) * columns + first + thread;
    means[at] = sum / (weight_y * weight_x);
    peaks[at] = peak;
}

// Along one axis, the pixel (y, x) of a tile comes from whole + rest + per_y y + per_x x. Positions
// run to tens of thousands, so the whole pixels are kept apart to leave a float its precision.
struct Course {
    int whole;
    float rest, per_y, per_x;
};

struct Lattice {
    const float* __restrict__ nodes;
    int columns, spacing;

    __device__ __forceinline__ Course locate(const int* places, int axis) const {
        constexpr float MIDDLE = (TILE - 1) / 2.0f;
        const int middle_y = places[2 * blockIdx.x] * TILE + TILE / 2 - 1;
        const int middle_x = places[2 * blockIdx.x + 1] * TILE + TILE / 2 - 1;
        const float y = (middle_y % spacing + 0.5f) / spacing;
        const float x = (middle_x % spacing + 0.5f) / spacing;
        const float* node = nodes + (middle_y / spacing * columns + middle_x / spacing) * 2 + axis;
        const float corner = node[0], whole = floorf(corner);
        const float down = node[2 * columns] - corner, across = node[2] - corner;
        const float twist = node[2 * columns + 2] - corner - down - across;
        const float per_y = (down + twist * x) / spacing, per_x = (across + twist * y) / spacing;
        const float centre = corner - whole + down * y + across * x + twist * y * x;
        return {(int)whole, centre - (per_y + per_x) * MIDDLE, per_y, per_x};
    }
};

// The window begins at the source's pixel `first`. A tile's pixel lies `start` + its drift beyond
// the same pixel of the window, and `taps` pixels from that one on can matter.
struct Axis {
    int first, taps;
    float start, drift_y, drift_x;

    __device__ __forceinline__ Axis(int whole, float rest, float per_y, float per_x) {
        const float low = rest + (fminf(per_y, 0.0f) + fminf(per_x, 0.0f)) * (TILE - 1);
        const float high = rest + (fmaxf(per_y, 0.0f) + fmaxf(per_x, 0.0f)) * (TILE - 1);
        const int before = (int)floorf(low) - 1;
        first = whole + before;
        taps = min((int)floorf(high) + 3 - before, MAX_TAPS);
        start = rest - before;
        drift_y = per_y;
        drift_x = per_x;
    }

    __device__ __forceinline__ int length() const { return TILE + taps - 1; }
};

__device__ __forceinline__ float cubic(float offset, float b) {
    const float d = fminf(fabsf(offset), 2.0f);
    const float inner = (d * (1.5f - b) + (1.5f * b - 2.5f)) * d * d + (1.0f - b / 3.0f);
    const float outer = (d * (b / 3.0f - 0.5f) + (0.5f - b / 6.0f)) * (d - 2.0f) * (d - 2.0f);
    return d < 1.0f ? inner : outer;
}

// Several pictures of one window, each with its own softness, resampled together.
template <int PLANES>
struct Window {
    float source[PLANES][WINDOW][WINDOW];
    float filtered[PLANES][WINDOW][TILE];

    // All threads of a block call this once they have filled `source`, and get their own pixel.
    __device__ __forceinline__ void interpolate(
        const Axis& ys, const Axis& xs, const float (&softness)[PLANES], float (&out)[PLANES]) {
        const int y = threadIdx.y, x = threadIdx.x;
        __syncthreads();
        for (int line = y; line < ys.length(); line += TILE) {
            const float position = xs.start + xs.drift_y * (line - ys.start) + xs.drift_x * x;
#pragma unroll
            for (int plane = 0; plane < PLANES; ++plane) {
                float sum = 0.0f;
                for (int tap = 0; tap < xs.taps; ++tap) {
                    sum += source[plane][line][x + tap] * cubic(position - tap, softness[plane]);
                }
                filtered[plane][line][x] = sum;
            }
        }
        __syncthreads();
        const float position = ys.start + ys.drift_y * y + ys.drift_x * x;
#pragma unroll
        for (int plane = 0; plane < PLANES; ++plane) {
            out[plane] = 0.0f;
            for (int tap = 0; tap < ys.taps; ++tap) {
                out[plane] += filtered[plane][y + tap][x] * cubic(position - tap, softness[plane]);
            }
        }
    }
};

// out(p) = source(warp(p)), cubic
__global__ void resample(
    const float* __restrict__ source, const int* __restrict__ slots, int rows, int columns,
    const int* __restrict__ places, const float* __restrict__ nodes, int node_columns, int spacing,
    float softness, float* __restrict__ out) {
    __shared__ Window<1> window;
    const Table table{slots, rows, columns};
    const Lattice lattice{nodes, node_columns, spacing};
    const Course y = lattice.locate(places, 0), x = lattice.locate(places, 1);
    const Axis ys(y.whole, y.rest, y.per_y - 1.0f, y.per_x);
    const Axis xs(x.whole, x.rest, x.per_y, x.per_x - 1.0f);
    for (int i = threadIdx.y; i < ys.length(); i += TILE) {
        for (int j = threadIdx.x; j < xs.length(); j += TILE) {
            window.source[0][i][j] = source[table.index(ys.first + i, xs.first + j)];
        }
    }
    float value[1];
    window.interpolate(ys, xs, {softness}, value);
    out[own_index(threadIdx.y, threadIdx.x)] = value[0];
}

// The sensors along one axis: `count` of them, `size` pixels long and whole + rest apart.
struct Row {
    int count, size, whole;
    float rest;

    __device__ __forceinline__ int first_under(const Course& c) const {
        return max((int)ceilf((c.whole + c.rest - size - 2) / (whole + rest)), 0);
    }
    __device__ __forceinline__ int last_under(const Course& c) const {
        return min((int)floorf((c.whole + c.rest + TILE + 2) / (whole + rest)), count - 1);
    }
};

// light(p) = ((pixels - background - black) known)(warp(p)) / known(warp(p))
// trust(p) = known(warp(p)), negated beside saturated pixels; both are zero where that is under 1/2
template <typename Pixel>
__global__ void sample_sensors(
    const Pixel* __restrict__ pixels, int rows, int columns, int height, int width,
    const float* __restrict__ background, bool has_background, const float* __restrict__ black,
    const float* __restrict__ hot_above, float saturation, int pitch_y, float pitch_y_rest,
    int pitch_x, float pitch_x_rest, const int* __restrict__ places,
    const float* __restrict__ nodes, int node_columns, int spacing, float softness,
    float* __restrict__ light, float* __restrict__ trust) {
    enum { LIGHT, KNOWN, CLIPPED, PLANES };
    __shared__ Window<PLANES> window;
    const Lattice lattice{nodes, node_columns, spacing};
    const Course y = lattice.locate(places, 0), x = lattice.locate(places, 1);
    const Row down{rows, height, pitch_y, pitch_y_rest};
    const Row across{columns, width, pitch_x, pitch_x_rest};
    float own_light = 0.0f, own_trust = 0.0f;
    // These loops depend on the tile alone, so all threads reach the barriers inside them.
    for (int row = down.first_under(y); row <= down.last_under(y); ++row) {
        for (int column = across.first_under(x); column <= across.last_under(x); ++column) {
            const int number = row * columns + column;
            const float level = black[number];
            if (level != level) continue;  // NaN: the sensor is missing
            const Sensor<Pixel> sensor = sensor_at(pixels, height, width, hot_above, number);
            const Axis ys(y.whole - row * down.whole, y.rest - row * down.rest, y.per_y - 1.0f,
                          y.per_x);
            const Axis xs(x.whole - column * across.whole, x.rest - column * across.rest, x.per_y,
                          x.per_x - 1.0f);
            for (int i = threadIdx.y; i < ys.length(); i += TILE) {
                for (int j = threadIdx.x; j < xs.length(); j += TILE) {
                    const int v = ys.first + i, u = xs.first + j;
                    float value = sensor.read(v, u);
                    const bool known = sensor.holds(v, u) && !sensor.mend(v, u, value);
                    window.source[KNOWN][i][j] = known;
                    window.source[CLIPPED][i][j] = value >= saturation;
                    if (known && has_background) {
                        value -= background[((long long)number * height + v) * width + u];
                    }
                    window.source[LIGHT][i][j] = known ? value - level : 0.0f;
                }
            }
            float found[PLANES];
            window.interpolate(ys, xs, {softness, softness, 1.0f}, found);
            if (found[KNOWN] < 0.5f) continue;
            own_light = found[LIGHT] / found[KNOWN];
            own_trust = fminf(found[KNOWN], 1.0f) * (found[CLIPPED] > 0.01f ? -1.0f : 1.0f);
        }
    }
    light[own_index(threadIdx.y, threadIdx.x)] = own_light;
    trust[own_index(threadIdx.y, threadIdx.x)] = own_trust;
}
