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

// means = the mean of pixels(COARSE (y, x) - COARSE / 2 - shift + (i, j)), weighted by
// triangle(i) triangle(j), less the sum of shares[k] images[k]
//
// The grid is (runs of coarse pixels, coarse rows, sensors). Each thread sums one raw column, and
// then the first few add up the columns of one coarse pixel each.
template <typename Pixel>
KERNEL bin_sensors(
    const Pixel* __restrict__ pixels, int height, int width, In hot_above, int shift_y, int shift_x,
    In images, int image_count, float share_0, float share_1, float share_2, float share_3,
    Out means, Out peaks) {
    constexpr int RUN = BIN_THREADS / COARSE - 1;
    __shared__ float sums[BIN_THREADS], maxima[BIN_THREADS];
    const Sensor<Pixel> sensor = sensor_at(pixels, height, width, hot_above, blockIdx.z);
    const int thread = threadIdx.x, first = blockIdx.x * RUN;
    const int top = (int)blockIdx.y * COARSE - COARSE / 2 - shift_y;
    const int left = first * COARSE - COARSE / 2 - shift_x;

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
    const float shares[] = {share_0, share_1, share_2, share_3};
    float mean = sum / fmaxf(weight_y * weight_x, 1e-9f);
#pragma unroll
    for (int k = 0; k < 4; ++k) {
        if (k < image_count) mean -= shares[k] * images[k * gridDim.z * rows * columns + at];
    }
    means[at] = mean;
    peaks[at] = peak >= LOWEST_CEILING ? peak : 0.0f;
}

// Along one axis, the pixel (y, x) of a tile comes from whole + rest + per_y y + per_x x. Positions
// run to tens of thousands, so the whole pixels are kept apart to leave a float its precision.
struct Course {
    int whole;
    float rest, per_y, per_x;

    __device__ __forceinline__ float at(int y, int x) const {
        return whole + rest + per_y * y + per_x * x;
    }
};

struct Lattice {
    In nodes;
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
    __device__ __forceinline__ bool touches(int size) const {
        return first < size && first + length() > 0;
    }
};

__device__ __forceinline__ float cubic(float offset, float b) {
    const float d = fminf(fabsf(offset), 2.0f);
    const float inner = (d * (1.5f - b) + (1.5f * b - 2.5f)) * d * d + (1.0f - b / 3.0f);
    const float outer = (d * (b / 3.0f - 0.5f) + (0.5f - b / 6.0f)) * (d - 2.0f) * (d - 2.0f);
    return d < 1.0f ? inner : outer;
}

// An image of the source under one tile.
struct Window {
    float source[WINDOW * WINDOW], filtered[WINDOW][TILE];

    // All threads of a block call this after a barrier, and get their own pixel.
    __device__ __forceinline__ float interpolate(const Axis& ys, const Axis& xs, float softness) {
        const int y = threadIdx.y, x = threadIdx.x;
        for (int line = y; line < ys.length(); line += TILE) {
            const float position = xs.start + xs.drift_y * (line - ys.start) + xs.drift_x * x;
            float sum = 0.0f;
            for (int tap = 0; tap < xs.taps; ++tap) {
                sum += source[line * WINDOW + x + tap] * cubic(position - tap, softness);
            }
            filtered[line][x] = sum;
        }
        __syncthreads();
        const float position = ys.start + ys.drift_y * y + ys.drift_x * x;
        float sum = 0.0f;
        for (int tap = 0; tap < ys.taps; ++tap) {
            sum += filtered[y + tap][x] * cubic(position - tap, softness);
        }
        return sum;
    }
};

#define WARP_PARAMETERS Indices places, In nodes, int node_columns, int spacing, float softness

// out(p) = max(source(warp(p)), lowest), cubic
KERNEL resample(
    In source, TABLE_PARAMETERS, WARP_PARAMETERS, float lowest, Out out, bool* __restrict__ lit) {
    __shared__ Window window;
    const Lattice lattice{nodes, node_columns, spacing};
    const Course y = lattice.locate(places, 0), x = lattice.locate(places, 1);
    const Axis ys(y.whole, y.rest, y.per_y - 1.0f, y.per_x);
    const Axis xs(x.whole, x.rest, x.per_y, x.per_x - 1.0f);
    bool any = __syncthreads_or(read_window(
        source, TABLE, ys.first, xs.first, ys.length(), xs.length(), window.source, WINDOW));
    if (any) {
        const float value = fmaxf(window.interpolate(ys, xs, softness), lowest);
        out[blockIdx.x * AREA + thread_number()] = value;
        any = __syncthreads_or(value != 0.0f);
    }
    if (!thread_number()) lit[blockIdx.x] = any;
}

// The sensors along one axis: `count` of them, `size` pixels long and whole + rest apart. As built,
// their pixels and what interpolation reads lie within `slack` of that.
struct Row {
    int count, size, whole;
    float rest, slack;

    __device__ __forceinline__ int first_under(const Course& c) const {
        return max((int)ceilf((c.whole + c.rest - size - slack) / (whole + rest)), 0);
    }
    __device__ __forceinline__ int last_under(const Course& c) const {
        return min((int)floorf((c.whole + c.rest + TILE + slack) / (whole + rest)), count - 1);
    }
    // The same course, from the first pixel of one sensor.
    __device__ __forceinline__ Course from(const Course& c, int sensor, float shift) const {
        return {c.whole - sensor * whole, c.rest - sensor * rest - shift, c.per_y, c.per_x};
    }
};

// cos(angle) own + sin(angle) other, for angles of a few degrees
__device__ __forceinline__ Course turned(const Course& own, const Course& other, float angle) {
    const float lost = angle * angle / 2.0f, sine = angle - angle * angle * angle / 6.0f;
    return {own.whole,
            own.rest - lost * (own.whole + own.rest) + sine * (other.whole + other.rest),
            own.per_y - lost * own.per_y + sine * other.per_y,
            own.per_x - lost * own.per_x + sine * other.per_x};
}

// Catmull-Rom's four taps for the value at -drift, of which the first lies `first` pixels away.
struct Drift {
    int first;
    float taps[4];

    __device__ __forceinline__ explicit Drift(float drift) {
        first = (int)floorf(-drift) - 1;
#pragma unroll
        for (int i = 0; i < 4; ++i) taps[i] = cubic(-drift - (first + i), 0.0f);
    }

    __device__ __forceinline__ bool fits(int at, int size) const {
        return at + first >= 0 && at + first + 3 < size;
    }
};

__device__ __forceinline__ float drifted(In pixel, int width, const Drift& ys, const Drift& xs) {
    float sum = 0.0f;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        const float* line = pixel + (ys.first + i) * width + xs.first;
        sum += ys.taps[i] * (line[0] * xs.taps[0] + line[1] * xs.taps[1] + line[2] * xs.taps[2]
                             + line[3] * xs.taps[3]);
    }
    return sum;
}

// light(p) = ((pixels - lamp background - black) known)(warp(p)) / known(warp(p)) / gain / shade
// trust(p) = known(warp(p)), negated beside saturated pixels; both are zero where that is under 1/2
template <typename Pixel>
KERNEL sample_sensors(
    const Pixel* __restrict__ pixels, int rows, int columns, int height, int width, In background,
    bool has_background, float lamp, float drift_y, float drift_x, In black, In hot_above,
    float saturation, int pitch_y, float pitch_y_rest, int pitch_x, float pitch_x_rest,
    In placements, float reach, float loss_y, float middle_y, float loss_x, float middle_x,
    WARP_PARAMETERS, Out light, Out trust) {
    __shared__ Window values, known, clipped;
    const Lattice lattice{nodes, node_columns, spacing};
    const Course y = lattice.locate(places, 0), x = lattice.locate(places, 1);
    const Row down{rows, height, pitch_y, pitch_y_rest, reach + 2.0f};
    const Row across{columns, width, pitch_x, pitch_x_rest, reach + 2.0f};
    const bool drifts = has_background && (drift_y != 0.0f || drift_x != 0.0f);
    const Drift up(drift_y), back(drift_x);
    float own_light = 0.0f, own_trust = 0.0f;
    // These loops depend on the tile alone, so all threads reach the barriers inside them.
    for (int row = down.first_under(y); row <= down.last_under(y); ++row) {
        for (int column = across.first_under(x); column <= across.last_under(x); ++column) {
            const int number = row * columns + column;
            const float level = black[number], *placement = placements + 4 * number;
            const Course drawn_y = down.from(y, row, placement[0]);
            const Course drawn_x = across.from(x, column, placement[1]);
            const Course v = turned(drawn_y, drawn_x, placement[2]);
            const Course u = turned(drawn_x, drawn_y, -placement[2]);
            const Axis ys(v.whole, v.rest, v.per_y - 1.0f, v.per_x);
            const Axis xs(u.whole, u.rest, u.per_y, u.per_x - 1.0f);
            const bool missing = level != level;  // NaN
            if (missing || !ys.touches(height) || !xs.touches(width)) continue;

            const Sensor<Pixel> sensor = sensor_at(pixels, height, width, hot_above, number);
            bool gaps = false, clips = false;
            for (int at = thread_number(); at < ys.length() * xs.length(); at += AREA) {
                const int i = at / xs.length(), j = at % xs.length();
                const int line = ys.first + i, pixel = xs.first + j;
                float value = sensor.read(line, pixel);
                const bool valid = sensor.holds(line, pixel) && !sensor.mend(line, pixel, value)
                                && (!drifts || (up.fits(line, height) && back.fits(pixel, width)));
                known.source[i * WINDOW + j] = valid;
                clipped.source[i * WINDOW + j] = value >= saturation;
                gaps |= !valid;
                clips |= value >= saturation;
                if (valid && has_background) {
                    const float* still = background + ((long long)number * height + line) * width;
                    value -= lamp * (drifts ? drifted(still + pixel, width, up, back) : still[pixel]);
                }
                values.source[i * WINDOW + j] = valid ? value - level : 0.0f;
            }
            const bool plain = !__syncthreads_or(gaps || clips);
            const float value = values.interpolate(ys, xs, softness) * placement[3];
            const float share = plain ? 1.0f : known.interpolate(ys, xs, softness);
            const bool bound = !plain && clipped.interpolate(ys, xs, 1.0f) > 0.01f;
            if (share < 0.5f) continue;
            const float off_y = v.at(threadIdx.y, threadIdx.x) - middle_y;
            const float off_x = u.at(threadIdx.y, threadIdx.x) - middle_x;
            const float shade = 1.0f - loss_y * off_y * off_y - loss_x * off_x * off_x;
            own_light = value / (share * fmaxf(shade, LEAST_SHADE));
            own_trust = fminf(share, 1.0f) * (bound ? -1.0f : 1.0f);
        }
    }
    light[(blockIdx.x + 1) * AREA + thread_number()] = own_light;
    trust[(blockIdx.x + 1) * AREA + thread_number()] = own_trust;
}
